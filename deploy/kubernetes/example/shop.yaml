apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
  labels:
    nearside: enabled # the first of two changes to the application
spec:
  replicas: 2
  selector:
    matchLabels: { app: shop }
  template:
    metadata:
      labels: { app: shop }
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: shop
          image: nearside-shop:0.1.0
          env:
            - name: REDIS_URL
              value: redis://localhost:6379 # the second: this was redis://redis:6379
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: nearside, key: password }
          resources:
            requests: { cpu: 100m, memory: 96Mi }
            limits: { memory: 96Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
