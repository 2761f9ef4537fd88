use super::{NAME, Observed};
use crate::Key;
use jiff::Timestamp;
use kube::CustomResource;
use remit_core::source::Problem;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The only way to loosen anything: for onboarding and for emergencies.
#[derive(Clone, Debug, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "remit.dev",
    version = "v1alpha1",
    kind = "Exemption",
    status = "Observed",
    category = "remit"
)]
#[kube(doc = "Waives checks for an Agent or an AgentNamespace until it expires.")]
#[kube(printcolumn = r#"{"name": "Waives", "type": "string", "jsonPath": ".spec.waive"}"#)]
#[kube(printcolumn = r#"{"name": "Expires", "type": "string", "jsonPath": ".spec.expires"}"#)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ExemptionSpec {
    pub target: Target,
    /// Attestation; Debug, which admits any ephemeral image; or Enforcement, which acts as mode Monitor.
    #[schemars(length(min = 1, max = 3))]
    pub waive: Vec<Waiver>,
    /// When it stops applying.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub expires: Timestamp,
    /// Why it was granted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048))]
    pub reason: Option<String>,
}

/// One Agent or one AgentNamespace, with all that lies beneath it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.agent) != has(self.agentNamespace)",
    "message": "set exactly one of agent and agentNamespace",
}]))]
pub struct Target {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent: Option<AgentReference>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(NAME))]
    pub agent_namespace: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AgentReference {
    #[schemars(length(max = 63), pattern(NAME))]
    pub namespace: String,
    #[schemars(length(max = 63), pattern(NAME))]
    pub name: String,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum Waiver {
    Attestation,
    Debug,
    Enforcement,
}

impl Target {
    pub fn key(&self) -> Option<Key> {
        let agent = self.agent.as_ref().map(|agent| Key::agent(&agent.namespace, &agent.name));
        agent.or_else(|| self.agent_namespace.as_deref().map(Key::namespace))
    }
}

impl ExemptionSpec {
    pub(crate) fn problems(&self) -> Vec<Problem> {
        let ambiguous = self.target.agent.is_some() == self.target.agent_namespace.is_some();
        ambiguous
            .then(|| ("target".into(), "set exactly one of agent and agentNamespace".into()))
            .into_iter()
            .collect()
    }
}
