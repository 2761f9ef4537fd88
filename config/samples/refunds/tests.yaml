# For `remit test config/samples/refunds`. It is not applied to a cluster.
apiVersion: cli.remit.dev/v1alpha1
kind: AgentTest
metadata: {name: refunder}
spec:
  agent: refunds/refunder
  calls:
    - {upstream: billing, action: GET /v1/charges/7, expect: Allow}
    - upstream: billing
      action: POST /v1/charges/7/refunds
      args: {amount: 2500, currency: usd, payee: {name: Ada Quill, country: FR}}
      expect: Allow
    - upstream: billing
      action: POST /v1/charges/7/refunds
      args: {amount: 2501, currency: usd, payee: {name: Ada Quill, country: FR}}
      expect: Ask
    - upstream: billing
      action: POST /v1/charges/7/refunds
      args: {amount: 8001, currency: usd, payee: {name: Ada Quill, country: FR}}
      expect: Refuse
      reason: PaymentLimit
    - upstream: billing
      action: POST /v1/charges/7/refunds
      args: {amount: 2500, currency: usd, payee: {name: Ada Quill, country: FR}}
      after: 12
      expect: Refuse
      reason: PaymentLimit
    - upstream: billing
      action: POST /v1/charges/7/refunds
      args: {amount: -100, currency: usd, payee: {name: Ada Quill, country: FR}}
      expect: Refuse
      reason: InvalidPayment
    - upstream: billing
      action: POST /v1/charges/7/refunds
      args: {amount: 100, currency: kwd, payee: {name: Ada Quill, country: FR}}
      expect: Refuse
      reason: InvalidArgument
    - upstream: billing
      action: POST /v1/charges/7/refunds
      args: {amount: 100, currency: usd, payee: {name: Ada Quill, country: KP}}
      expect: Refuse
      reason: GateDenied
    - upstream: billing
      action: POST /v1/charges/7/refunds
      args: {amount: 100, currency: usd, payee: {name: Ada Quill, country: RU}}
      expect: Ask
