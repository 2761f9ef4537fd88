apiVersion: v1
kind: ServiceAccount
metadata: {name: triage}
---
apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: triage}
spec:
  workload: {images: ["$REPOSITORY"]}
  mandate:
    allow:
      - {upstream: tickets, actions: [search, add_comment]}
---
apiVersion: remit.dev/v1alpha1
kind: AgentPolicy
metadata: {name: tools}
spec:
  tools:
    rules:
      - {tool: add_comment, action: Allow}
