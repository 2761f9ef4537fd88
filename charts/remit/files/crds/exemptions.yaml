# Generated from the Rust types by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: exemptions.remit.dev
spec:
  group: remit.dev
  names:
    categories:
    - remit
    kind: Exemption
    plural: exemptions
    singular: exemption
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.waive
      name: Waives
      type: string
    - jsonPath: .spec.expires
      name: Expires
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
        description: Waives checks for an Agent or an AgentNamespace until it expires.
        properties:
          spec:
            description: 'The only way to loosen anything: for onboarding and for emergencies.'
            properties:
              expires:
                description: When it stops applying.
                format: date-time
                type: string
              reason:
                description: Why it was granted.
                maxLength: 2048
                nullable: true
                type: string
              target:
                description: One Agent or one AgentNamespace, with all that lies beneath it.
                properties:
                  agent:
                    nullable: true
                    properties:
                      name:
                        maxLength: 63
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      namespace:
                        maxLength: 63
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    - namespace
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  agentNamespace:
                    maxLength: 63
                    nullable: true
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                type: object
                x-kubernetes-preserve-unknown-fields: true
                x-kubernetes-validations:
                - message: set exactly one of agent and agentNamespace
                  rule: has(self.agent) != has(self.agentNamespace)
              waive:
                description: Attestation; Debug, which admits any ephemeral image; or Enforcement, which acts as mode Monitor.
                items:
                  enum:
                  - Attestation
                  - Debug
                  - Enforcement
                  type: string
                maxItems: 3
                minItems: 1
                type: array
            required:
            - expires
            - target
            - waive
            type: object
            x-kubernetes-preserve-unknown-fields: true
          status:
            default:
              observedGeneration: -1
            description: What the status of every kind has.
            nullable: true
            properties:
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
        title: Exemption
        type: object
        x-kubernetes-preserve-unknown-fields: true
    served: true
    storage: true
    subresources:
      status: {}
