# Adds Nearside to every Deployment that is labelled `nearside: enabled`.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - podmonitor.yaml

patches:
  - path: sidecar.yaml
    target:
      kind: Deployment
      labelSelector: nearside=enabled

configMapGenerator:
  - name: nearside
    files:
      - nearside.toml
    options:
      # With a fixed name, a change is reloaded in place and restarts no pod.
      disableNameSuffixHash: true
