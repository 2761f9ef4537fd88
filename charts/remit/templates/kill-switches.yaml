# The API server guards KillSwitches by itself, so that they work while the webhook is down.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: remit-kill-switches
  labels: {app.kubernetes.io/name: remit}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [remit.dev], apiVersions: ["*"], operations: [CREATE, UPDATE, DELETE], resources: [killswitches]}
  variables:
    - {name: user, expression: request.userInfo.username}
    - name: isPerson
      expression: >-
        !['system:serviceaccount:', 'system:node:', 'system:kube-'].exists(prefix, variables.user.startsWith(prefix))
    - {name: deleting, expression: "request.operation == 'DELETE'"}
    - {name: creating, expression: "request.operation == 'CREATE'"}
    - {name: requester, expression: "variables.deleting ? '' : object.spec.?requestedBy.orValue('')"}
    - {name: confirmer, expression: "variables.deleting ? '' : object.spec.?confirmedBy.orValue('')"}
    - {name: oldRequester, expression: "variables.creating ? '' : oldObject.spec.?requestedBy.orValue('')"}
    - {name: oldConfirmer, expression: "variables.creating ? '' : oldObject.spec.?confirmedBy.orValue('')"}
  validations:
    - expression: "!variables.deleting || variables.isPerson"
      reason: Forbidden
      message: only a person may lift a KillSwitch, and never a service account
    - expression: >-
        variables.deleting || variables.requester == variables.oldRequester
        || (variables.creating && variables.requester == variables.user)
      messageExpression: "'spec.requestedBy cannot be changed, and must be the user who makes the KillSwitch; you are ' + variables.user"
    - expression: >-
        !variables.creating || !has(object.spec.target.all) || (variables.isPerson && variables.requester != '')
      message: only a person may stop every agent, and spec.requestedBy must name them
    - expression: >-
        variables.deleting || variables.confirmer == variables.oldConfirmer
        || (variables.oldConfirmer == '' && variables.confirmer == variables.user
        && variables.confirmer != variables.requester && variables.isPerson)
      messageExpression: "'spec.confirmedBy is set once, by a second person, to their own name; you are ' + variables.user"
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: remit-kill-switches
  labels: {app.kubernetes.io/name: remit}
spec:
  policyName: remit-kill-switches
  validationActions: [Deny]
---
# Bind this with a ClusterRoleBinding to whoever is on call.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: remit-kill
  labels: {app.kubernetes.io/name: remit}
rules:
  - {apiGroups: [remit.dev], resources: [killswitches], verbs: [get, list, watch, create, patch, delete]}
