# One team's part: an agent, a smaller one beneath it, and a call that needs a person.
apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: researcher, namespace: insights}
spec:
  workload:
    images: [registry.acme.example/insights/researcher]
  mandate:
    allow:
      - {upstream: github, actions: ["get_*", "list_*", create_issue]}
      - {upstream: openai, actions: ["gpt-5*"]}
    budget: {costUSD: {perDay: 40}}
---
apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: summarizer, namespace: insights}
spec:
  parent: researcher
  clearance: L1
  workload:
    images: [registry.acme.example/insights/summarizer]
  mandate:
    allow: [{upstream: openai, actions: [gpt-5-mini]}]
---
apiVersion: remit.dev/v1alpha1
kind: AgentPolicy
metadata: {name: careful-writes, namespace: insights}
spec:
  tools:
    rules: [{tool: create_issue, action: Ask}]
  approval:
    approvers: [{kind: Group, name: leads}]
