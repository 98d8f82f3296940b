apiVersion: v1
kind: Secret
metadata:
  name: nearside
stringData:
  password: only-an-example
