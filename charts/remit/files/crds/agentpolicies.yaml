# Generated from the Rust types by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: agentpolicies.remit.dev
spec:
  group: remit.dev
  names:
    categories:
    - remit
    kind: AgentPolicy
    plural: agentpolicies
    singular: agentpolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.agents
      name: Agents
      type: integer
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
        description: Rules for the calls of the Agents that it selects.
        properties:
          spec:
            description: How each call is checked. Every policy that selects an Agent, or one above it, must pass.
            properties:
              agentSelector:
                description: 'Default: every Agent in the namespace.'
                nullable: true
                properties:
                  matchExpressions:
                    description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                    items:
                      description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                      properties:
                        key:
                          description: key is the label key that the selector applies to.
                          type: string
                        operator:
                          description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                          type: string
                        values:
                          description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                    type: object
                type: object
                x-kubernetes-preserve-unknown-fields: true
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
                description: Enforce (the default), or Monitor, which softens this policy alone.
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
          status:
            default:
              observedGeneration: -1
            description: What the status of every kind has.
            nullable: true
            properties:
              agents:
                description: How many Agents it selects.
                format: uint32
                minimum: 0.0
                nullable: true
                type: integer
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
              observedGeneration:
                description: The generation that the rest describes, or -1 before the first.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: AgentPolicy
        type: object
        x-kubernetes-preserve-unknown-fields: true
    served: true
    storage: true
    subresources:
      status: {}
