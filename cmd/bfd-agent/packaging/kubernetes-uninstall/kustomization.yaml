# Rolls out pods that end the sessions, take all of the agent's out of their nodes' kernels, and then idle.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../kubernetes
patches:
  - target: {kind: DaemonSet, name: bfd-agent}
    patch: |
      - {op: replace, path: /spec/updateStrategy/rollingUpdate/maxUnavailable, value: 100%}
      - {op: add, path: /spec/template/spec/initContainers, value: []}
      - {op: copy, from: /spec/template/spec/containers/0, path: /spec/template/spec/initContainers/0}
      - {op: replace, path: /spec/template/spec/initContainers/0/name, value: cleanup}
      - {op: replace, path: /spec/template/spec/initContainers/0/args, value: [--cleanup]}
      - {op: remove, path: /spec/template/spec/initContainers/0/livenessProbe}
      - {op: remove, path: /spec/template/spec/initContainers/0/readinessProbe}
      - op: replace
        path: /spec/template/spec/containers/0/args
        value: [--hal=software, --config=/dev/null, --state-dir=/run/bfd-agent/idle, --gnmi-listen=]
