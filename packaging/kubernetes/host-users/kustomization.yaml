# For clusters with no user namespaces or no writable cgroups. cordon-remount unmasks /proc and makes the container's
# cgroup writable, then gives SYS_ADMIN up. The supervisor is the node's root, so keep these pods on nodes of their own.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
patches:
  - target: { kind: StatefulSet, name: cordon }
    patch: |
      - { op: remove, path: /spec/template/spec/hostUsers }
      - { op: remove, path: /spec/template/spec/runtimeClassName }
      - { op: remove, path: /spec/template/spec/containers/0/securityContext/procMount }
      - { op: add, path: /spec/template/spec/containers/0/securityContext/capabilities/add/-, value: SYS_ADMIN }
      - op: add
        path: /spec/template/spec/containers/0/command
        value: [cordon-remount, serve, --config, /etc/cordon/cordon.toml]
