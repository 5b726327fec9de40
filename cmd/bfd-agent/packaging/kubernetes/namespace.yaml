apiVersion: v1
kind: Namespace
metadata:
  name: bfd-agent
  labels:
    # The lower levels of Pod Security admit neither the host's network nor its directories.
    pod-security.kubernetes.io/enforce: privileged
