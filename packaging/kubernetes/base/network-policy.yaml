# These hold only where the cluster's network plugin enforces them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cordon
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: cordon }
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        # Clients: `kubectl label namespace NAME cordon-client=true`.
        - namespaceSelector:
            matchLabels: { cordon-client: "true" }
        - podSelector:
            matchLabels: { app.kubernetes.io/name: cordon }
      ports:
        - { port: 8700 }
  # Nothing outside the cluster. Add a rule here for whatever a tenant's `egress` or a tool's upstream names.
  egress:
    - to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: cordon }
      ports:
        - { port: 8700 }
    - to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: cordon-redis }
      ports:
        - { port: 6379 }
    - to:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: kube-system }
      ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cordon-redis
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: cordon-redis }
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: cordon }
      ports:
        - { port: 6379 }
