apiVersion: v1
kind: Namespace
metadata:
  name: cordon
  labels:
    # The baseline standard refuses an unconfined AppArmor profile. No container here is privileged.
    pod-security.kubernetes.io/enforce: privileged
    pod-security.kubernetes.io/warn: baseline
