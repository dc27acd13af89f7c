apiVersion: v1
kind: Namespace
metadata:
  name: gatepass
  labels:
    pod-security.kubernetes.io/enforce: restricted
