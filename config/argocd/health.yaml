# Teaches Argo CD when Remit's objects are healthy:
#
#   kubectl patch configmap argocd-cm -n argocd --patch-file config/argocd/health.yaml
#
# With Argo CD's own chart, put these keys under configs.cm.
data:
  resource.customizations.health.remit.dev_Agent: &health |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "the operator has not seen this version yet"}
    end
    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local function holds(name)
      return conditions[name] ~= nil and conditions[name].status == "True"
    end
    if holds("Stalled") then
      return {status = "Degraded", message = conditions.Stalled.message}
    end
    local ready = conditions.Ready or {}
    if not holds("Ready") then
      return {status = "Progressing", message = ready.message}
    end
    if holds("Narrowed") then
      return {status = "Healthy", message = "narrowed: " .. conditions.Narrowed.message}
    end
    return {status = "Healthy", message = ready.message}
  resource.customizations.health.remit.dev_AgentNamespace: *health
  resource.customizations.health.remit.dev_AgentPolicy: *health
  resource.customizations.health.remit.dev_Approval: *health
  resource.customizations.health.remit.dev_Exemption: *health
  resource.customizations.health.remit.dev_Governor: *health
  resource.customizations.health.remit.dev_KillSwitch: *health
