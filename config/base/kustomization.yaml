# An overlay names the image. See docs/install.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../charts/remit/files
  - namespace.yaml
  - remit.yaml
configurations:
  - image-fields.yaml
