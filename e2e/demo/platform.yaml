apiVersion: remit.dev/v1alpha1
kind: AgentNamespace
metadata: {name: $NAMESPACE}
spec:
  principal: support@acme.example
  attestation:
    signers:
      - publicKey: $PUBLIC_KEY
  upstreams:
    - {name: tickets, protocol: MCP, url: "$TICKETS"}
    - {name: openai, protocol: OpenAI, url: "$MODELS"}
  mandate:
    allow:
      - {upstream: tickets, actions: [search, "get_*", add_comment]}
      - {upstream: openai, actions: ["gpt-5*"]}
