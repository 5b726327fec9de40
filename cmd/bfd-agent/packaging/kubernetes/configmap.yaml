apiVersion: v1
kind: ConfigMap
metadata:
  name: bfd-agent
  namespace: bfd-agent
data:
  config.yaml: |
    defaults: {tx: 100ms, rx: 100ms, multiplier: 3}
    # The kernel keeps the sessions for this long while a node pulls a new image.
    orphan-timeout: 10m
    # Any router in the subnet of such an interface may start a session.
    interfaces:
      - {match: "eth*", unsolicited: {from: [0.0.0.0/0, "::/0"]}}
      - {match: "en[^i]*", unsolicited: {from: [0.0.0.0/0, "::/0"]}} # eni... are pods' on AWS
      - {match: "bond*", unsolicited: {from: [0.0.0.0/0, "::/0"]}}
