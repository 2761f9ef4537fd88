# Lets the Kustomize base use the chart's CRDs rather than a copy.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - crds/agentnamespaces.yaml
  - crds/agentpolicies.yaml
  - crds/agents.yaml
  - crds/approvals.yaml
  - crds/exemptions.yaml
  - crds/governors.yaml
  - crds/killswitches.yaml
