# Put in your copy of Remit's repository, and your image.
apiVersion: v1
kind: Namespace
metadata:
  name: remit-system
  labels: {pod-security.kubernetes.io/enforce: restricted}
  # It holds the keys and the evidence.
  annotations: {kustomize.toolkit.fluxcd.io/prune: disabled}
---
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: remit, namespace: remit-system}
spec:
  url: https://git.acme.example/platform/remit.git
  ref: {branch: main}
  interval: 10m
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: remit, namespace: remit-system}
spec:
  interval: 10m
  chart:
    spec:
      chart: charts/remit
      sourceRef: {kind: GitRepository, name: remit}
      reconcileStrategy: Revision
  driftDetection: {mode: enabled}
  values:
    image: {repository: registry.acme.example/remit, tag: 0.1.0}
