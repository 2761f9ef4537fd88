# One image holds the operator, the webhook, the authority and the sidecar.
image:
  # Required. `make install IMAGE=...` builds it, pushes it and sets this.
  repository: ""
  # Defaults to the chart's appVersion.
  tag: ""
  # Wins over the tag.
  digest: ""

# Names of Secrets in Remit's namespace. An agent's pod pulls the sidecar with its own.
imagePullSecrets: []

crds:
  # They are kept on uninstall, since deleting them would delete every Agent.
  install: true

governor:
  # False leaves Governor/default for you to apply. Until you do, its defaults hold.
  create: true
  spec: {}

operator:
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 512Mi}

webhook:
  replicas: 2
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 512Mi}

# These apply to the operator, the webhook and the authority.
nodeSelector: {}
tolerations: []
priorityClassName: ""

podMonitor:
  # Scrapes Remit's pods and every sidecar. Needs the Prometheus operator.
  enabled: false
  labels: {}
