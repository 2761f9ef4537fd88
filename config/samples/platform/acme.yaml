# The platform team's part: what exists and who may build it, and then each team's share.
apiVersion: remit.dev/v1alpha1
kind: AgentNamespace
metadata: {name: acme-root}
spec:
  abstract: true
  principal: platform@acme.example
  attestation:
    signers:
      - keyless: {issuer: "https://token.actions.githubusercontent.com", subject: "https://github.com/acme/*"}
    sources: [{repository: "https://github.com/acme/*", refs: [refs/heads/main]}]
  upstreams:
    - {name: github, protocol: MCP, url: "https://mcp.acme.example/github", credential: {secret: {}}}
    - {name: openai, protocol: OpenAI, url: "https://api.openai.com/v1", credential: {secret: {}}}
  mandate:
    deny: [{upstream: github, actions: ["*delete*"]}]
    budget: {costUSD: {perDay: 2000}}
---
apiVersion: v1
kind: Namespace
metadata: {name: insights}
---
apiVersion: remit.dev/v1alpha1
kind: AgentNamespace
metadata: {name: insights}
spec:
  parent: acme-root
  mandate:
    allow:
      - {upstream: github}
      - {upstream: openai, actions: ["gpt-5*"]}
    budget: {costUSD: {perDay: 300}}
