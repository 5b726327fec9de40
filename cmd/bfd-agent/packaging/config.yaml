# Apply this file with bfdctl reload. man 5 bfd-agent.yaml has every key.
# Settings fall through from a session to its profile, its interface and the defaults.

# These are built in. With --frr-vty, FRR's sessions have its 300ms unless you set others here.
#defaults: {tx: 200ms, rx: 200ms, multiplier: 3, role: active}

#profiles:
#  - {name: fast, tx: 50ms, rx: 50ms}

#interfaces:
#  - {name: eth1, tx: 50ms, rx: 50ms}

#sessions:
#  - {peer: 192.0.2.2, interface: eth0}
#  - {peer: "fe80::2", interface: eth1, role: passive}
#  - {peer: 198.51.100.9, local: 192.0.2.1, multihop: true, min-ttl: 250}

#routes:
#  - {prefix: 203.0.113.0/24, via: 192.0.2.2, interface: eth0}
