# The operator and the webhook read the image of the authority and the sidecar from this annotation.
images:
  - kind: Deployment
    path: spec/template/metadata/annotations/remit.dev\/image
