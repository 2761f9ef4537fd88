# One governed agent, whole. Put in your own signer, image and upstream, and try it with `remit check`.
apiVersion: v1
kind: Namespace
metadata: {name: support}
---
apiVersion: remit.dev/v1alpha1
kind: AgentNamespace
metadata: {name: support}
spec:
  principal: support@acme.example
  attestation:
    signers:
      - keyless: {issuer: "https://token.actions.githubusercontent.com", subject: "https://github.com/acme/*"}
  upstreams:
    - {name: tickets, protocol: MCP, url: "http://tickets.tools.svc:8080/mcp", credential: {secret: {}}}
  mandate:
    allow: [{upstream: tickets, actions: [search, "get_*", add_comment]}]
---
apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: triage, namespace: support}
spec:
  workload:
    images: [registry.acme.example/support/triage]
  mandate:
    allow: [{upstream: tickets, actions: [search, "get_*"]}]
---
# A key for each upstream. Only the sidecar mounts it.
apiVersion: v1
kind: Secret
metadata: {name: remit-credentials, namespace: support}
stringData: {tickets: replace-me}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: triage, namespace: support}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: triage, namespace: support}
spec:
  selector: {matchLabels: {app: triage}}
  template:
    metadata:
      labels: {app: triage, remit.dev/agent: triage}
    spec:
      serviceAccountName: triage
      containers:
        - {name: agent, image: "registry.acme.example/support/triage:1.4"}
