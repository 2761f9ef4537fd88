# RBAC cannot grant by a name's prefix or a pod's state, so this narrows what the operator's role gives in every namespace.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: remit-operator-limits
  labels: {app.kubernetes.io/name: remit}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [DELETE], resources: [pods]}
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [configmaps]}
      - {apiGroups: [networking.k8s.io], apiVersions: [v1], operations: [CREATE, UPDATE, DELETE], resources: [networkpolicies]}
  matchConditions:
    - name: by-the-operator
      expression: request.userInfo.?username.orValue('') == 'system:serviceaccount:{{ .Release.Namespace }}:remit-operator'
  validations:
    - expression: >-
        request.resource.resource != 'pods'
        || ('remit.dev/capture' in oldObject.metadata.?annotations.orValue({})
        && dyn(oldObject).status.?initContainerStatuses.orValue([]).exists(it,
        it.name == 'remit-capture' && it.restartCount > 0 && it.state.?terminated.?exitCode.orValue(1) != 0))
      reason: Forbidden
      message: Remit's operator may delete only a pod that came before the CNI plugin
    - expression: >-
        request.resource.resource != 'configmaps' || request.name.startsWith('remit-bundle-')
        || (request.name == 'remit-roots' && request.namespace == '{{ .Release.Namespace }}')
      reason: Forbidden
      message: Remit's operator may write only its own ConfigMaps
    - expression: request.resource.resource != 'networkpolicies' || request.name.startsWith('remit-egress-')
      reason: Forbidden
      message: Remit's operator may write only its own NetworkPolicies
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: remit-operator-limits
  labels: {app.kubernetes.io/name: remit}
spec:
  policyName: remit-operator-limits
  validationActions: [Deny]
