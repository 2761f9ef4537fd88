# A token with the sidecar's audience buys an SVID, so only a kubelet may ask for one.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: remit-sidecar-tokens
  labels: {app.kubernetes.io/name: remit}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [serviceaccounts/token]}
  validations:
    - expression: >-
        !('remit.dev/sidecar' in object.?spec.?audiences.orValue([]))
        || 'system:nodes' in request.userInfo.?groups.orValue([])
      reason: Forbidden
      message: only a kubelet may request a token with the audience remit.dev/sidecar
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: remit-sidecar-tokens
  labels: {app.kubernetes.io/name: remit}
spec:
  policyName: remit-sidecar-tokens
  validationActions: [Deny]
