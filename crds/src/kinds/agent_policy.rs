use super::Observed;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::{
    CustomResource,
    core::{Selector, SelectorExt},
};
use remit_core::{
    approval::{ApprovalSettings, Trigger},
    dlp::DlpRule,
    mandate::Mode,
    policy::{PolicySpec, Tools},
    source::Problem,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// How each call is checked. Every policy that selects an Agent, or one above it, must pass.
#[derive(Clone, Debug, Default, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "remit.dev",
    version = "v1alpha1",
    kind = "AgentPolicy",
    namespaced,
    status = "AgentPolicyStatus"
)]
#[kube(category = "remit", doc = "Rules for the calls of the Agents that it selects.")]
#[kube(printcolumn = r#"{"name": "Agents", "type": "integer", "jsonPath": ".status.agents"}"#)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct AgentPolicySpec {
    /// Default: every Agent in the namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_selector: Option<LabelSelector>,
    /// Enforce (the default), or Monitor, which softens this policy alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tools: Option<Tools>,
    /// What may not leave or reach the agent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub dlp: Vec<DlpRule>,
    /// A call that fires any of these waits for a person's approval.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub ask_when: Vec<Trigger>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<ApprovalSettings>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentPolicyStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// How many Agents it selects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agents: Option<u32>,
}

impl AgentPolicySpec {
    pub fn policy(&self) -> PolicySpec {
        let Self { agent_selector: _, mode, tools, dlp, ask_when, approval } = self.clone();
        PolicySpec { mode, tools, dlp, ask_when, approval }
    }

    /// A selector that cannot be read selects every Agent, since a policy only restricts.
    pub fn selects(&self, labels: &BTreeMap<String, String>) -> bool {
        self.selector().ok().is_none_or(|selector| selector.matches(labels))
    }

    fn selector(&self) -> Result<Selector, kube::core::ParseExpressionError> {
        self.agent_selector.clone().unwrap_or_default().try_into()
    }

    pub(crate) fn problems(&self) -> Vec<Problem> {
        let mut problems = self.policy().problems();
        problems
            .extend(self.selector().err().map(|error| ("agentSelector".into(), error.to_string())));
        problems
    }
}
