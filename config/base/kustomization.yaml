# An overlay names the image. See docs/install.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../charts/remit/files
  - namespace.yaml
  - remit.yaml
configurations:
  - image-fields.yaml
patches:
  # Pruning a CRD would delete every object of its kind, and pruning the namespace the keys and the evidence.
  - target: {kind: "CustomResourceDefinition|Namespace"}
    patch: |
      kind: Any
      metadata:
        name: any
        annotations:
          argocd.argoproj.io/sync-options: Prune=false,Delete=false
          kustomize.toolkit.fluxcd.io/prune: disabled
