# Clients call this one.
apiVersion: v1
kind: Service
metadata:
  name: cordon
spec:
  selector: { app.kubernetes.io/name: cordon }
  ports:
    - { name: http, port: 8700, targetPort: http }
---
# Gives each pod a name, by which the others reach its sessions, also while it stops.
apiVersion: v1
kind: Service
metadata:
  name: cordon-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: cordon }
  ports:
    - { name: http, port: 8700, targetPort: http }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cordon
spec:
  serviceName: cordon-pods
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: cordon }
  template:
    metadata:
      labels: { app.kubernetes.io/name: cordon }
    spec:
      # A user namespace of 65,536 ids, which is enough for each cell to have its own. procMount needs it.
      hostUsers: false
      # A handler with containerd's `cgroup_writable = true`: each job gets a cgroup beneath the container's.
      runtimeClassName: cgroup-writable
      automountServiceAccountToken: false
      # Kubernetes would otherwise set CORDON_PORT and the like, for the Services above.
      enableServiceLinks: false
      # preStop's 5 s, the 20 s of server.stop_grace for running jobs, and 15 s to clean up.
      terminationGracePeriodSeconds: 40
      containers:
        - name: cordon
          image: cordon
          ports:
            - { name: http, containerPort: 8700 }
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef: { fieldPath: metadata.namespace }
            - { name: CORDON_SERVER__ADVERTISE, value: "http://$(POD_NAME).cordon-pods.$(POD_NAMESPACE).svc:8700" }
            # The Service may send a session's request to any pod.
            - { name: CORDON_SESSIONS__FORWARD, value: "true" }
            - { name: CORDON_STORE__REDIS, value: "redis://cordon-redis:6379" }
            - { name: CORDON_STORE__PASSWORD_ENV, value: REDIS_PASSWORD }
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: cordon-redis, key: password }
            # An admin's key, until the configuration names tenants.
            - name: CORDON_API_KEY
              valueFrom:
                secretKeyRef: { name: cordon, key: api-key }
          securityContext:
            # The supervisor is the pod's root. The gateway, which reads requests, and the jobs are not.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add:
                - CHOWN # gives the state folder to the gateway's user
                - DAC_OVERRIDE # opens that folder afterwards
                - KILL # ends the gateway, which has another id
                - SETGID # gives cells and the gateway their groups
                - SETPCAP # empties the gateway's bounding set
                - SETUID # gives cells and the gateway their users
            # A cell may mount its own /proc only if the container's has nothing mounted over it.
            procMount: Unmasked
            # packaging/container/seccomp.json, as /var/lib/kubelet/seccomp/cordon.json on each node.
            # RuntimeDefault refuses the namespaces and mounts that a cell is made of.
            seccompProfile: { type: Localhost, localhostProfile: cordon.json }
            # The runtime's profile denies every mount.
            appArmorProfile: { type: Unconfined }
          # The limit covers the jobs too, and the default queue.memory_mb follows it.
          resources:
            requests: { cpu: "2", memory: 4Gi }
            limits: { memory: 4Gi }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          # This fails while Redis is down, which a restart would not mend.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # Time for the Service to stop sending requests here.
            preStop:
              sleep: { seconds: 5 }
          volumeMounts:
            - { name: data, mountPath: /var/lib/cordon, subPath: state }
            - { name: data, mountPath: /var/lib/cordon-packages, subPath: packages }
            - { name: run, mountPath: /run/cordon }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: run, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
  # Each pod has an audit log of its own.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cordon
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: cordon }
