# Generated from the Rust types by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: approvals.remit.dev
spec:
  group: remit.dev
  names:
    categories:
    - remit
    kind: Approval
    plural: approvals
    singular: approval
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.request.agent
      name: Agent
      type: string
    - jsonPath: .spec.request.upstream
      name: Upstream
      type: string
    - jsonPath: .spec.request.action
      name: Action
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.decidedBy
      name: By
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: The operator's mirror of a held call. Its name is the hold's ID.
        properties:
          spec:
            description: A call that waits for a person.
            properties:
              decision:
                description: Set once, by an approver.
                nullable: true
                properties:
                  by:
                    description: Who decided. Remit sets it.
                    nullable: true
                    type: string
                  comment:
                    description: An agent that is denied is shown this.
                    maxLength: 1024
                    nullable: true
                    type: string
                  verdict:
                    enum:
                    - Approve
                    - Deny
                    type: string
                required:
                - verdict
                type: object
              request:
                description: What the agent asked to do.
                properties:
                  action:
                    description: The agent chose this text.
                    type: string
                  agent:
                    type: string
                  approvers:
                    default: []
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
                    maxItems: 64
                    type: array
                  arguments:
                    description: JSON, after redaction. The agent chose this text.
                    maxLength: 131072
                    type: string
                  expires:
                    description: When it times out.
                    format: date-time
                    type: string
                  rule:
                    description: The object and field that asked for approval.
                    type: string
                  upstream:
                    type: string
                required:
                - action
                - agent
                - arguments
                - expires
                - rule
                - upstream
                type: object
            required:
            - request
            type: object
            x-kubernetes-validations:
            - message: request cannot be changed
              rule: self.request == oldSelf.request
            - message: a decision cannot be changed
              rule: '!has(oldSelf.decision) || (has(self.decision) && self.decision == oldSelf.decision)'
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
              decidedBy:
                description: Who decided, here or through the authority's API. Absent if it timed out.
                nullable: true
                type: string
              observedGeneration:
                description: The generation that the rest describes, or -1 before the first.
                format: int64
                nullable: true
                type: integer
              phase:
                enum:
                - Pending
                - Approved
                - Denied
                - Expired
                - Used
                - null
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Approval
        type: object
    served: true
    storage: true
    subresources:
      status: {}
