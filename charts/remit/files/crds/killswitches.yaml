# Generated from the Rust types by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: killswitches.remit.dev
spec:
  group: remit.dev
  names:
    categories:
    - remit
    kind: KillSwitch
    plural: killswitches
    singular: killswitch
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.sidecars.total
      name: Sidecars
      type: integer
    - jsonPath: .status.sidecars.confirmed
      name: Confirmed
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
        description: Stops agents at once, in any mode, until a person deletes it.
        properties:
          spec:
            description: An object of its own, so that no GitOps sync undoes it.
            properties:
              confirmedBy:
                description: Set by a second person to their own name. `all` holds only from then.
                maxLength: 512
                minLength: 1
                nullable: true
                type: string
              reason:
                description: Why. The agents are told this too.
                maxLength: 1024
                minLength: 1
                type: string
              requestedBy:
                description: The user who makes it, and nobody else. Required for `all`.
                maxLength: 512
                minLength: 1
                nullable: true
                type: string
              target:
                description: What is stopped, with all that lies beneath it. It cannot be changed.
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
                  agentNamespace:
                    maxLength: 63
                    nullable: true
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                  all:
                    additionalProperties: false
                    description: Every agent in the cluster. It takes two people.
                    nullable: true
                    type: object
                  principal:
                    description: Every AgentNamespace that names this principal.
                    maxLength: 512
                    minLength: 1
                    nullable: true
                    type: string
                type: object
                x-kubernetes-validations:
                - message: set exactly one of agent, agentNamespace, principal and all
                  rule: '[has(self.agent), has(self.agentNamespace), has(self.principal), has(self.all)].exists_one(set, set)'
                - message: target cannot be changed
                  rule: self == oldSelf
            required:
            - reason
            - target
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the status of every kind has.
            nullable: true
            properties:
              agents:
                description: Each `namespace/name` that it has stopped. They stay stopped even if they move from beneath its target.
                items:
                  type: string
                type: array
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
              sidecars:
                nullable: true
                properties:
                  confirmed:
                    description: Those that have confirmed it or lost their lease.
                    format: uint32
                    minimum: 0.0
                    type: integer
                  total:
                    description: The sidecars that it covers.
                    format: uint32
                    minimum: 0.0
                    type: integer
                required:
                - confirmed
                - total
                type: object
            type: object
        required:
        - spec
        title: KillSwitch
        type: object
    served: true
    storage: true
    subresources:
      status: {}
