apiVersion: v1
kind: Namespace
metadata:
  name: nearside-example
  labels:
    pod-security.kubernetes.io/enforce: restricted
