apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    metadata:
      labels:
        nearside: enabled
    spec:
      initContainers:
        - name: nearside
          image: nearside:0.1.0
          # A native sidecar: it starts before the other containers and stops after them.
          restartPolicy: Always
          env:
            # A variable and not a flag, so that `nearside check` and `nearside probe` see it too.
            - name: NEARSIDE_CONFIG
              value: /etc/nearside/config/nearside.toml
          ports:
            - name: nearside-admin
              containerPort: 9380
          startupProbe:
            httpGet: { path: /readyz, port: 9380 }
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: { path: /readyz, port: 9380 }
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: 9380 }
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { cpu: "1", memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          # Whole directories: a file mounted by subPath is never updated.
          volumeMounts:
            - { name: nearside-config, mountPath: /etc/nearside/config, readOnly: true }
            - { name: nearside-secret, mountPath: /etc/nearside/secret, readOnly: true }
      volumes:
        - name: nearside-config
          configMap: { name: nearside }
        - name: nearside-secret
          # Optional, for a server without a password: then remove password_file as well.
          secret: { secretName: nearside, optional: true }
