# Put in your copy of Remit's repository, your image, and the repository of your manifests.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: remit, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.acme.example/platform/remit.git
    targetRevision: main
    path: charts/remit
    helm:
      valuesObject:
        image: {repository: registry.acme.example/remit, tag: 0.1.0}
  destination: {server: "https://kubernetes.default.svc", namespace: remit-system}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true]
    managedNamespaceMetadata:
      labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: agents, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.acme.example/platform/agents.git
    targetRevision: main
    path: manifests
    directory: {recurse: true}
  destination: {server: "https://kubernetes.default.svc"}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    # Remit may not be up yet, and an Agent may be tried before the AgentNamespace that the same commit widens.
    retry:
      limit: 10
      backoff: {duration: 5s, factor: 2, maxDuration: 2m}
