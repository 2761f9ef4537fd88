# An agent that refunds charges: up to $80 at a time and $300 a day, and over $25 only with a person's approval.
apiVersion: v1
kind: Namespace
metadata: {name: refunds}
---
apiVersion: remit.dev/v1alpha1
kind: AgentNamespace
metadata: {name: refunds}
spec:
  principal: finance@acme.example
  jurisdiction: "GB"
  attestation:
    signers:
      - keyless: {issuer: "https://token.actions.githubusercontent.com", subject: "https://github.com/acme/*"}
  upstreams:
    - name: billing
      protocol: HTTP
      url: https://billing.acme.example
      assert: [ATTP]
      credential: {secret: {}}
      actions:
        - match: ["POST /v1/charges/{id}/refunds"]
          data: Confidential
          payment: {amount: amount, unitUSD: 0.01, counterparty: payee.name, jurisdiction: payee.country}
  mandate:
    allow: [{upstream: billing, actions: ["GET /v1/charges/{id}", "POST /v1/charges/{id}/refunds"]}]
    budget:
      paymentsUSD: {perAction: 80, perDay: 300}
  # The agent's team cannot remove this. Its approvers also decide what a gate sends for review.
  policy:
    tools:
      rules:
        - {tool: "POST /v1/charges/{id}/refunds", args: {currency: {pattern: "^usd$"}}}
    askWhen: [{paymentUSDOver: 25}]
    approval:
      approvers: [{kind: Group, name: finance-leads}]
      timeout: 1h
---
apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: refunder, namespace: refunds}
spec:
  description: Refunds charges that customers dispute.
  workload:
    images: [registry.acme.example/finance/refunder]
  mandate:
    allow: [{upstream: billing, actions: ["GET /v1/charges/{id}", "POST /v1/charges/{id}/refunds"]}]
---
apiVersion: v1
kind: Secret
metadata: {name: remit-credentials, namespace: refunds}
stringData: {billing: replace-me}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: refunder, namespace: refunds}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: refunder, namespace: refunds}
spec:
  replicas: 2
  selector: {matchLabels: {app: refunder}}
  template:
    metadata:
      labels: {app: refunder, remit.dev/agent: refunder}
    spec:
      serviceAccountName: refunder
      containers:
        - {name: agent, image: "registry.acme.example/finance/refunder:1.0"}
