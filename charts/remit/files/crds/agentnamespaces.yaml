# Generated from the Rust types by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: agentnamespaces.remit.dev
spec:
  group: remit.dev
  names:
    categories:
    - remit
    kind: AgentNamespace
    plural: agentnamespaces
    singular: agentnamespace
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.parent
      name: Parent
      type: string
    - jsonPath: .status.mode
      name: Mode
      type: string
    - jsonPath: .status.capture
      name: Capture
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Governs the Namespace of the same name.
        properties:
          spec:
            description: What the platform team grants to a namespace. Of settings the nearest counts; restrictions only tighten.
            properties:
              abstract:
                description: True only groups its children, and governs no Namespace.
                nullable: true
                type: boolean
              attestation:
                description: What an image must prove. Required on a root, and every one in the chain must pass.
                nullable: true
                properties:
                  builders:
                    description: 'The builder IDs to accept. Each may end in `*`. Default: any.'
                    items:
                      maxLength: 512
                      type: string
                    maxItems: 64
                    nullable: true
                    type: array
                  exemptImages:
                    description: |-
                      Repositories of helper containers that need no attestation. Each may end in `*`.
                      Left out, they are inherited.
                    items:
                      maxLength: 512
                      type: string
                    maxItems: 128
                    nullable: true
                    type: array
                  maxAge:
                    description: How long ago the image may have been built, judged when an Agent first runs a digest.
                    maxLength: 64
                    nullable: true
                    type: string
                  require:
                    description: Provenance (the default), Signature or None. Only Provenance is enough above L2.
                    enum:
                    - None
                    - Signature
                    - Provenance
                    - null
                    nullable: true
                    type: string
                  signers:
                    description: Any one of these must have signed. Required unless `require` is None.
                    items:
                      description: One of `publicKey` and `keyless`.
                      properties:
                        keyless:
                          description: The holder of a short-lived Sigstore certificate.
                          nullable: true
                          properties:
                            issuer:
                              description: The OIDC issuer in the certificate, matched exactly.
                              maxLength: 512
                              type: string
                            subject:
                              description: 'The certificate''s identity: an email address or a workflow''s URI. It may end in `*`.'
                              maxLength: 512
                              type: string
                            trustedRoot:
                              description: 'A Sigstore trusted root as JSON. Default: that of the public instance, built in.'
                              maxLength: 131072
                              nullable: true
                              type: string
                          required:
                          - issuer
                          - subject
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        publicKey:
                          description: An ECDSA, Ed25519 or RSA public key in PEM, such as the contents of cosign.pub.
                          maxLength: 4096
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-validations:
                      - message: set exactly one of publicKey and keyless
                        rule: has(self.publicKey) != has(self.keyless)
                    maxItems: 32
                    type: array
                  sources:
                    description: 'The source repositories to accept. Default: any.'
                    items:
                      properties:
                        refs:
                          description: 'Full Git refs, such as `refs/heads/main`. Each may end in `*`. Default: any.'
                          items:
                            maxLength: 256
                            type: string
                          maxItems: 64
                          nullable: true
                          type: array
                        repository:
                          description: The repository's URL, without `git+` or `.git`. It may end in `*`.
                          maxLength: 512
                          type: string
                      required:
                      - repository
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    maxItems: 64
                    nullable: true
                    type: array
                type: object
                x-kubernetes-preserve-unknown-fields: true
              capture:
                description: Redirect (the default) captures all traffic. Explicit sets proxy variables and a NetworkPolicy, and is weaker.
                enum:
                - Redirect
                - Explicit
                - null
                nullable: true
                type: string
              clearance:
                description: The clearance of Agents here. On a root both default to L2.
                nullable: true
                properties:
                  default:
                    description: For an Agent that states none.
                    enum:
                    - L0
                    - L1
                    - L2
                    - L3
                    - L4
                    - null
                    nullable: true
                    type: string
                  max:
                    description: The most that an Agent may state.
                    enum:
                    - L0
                    - L1
                    - L2
                    - L3
                    - L4
                    - null
                    nullable: true
                    type: string
                type: object
                x-kubernetes-preserve-unknown-fields: true
              exempt:
                description: Pods that are no agents. This is not inherited.
                items:
                  description: Pods that run as this service account, with these images only.
                  properties:
                    images:
                      description: Repositories. Each may end in `*`.
                      items:
                        maxLength: 512
                        type: string
                      maxItems: 64
                      minItems: 1
                      type: array
                    serviceAccountName:
                      maxLength: 253
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - images
                  - serviceAccountName
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                maxItems: 128
                type: array
              jurisdiction:
                description: Where they answer, as an ISO 3166 code such as "GB". Jurisdiction gates judge it.
                maxLength: 6
                nullable: true
                type: string
              mandate:
                description: What an agent may do. A field that is left out sets no limit of its own, so it is inherited.
                nullable: true
                properties:
                  allow:
                    description: What may be called. An empty list allows nothing.
                    items:
                      properties:
                        actions:
                          description: Tools, models, gRPC methods or `GET /a/{id}/*`, with `*` only at the end. Left out, inherited.
                          items:
                            maxLength: 512
                            type: string
                          maxItems: 512
                          nullable: true
                          type: array
                        resources:
                          description: Values of the argument that the catalogue names; a call without it is refused. Left out, inherited.
                          items:
                            maxLength: 512
                            type: string
                          maxItems: 512
                          nullable: true
                          type: array
                        upstream:
                          description: An upstream of the catalogue.
                          maxLength: 63
                          minLength: 1
                          type: string
                      required:
                      - upstream
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    maxItems: 256
                    nullable: true
                    type: array
                  budget:
                    description: What may be spent. A per-day cap is shared by everything beneath the object that sets it.
                    nullable: true
                    properties:
                      costUSD:
                        description: Model cost, in dollars.
                        nullable: true
                        properties:
                          perDay:
                            description: The most for a rolling 24 hours.
                            maximum: 1000000000.0
                            minimum: 0.0
                            nullable: true
                            type: number
                          perSession:
                            description: The most for one session.
                            maximum: 1000000000.0
                            minimum: 0.0
                            nullable: true
                            type: number
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      iterations:
                        description: Model calls.
                        nullable: true
                        properties:
                          perSession:
                            description: The most for one session.
                            format: uint64
                            minimum: 0.0
                            nullable: true
                            type: integer
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      paymentsUSD:
                        description: Payments, in dollars.
                        nullable: true
                        properties:
                          perAction:
                            description: The most for one payment.
                            maximum: 1000000000.0
                            minimum: 0.0
                            nullable: true
                            type: number
                          perDay:
                            description: The most for a rolling 24 hours.
                            maximum: 1000000000.0
                            minimum: 0.0
                            nullable: true
                            type: number
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      sessions:
                        description: How many sessions may be opened.
                        nullable: true
                        properties:
                          perDay:
                            description: The most for a rolling 24 hours.
                            format: uint64
                            minimum: 0.0
                            nullable: true
                            type: integer
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      tokens:
                        description: Model tokens, in and out.
                        nullable: true
                        properties:
                          perDay:
                            description: The most for a rolling 24 hours.
                            format: uint64
                            minimum: 0.0
                            nullable: true
                            type: integer
                          perSession:
                            description: The most for one session.
                            format: uint64
                            minimum: 0.0
                            nullable: true
                            type: integer
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      toolCalls:
                        description: Every call that is not to a model.
                        nullable: true
                        properties:
                          perSession:
                            description: The most for one session.
                            format: uint64
                            minimum: 0.0
                            nullable: true
                            type: integer
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      wallClock:
                        description: How long a session may last, and all sessions together.
                        nullable: true
                        properties:
                          perDay:
                            description: The most for a rolling 24 hours.
                            maxLength: 64
                            nullable: true
                            type: string
                          perSession:
                            description: The most for one session.
                            maxLength: 64
                            nullable: true
                            type: string
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  callsPerMinute:
                    description: The most calls that each pod may make in a minute.
                    format: uint64
                    minimum: 0.0
                    nullable: true
                    type: integer
                  data:
                    description: 'The most sensitive data that an action may touch: Public < Internal < Confidential < Restricted.'
                    enum:
                    - Public
                    - Internal
                    - Confidential
                    - Restricted
                    - null
                    nullable: true
                    type: string
                  delegation:
                    description: Which other agents may be called. None may, unless some link of the chain sets `allow`.
                    nullable: true
                    properties:
                      allow:
                        description: Their identities, with `*` only at the end.
                        items:
                          maxLength: 512
                          type: string
                        maxItems: 256
                        nullable: true
                        type: array
                      attenuate:
                        description: In what the peer must hold no more than this agent.
                        items:
                          enum:
                          - Scopes
                          - Budget
                          type: string
                        maxItems: 2
                        type: array
                      deny:
                        description: Identities to leave out, with `*` anywhere.
                        items:
                          maxLength: 512
                          type: string
                        maxItems: 256
                        type: array
                      maxDepth:
                        description: How many times a task may be handed on.
                        format: uint64
                        minimum: 0.0
                        nullable: true
                        type: integer
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  deny:
                    description: What may not be called. These add up along the chain, and always win.
                    items:
                      description: Denies the calls that match every field that is set.
                      properties:
                        actions:
                          description: Actions, with `*` anywhere. Other spellings of them are denied too.
                          items:
                            maxLength: 512
                            type: string
                          maxItems: 512
                          minItems: 1
                          nullable: true
                          type: array
                        category:
                          description: A category that the catalogue gives to actions.
                          maxLength: 63
                          minLength: 1
                          nullable: true
                          type: string
                        resources:
                          description: Values of the argument that the catalogue names. A call that leaves the argument out is denied too.
                          items:
                            maxLength: 512
                            type: string
                          maxItems: 512
                          minItems: 1
                          nullable: true
                          type: array
                        upstream:
                          description: An upstream of the catalogue.
                          maxLength: 63
                          minLength: 1
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    maxItems: 256
                    type: array
                  effects:
                    description: 'The most that an action may change: None < ReadOnly < Idempotent < Mutating.'
                    enum:
                    - None
                    - ReadOnly
                    - Idempotent
                    - Mutating
                    - null
                    nullable: true
                    type: string
                  expires:
                    description: From this time on, no call passes and no pod is admitted.
                    format: date-time
                    nullable: true
                    type: string
                  hours:
                    description: When calls may be made, such as `06:00-22:00 UTC`. Any IANA zone will do, and it may cross midnight.
                    maxLength: 96
                    nullable: true
                    type: string
                  maxResponseSize:
                    description: The largest response that the agent may receive.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  residency:
                    description: Where upstreams may keep data. An upstream that states no residency is refused.
                    items:
                      maxLength: 63
                      minLength: 1
                      type: string
                    maxItems: 256
                    nullable: true
                    type: array
                type: object
                x-kubernetes-preserve-unknown-fields: true
              mode:
                description: Enforce (the default), or Monitor, which refuses nothing and records what it would have.
                enum:
                - Enforce
                - Monitor
                - null
                nullable: true
                type: string
              parent:
                description: The AgentNamespace that this one inherits from. Left out, this one is a root.
                maxLength: 63
                nullable: true
                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                type: string
              policy:
                description: An AgentPolicy's spec that no team can remove.
                nullable: true
                properties:
                  approval:
                    description: Who decides this policy's held calls.
                    nullable: true
                    properties:
                      approvers:
                        description: Any one of them decides.
                        items:
                          properties:
                            kind:
                              enum:
                              - User
                              - Group
                              type: string
                            name:
                              description: As the API server knows them.
                              maxLength: 256
                              minLength: 1
                              type: string
                          required:
                          - kind
                          - name
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        maxItems: 64
                        type: array
                      notify:
                        description: Names from the Governor's `notify`, where holds are announced.
                        items:
                          maxLength: 63
                          minLength: 1
                          type: string
                        maxItems: 16
                        type: array
                      onTimeout:
                        description: 'Default: Deny. Allow applies to this policy''s Ask rules only, never to `askWhen`.'
                        enum:
                        - Deny
                        - Allow
                        - null
                        nullable: true
                        type: string
                      timeout:
                        description: 'How long a hold waits, from 1s to 7d. Default: 5m.'
                        maxLength: 64
                        nullable: true
                        type: string
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  askWhen:
                    description: A call that fires any of these waits for a person's approval.
                    items:
                      description: Holds a call for approval when all of its conditions hold.
                      properties:
                        costUSDOver:
                          description: The session's model calls have cost more than this many dollars.
                          maximum: 1000000000.0
                          minimum: 0.0
                          nullable: true
                          type: number
                        dataAtLeast:
                          description: The action touches data of this class, or a more sensitive one.
                          enum:
                          - Public
                          - Internal
                          - Confidential
                          - Restricted
                          - null
                          nullable: true
                          type: string
                        pathMatches:
                          description: Some argument is a path that fits this. `*` stays in one segment and `**` spans any.
                          maxLength: 1024
                          minLength: 1
                          nullable: true
                          type: string
                        paymentUSDOver:
                          description: The call pays more than this many dollars.
                          maximum: 1000000000.0
                          minimum: 0.0
                          nullable: true
                          type: number
                        tool:
                          description: The action's name, with `*` anywhere.
                          maxLength: 512
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    maxItems: 64
                    type: array
                  dlp:
                    description: What may not leave or reach the agent.
                    items:
                      description: One kind of content, and what happens to a call that carries it.
                      properties:
                        action:
                          description: Block refuses the call or withholds the response. Redact replaces the match.
                          enum:
                          - Block
                          - Redact
                          type: string
                        builtin:
                          description: A built-in detector.
                          enum:
                          - CloudCredentials
                          - PrivateKey
                          - APIToken
                          - HighEntropy
                          - Email
                          - Phone
                          - SSN
                          - CardNumber
                          - null
                          nullable: true
                          type: string
                        exceptTools:
                          description: Tools that the rule leaves alone.
                          items:
                            maxLength: 512
                            type: string
                          maxItems: 256
                          type: array
                        name:
                          description: Shown in records, and in the text `[REDACTED:<name>]`.
                          maxLength: 63
                          minLength: 1
                          type: string
                        regex:
                          description: A regular expression.
                          maxLength: 1024
                          nullable: true
                          type: string
                        scope:
                          description: Request, Response or Both (the default).
                          enum:
                          - Request
                          - Response
                          - Both
                          - null
                          nullable: true
                          type: string
                      required:
                      - action
                      - name
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-validations:
                      - message: set exactly one of builtin and regex
                        rule: has(self.builtin) != has(self.regex)
                    maxItems: 64
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                  mode:
                    description: Enforce (the default), or Monitor, which records what this policy would have refused.
                    enum:
                    - Enforce
                    - Monitor
                    - null
                    nullable: true
                    type: string
                  tools:
                    description: Rules for every action but model calls.
                    nullable: true
                    properties:
                      allowed:
                        description: 'The only tools that may be called. Default: whatever the mandate allows.'
                        items:
                          maxLength: 512
                          type: string
                        maxItems: 1024
                        nullable: true
                        type: array
                      protectedPaths:
                        description: Files and folders that no argument may name.
                        items:
                          maxLength: 1024
                          minLength: 1
                          type: string
                        maxItems: 256
                        type: array
                      rules:
                        description: Every matching rule applies.
                        items:
                          description: What holds for the tools that a pattern names.
                          properties:
                            action:
                              description: Allow (the default), Ask or Block. Block holds in Monitor mode too.
                              enum:
                              - Allow
                              - Ask
                              - Block
                              - null
                              nullable: true
                              type: string
                            args:
                              additionalProperties:
                                description: What one argument must be.
                                properties:
                                  maxLength:
                                    description: The most characters that it may have.
                                    format: uint32
                                    minimum: 0.0
                                    nullable: true
                                    type: integer
                                  maximum:
                                    description: The greatest number that it may be.
                                    nullable: true
                                    type: number
                                  minimum:
                                    description: The least number that it may be.
                                    nullable: true
                                    type: number
                                  optional:
                                    description: True lets the argument be absent.
                                    nullable: true
                                    type: boolean
                                  paths:
                                    description: Paths that it must fit once `.` and `..` are resolved. `*` stays in one segment and `**` spans any.
                                    items:
                                      maxLength: 1024
                                      minLength: 1
                                      type: string
                                    maxItems: 64
                                    nullable: true
                                    type: array
                                  pattern:
                                    description: A regular expression that must be found in it. Anything but a string is matched as its JSON text.
                                    maxLength: 1024
                                    nullable: true
                                    type: string
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                              description: Constraints by argument name. A dotted path reaches into objects.
                              maxProperties: 64
                              type: object
                            rate:
                              description: 'How often each pod may call the matching tools, together: `10/hour`.'
                              maxLength: 32
                              nullable: true
                              type: string
                            strictArgs:
                              description: True refuses arguments that `args` does not name.
                              nullable: true
                              type: boolean
                            tool:
                              description: The action's name, with `*` anywhere.
                              maxLength: 512
                              type: string
                            upstream:
                              description: 'The upstream''s name. Default: any.'
                              maxLength: 63
                              minLength: 1
                              nullable: true
                              type: string
                          required:
                          - tool
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        maxItems: 256
                        type: array
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                type: object
                x-kubernetes-preserve-unknown-fields: true
              principal:
                description: Who answers for these agents. Required on a root.
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
              trust:
                description: Assigned (the default) gives each Agent its clearance. With Earned that is a ceiling, and the score sets the level.
                enum:
                - Assigned
                - Earned
                - null
                nullable: true
                type: string
              unmanagedPods:
                description: 'What a pod without an Agent gets. Default: Deny.'
                enum:
                - Deny
                - Warn
                - Allow
                - null
                nullable: true
                type: string
              upstreams:
                description: The catalogue. Children add to it, and on a clash of name or address the ancestor wins.
                items:
                  description: A tool server, model or other service that agents may be granted.
                  properties:
                    actions:
                      description: What the platform knows of each action. The first match counts.
                      items:
                        properties:
                          categories:
                            description: Labels that a mandate's `deny` can name.
                            items:
                              maxLength: 63
                              minLength: 1
                              type: string
                            maxItems: 32
                            type: array
                          data:
                            description: 'Default: Internal.'
                            enum:
                            - Public
                            - Internal
                            - Confidential
                            - Restricted
                            - null
                            nullable: true
                            type: string
                          effects:
                            description: 'Default: Mutating, but ReadOnly for models, GET, HEAD and GraphQL queries.'
                            enum:
                            - None
                            - ReadOnly
                            - Idempotent
                            - Mutating
                            - null
                            nullable: true
                            type: string
                          match:
                            description: The actions described, with `*` anywhere.
                            items:
                              maxLength: 512
                              type: string
                            maxItems: 256
                            minItems: 1
                            type: array
                          payment:
                            description: Makes these actions payments, which are held to `paymentsUSD` and the Governor's gates.
                            nullable: true
                            properties:
                              amount:
                                description: The argument that holds the amount.
                                maxLength: 256
                                minLength: 1
                                type: string
                              counterparty:
                                description: The argument that names who is paid. A sanctions gate needs it.
                                maxLength: 256
                                minLength: 1
                                nullable: true
                                type: string
                              jurisdiction:
                                description: The argument that holds their country, as an ISO 3166 code.
                                maxLength: 256
                                minLength: 1
                                nullable: true
                                type: string
                              unitUSD:
                                description: 'What an amount of 1 is in dollars, such as 0.01 for cents. Default: 1.'
                                maximum: 1000000000.0
                                minimum: 0.0
                                nullable: true
                                type: number
                            required:
                            - amount
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          priceAs:
                            description: The model whose price applies, for a deployment or an alias.
                            maxLength: 256
                            minLength: 1
                            nullable: true
                            type: string
                          resource:
                            description: The argument that a mandate's `resources` are matched against. A dotted path reaches into objects.
                            maxLength: 256
                            minLength: 1
                            nullable: true
                            type: string
                        required:
                        - match
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      maxItems: 256
                      type: array
                    assert:
                      description: 'The proofs of identity that calls carry. Default: AIP for MCP, and none otherwise.'
                      items:
                        enum:
                        - AIP
                        - ATTP
                        type: string
                      maxItems: 2
                      nullable: true
                      type: array
                    caBundle:
                      description: PEM certificates to trust for it, besides the public roots.
                      maxLength: 65536
                      nullable: true
                      type: string
                    credential:
                      description: What the sidecar authenticates with. Left out, whatever the agent sends passes through.
                      nullable: true
                      properties:
                        mtls:
                          description: The agent's SVID as a client certificate.
                          nullable: true
                          properties:
                            serverID:
                              description: The SPIFFE ID that the server must have. It must chain to `caBundle`, or without one to the agent's own roots.
                              maxLength: 2048
                              pattern: ^spiffe://[-._a-z0-9]+(/[-._a-zA-Z0-9]+)+$
                              type: string
                          required:
                          - serverID
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        oidc:
                          description: A short-lived token from the authority, as a bearer token.
                          nullable: true
                          properties:
                            audience:
                              description: The token's `aud`.
                              maxLength: 512
                              minLength: 1
                              type: string
                          required:
                          - audience
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        secret:
                          description: A key of the Agent's credentials Secret, which only the sidecar mounts.
                          nullable: true
                          properties:
                            header:
                              description: 'Default: the header that the upstream''s protocol uses.'
                              maxLength: 128
                              nullable: true
                              pattern: ^[-_a-zA-Z0-9]+$
                              type: string
                            key:
                              description: 'Default: the upstream''s name.'
                              maxLength: 253
                              nullable: true
                              pattern: ^[-_a-zA-Z0-9][-._a-zA-Z0-9]*$
                              type: string
                            prefix:
                              description: 'Put before the value. Default: `Bearer ` in the Authorization header, and nothing in any other.'
                              maxLength: 128
                              nullable: true
                              pattern: ^[ -~]*$
                              type: string
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-validations:
                      - message: set exactly one of secret, oidc and mtls
                        rule: '[has(self.secret), has(self.oidc), has(self.mtls)].exists_one(set, set)'
                    name:
                      description: The name that mandates use for it.
                      maxLength: 63
                      minLength: 1
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    negotiate:
                      description: Makes an upstream another organisation's agent, with which an ATN handshake comes before any call.
                      nullable: true
                      properties:
                        agent:
                          description: Its URL in its origin's index. The Governor's `federation` must list that origin.
                          maxLength: 512
                          type: string
                        capability:
                          description: The capability to ask for. Its actions and resources are those that the mandate allows on this upstream.
                          maxLength: 128
                          pattern: ^[a-zA-Z0-9][-._a-zA-Z0-9]*$
                          type: string
                        duration:
                          description: 'How long a session lasts, from 1s to 24h. Default: 30m.'
                          maxLength: 64
                          nullable: true
                          type: string
                        purpose:
                          description: Shown to the partner, and kept in the receipt.
                          maxLength: 256
                          minLength: 1
                          type: string
                        schema:
                          description: The formal definition of a capability. Both parties must name the same.
                          properties:
                            digest:
                              pattern: ^sha256:[0-9a-f]{64}$
                              type: string
                            url:
                              description: It is compared, and never fetched.
                              maxLength: 2048
                              minLength: 1
                              type: string
                          required:
                          - digest
                          - url
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                      required:
                      - agent
                      - capability
                      - purpose
                      - schema
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    protocol:
                      description: What it speaks. TLS and TCP are passed on without being opened.
                      enum:
                      - MCP
                      - OpenAI
                      - Anthropic
                      - Gemini
                      - A2A
                      - HTTP
                      - GraphQL
                      - GRPC
                      - TLS
                      - TCP
                      type: string
                    residency:
                      description: Where it keeps data, in the words that a mandate's `residency` uses.
                      maxLength: 63
                      minLength: 1
                      nullable: true
                      type: string
                    url:
                      description: Its address. The host may be `*` or begin with `*.`, which reaches public addresses only.
                      maxLength: 2048
                      type: string
                  required:
                  - name
                  - protocol
                  - url
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                maxItems: 512
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
            type: object
            x-kubernetes-preserve-unknown-fields: true
          status:
            default:
              observedGeneration: -1
            description: What the status of every kind has.
            nullable: true
            properties:
              capture:
                description: The capture in force.
                enum:
                - Redirect
                - Explicit
                - null
                nullable: true
                type: string
              conditions:
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              effective:
                description: The mandate in force.
                items:
                  description: One limit in force.
                  properties:
                    field:
                      description: The field of a mandate.
                      type: string
                    setBy:
                      description: The object and field that set it.
                      type: string
                    value:
                      type: string
                  required:
                  - field
                  - setBy
                  - value
                  type: object
                type: array
              mode:
                description: The mode in force.
                enum:
                - Enforce
                - Monitor
                - null
                nullable: true
                type: string
              observedGeneration:
                description: The generation that the rest describes, or -1 before the first.
                format: int64
                nullable: true
                type: integer
              ungovernedPods:
                description: How many pods run here that admission would not let in as they are.
                format: uint32
                minimum: 0.0
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: AgentNamespace
        type: object
        x-kubernetes-preserve-unknown-fields: true
    served: true
    storage: true
    subresources:
      status: {}
