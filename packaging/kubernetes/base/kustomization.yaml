# Two cordon pods and a Redis. Each cordon pod has a user namespace, so its root is nobody on the node.
# docs/containers.md says what the nodes need, and how to make the two Secrets, which are in no file here.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: cordon
resources:
  - namespace.yaml
  - cordon.yaml
  - redis.yaml
  - network-policy.yaml
images:
  # Build the Containerfile, push it, and name it here.
  - name: cordon
    newName: registry.example.com/cordon
    newTag: latest
