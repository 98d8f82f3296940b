apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: nearside
spec:
  selector:
    matchLabels:
      nearside: enabled
  podMetricsEndpoints:
    - port: nearside-admin
      path: /metrics
      interval: 15s
      relabelings:
        # The alerts select on this job name.
        - targetLabel: job
          replacement: nearside
