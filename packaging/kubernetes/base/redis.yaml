# What the pods share: limits, idempotency keys and queued jobs. docs/redis.md covers TLS and Sentinel.
apiVersion: v1
kind: Service
metadata:
  name: cordon-redis
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: cordon-redis }
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cordon-redis
spec:
  serviceName: cordon-redis
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: cordon-redis }
  template:
    metadata:
      labels: { app.kubernetes.io/name: cordon-redis }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: docker.io/library/redis:7.2
          command: [redis-server]
          args:
            - --requirepass
            - $(REDISCLI_AUTH)
            # An evicted key would be a forgotten quota or a lost job. When Redis is full, cordon answers 503.
            - --maxmemory-policy
            - noeviction
            # Half of the limit below, since rewriting the append-only file can take as much again.
            - --maxmemory
            - 512mb
            - --appendonly
            - "yes"
          env:
            # redis-cli reads this variable too.
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef: { name: cordon-redis, key: password }
          ports:
            - { name: redis, containerPort: 6379 }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          resources:
            requests: { cpu: 100m, memory: 1Gi }
            limits: { memory: 1Gi }
          readinessProbe:
            exec:
              command: [sh, -c, "redis-cli ping | grep -q PONG"]
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: { port: redis }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
