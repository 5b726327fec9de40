defaults: {tx: 200ms, rx: 200ms, multiplier: 3, role: active, min-ttl: 1, shutdown: false}
dynamic-discriminators: {min: 8192, max: 4294967295}
orphan-timeout: 60s
client-grace: 30s
interfaces:
  - {name: eth1, tx: 50ms, rx: 50ms, local: 192.0.2.1, pad-to: 1400, unsolicited: {from: [192.0.2.0/24], max: 10}}
  - {name: bond0, micro-bfd: true, auth: {type: none}}
sessions:
  - {peer: 192.0.2.2, interface: eth0}
  - {peer: "fe80::2", local: "fe80::1", interface: eth1, role: passive, shutdown: false}
  - {peer: 198.51.100.9, local: 192.0.2.1, multihop: true, min-ttl: 250, vrf: red}
  - {peer: 192.0.2.3, interface: eth0, local-discriminator: 17, remote-discriminator: 42}
  - {name: uplink, peer: 192.0.2.4, interface: eth0, auth: {type: meticulous-keyed-sha1, key-id: 7, secret: sesame, accept: [{key-id: 8, secret-hex: "00ff"}]}}
  - {peer: 10.0.0.2, interface: bond0, micro-bfd: true}
  - {peer: 10.0.1.2, interface: pe1/eth3}
routes:
  - {prefix: 203.0.113.0/24, via: 192.0.2.2, interface: eth0}
  - {prefix: 203.0.113.0/24, session: uplink, metric: 20, table: main, hold-down: 5s}
  - {prefix: 0.0.0.0/0, via: 192.0.2.9, vrf: red, table: 7, local: 192.0.2.1, tx: 1s, rx: 1s, multiplier: 5}
  - {prefix: 10.0.0.0/8, via: 192.0.2.10, bfd: false}
rules:
  - {priority: 100, from: 10.0.0.0/8, to: 10.1.0.0/16, iif: eth0, oif: eth1, fwmark: 0x10, fwmask: 0xf0, table: 7, peer: 192.0.2.2, interface: eth0}
hooks:
  - {command: [/bin/true, now], on: [up, down, init, admin-down], timeout: 5s, peer: 198.51.100.9, multihop: true, vrf: red}
cards:
  - {name: pe1, address: "10.9.0.1:9341", ca: ca.crt, certificate: own.crt, key: own.key}
gnmi:
  certificate: own.crt
  key: own.key
  client-ca: ca.crt
  anonymous: read-only
  users:
    - {name: admin, role: read-write, password-hash: "$2a$10$MeKbLReyyn7IM5Miws/5p.1C2L6sy52GRdM2/KAtkJEbMOv4mViJm"}
