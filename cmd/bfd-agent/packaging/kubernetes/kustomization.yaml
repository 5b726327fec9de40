apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: bfd-agent
resources:
  - namespace.yaml
  # No generator makes it, since a new name for each change would restart every pod.
  - configmap.yaml
  - daemonset.yaml
images:
  # Where you have pushed the image.
  - {name: bfd-agent, newName: bfd-agent, newTag: latest}
