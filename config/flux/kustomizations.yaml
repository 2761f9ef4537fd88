# For the repository that Flux was bootstrapped from, with this folder's remit/ and your manifests/ at its top.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: remit, namespace: flux-system}
spec:
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./remit
  interval: 10m
  retryInterval: 30s
  timeout: 5m
  prune: true
  healthChecks:
    - {apiVersion: helm.toolkit.fluxcd.io/v2, kind: HelmRelease, name: remit, namespace: remit-system}
    - {apiVersion: remit.dev/v1alpha1, kind: Governor, name: default}
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: agent-namespaces, namespace: flux-system}
spec:
  dependsOn: [{name: remit}]
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./manifests/platform
  interval: 10m
  retryInterval: 30s
  timeout: 2m
  prune: true
  wait: true
---
# Apart, because Flux applies nothing until a dry run of everything passes. An Agent's would not, if it needs what
# the same commit adds to its AgentNamespace.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: agents, namespace: flux-system}
spec:
  dependsOn: [{name: agent-namespaces}]
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./manifests/agents
  interval: 10m
  retryInterval: 30s
  timeout: 5m
  prune: true
  wait: true
