use super::{EffectiveLimit, NAME, Observed, repository_problems};
use kube::CustomResource;
use remit_core::{
    clearance::Clearance,
    conduct::{Baseline, Conduct, Degradation, Loops, Personas, SessionKeys},
    mandate::{Mandate, Mode},
    pod::Capture,
    serves::{self, ServedPort},
    source::{Problem, beneath},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// An agent: the pods that may run as it, and what they may do.
#[derive(Clone, Debug, Default, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "remit.dev",
    version = "v1alpha1",
    kind = "Agent",
    namespaced,
    status = "AgentStatus"
)]
#[kube(
    category = "remit",
    doc = "An AI agent. Its pods carry its name in the label remit.dev/agent."
)]
#[kube(
    printcolumn = r#"{"name": "Parent", "type": "string", "jsonPath": ".spec.parent", "priority": 1}"#
)]
#[kube(printcolumn = r#"{"name": "Clearance", "type": "string", "jsonPath": ".status.clearance"}"#)]
#[kube(
    printcolumn = r#"{"name": "Level", "type": "string", "jsonPath": ".status.trust.level", "priority": 1}"#
)]
#[kube(
    printcolumn = r#"{"name": "Score", "type": "integer", "jsonPath": ".status.trust.score", "priority": 1}"#
)]
#[kube(printcolumn = r#"{"name": "Mode", "type": "string", "jsonPath": ".status.mode"}"#)]
#[kube(printcolumn = r#"{"name": "Pods", "type": "integer", "jsonPath": ".status.pods.total"}"#)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.parent) == has(oldSelf.parent) && (!has(self.parent) || self.parent == oldSelf.parent)",
    "message": "parent cannot be changed",
}]))]
pub struct AgentSpec {
    /// What it is for.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048))]
    pub description: Option<String>,
    /// An Agent in this namespace whose mandate and policies this one inherits. It cannot be changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(NAME))]
    pub parent: Option<String>,
    /// Default: the parent Agent's, or else the namespace's default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clearance: Option<Clearance>,
    pub workload: Workload,
    /// What it may do. Without a parent, `allow` is required.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mandate: Option<Mandate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<SessionKeys>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub personas: Option<Personas>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loops: Option<Loops>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline: Option<Baseline>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub degradation: Option<Degradation>,
    /// Sidecar (the default), or Agent: it signs its own AIP tokens, and the sidecar verifies them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_signer: Option<remit_core::registry::TokenSigner>,
    /// Ports that only verified callers may reach. Its other ports are untouched.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["port"]))]
    pub serves: Vec<ServedPort>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<remit_core::atn::Model>,
}

/// The pods that may run as this Agent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Workload {
    /// Default: the Agent's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(NAME))]
    pub service_account_name: Option<String>,
    /// The repositories that its pods may run. Each may end in `*`.
    #[schemars(length(min = 1, max = 64), inner(length(max = 512)))]
    pub images: Vec<String>,
    /// The Secret with a key for each upstream, which only the sidecar mounts. Default: remit-credentials.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(NAME))]
    pub credentials_secret_name: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentStatus {
    #[serde(flatten)]
    pub observed: Observed,
    #[serde(rename = "spiffeID", skip_serializing_if = "Option::is_none")]
    pub spiffe_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trust: Option<remit_core::trust::TrustStatus>,
    /// Its clearance. With earned trust the level in force may be lower.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clearance: Option<Clearance>,
    /// The mode in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// The capture that new pods get. Explicit is weaker than Redirect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capture: Option<Capture>,
    /// The mandate in force.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub effective: Vec<EffectiveLimit>,
    /// Of its bundle.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<u64>,
    /// The images that it has run, which a registry's outage does not stop. One without a signer needed no evidence.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub images: Vec<ImageStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pods: Option<PodCounts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<UsageStatus>,
}

/// What it and the Agents beneath it spent in the last 24 hours, to two digits. `remit usage` is exact.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct UsageStatus {
    pub tokens: u64,
    #[serde(rename = "costUSD")]
    pub cost: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImageStatus {
    /// The repository and digest.
    pub image: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub builder: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// The webhook's signed record, which is the only part that it believes.
    pub proof: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PodCounts {
    /// Pods that run as this Agent.
    pub total: u32,
    /// Those that enforce the latest revision.
    pub current: u32,
}

/// Where the sidecar finds credentials, unless an Agent names another Secret.
pub const DEFAULT_CREDENTIALS_SECRET: &str = "remit-credentials";

impl AgentSpec {
    pub fn service_account<'a>(&'a self, agent: &'a str) -> &'a str {
        self.workload.service_account_name.as_deref().unwrap_or(agent)
    }

    pub fn credentials_secret(&self) -> &str {
        self.workload.credentials_secret_name.as_deref().unwrap_or(DEFAULT_CREDENTIALS_SECRET)
    }

    pub fn served_ports(&self) -> Vec<u16> {
        self.serves.iter().map(|served| served.port).collect()
    }

    pub fn conduct(&self) -> Conduct {
        let Self { session, personas, loops, baseline, degradation, .. } = self.clone();
        Conduct { session, personas, loops, baseline, degradation, resume: None }
    }

    pub(crate) fn problems(&self) -> Vec<Problem> {
        let mut problems: Vec<_> =
            beneath("workload.images", repository_problems(&self.workload.images)).collect();
        problems.extend(self.conduct().problems());
        problems.extend(beneath("serves", serves::problems(&self.serves)));
        if self.parent.is_none()
            && self.mandate.as_ref().is_none_or(|mandate| mandate.allow.is_none())
        {
            problems.push((
                "mandate.allow".into(),
                "is required without a parent; [] allows nothing".into(),
            ));
        }
        problems
            .extend(beneath("mandate", self.mandate.iter().flat_map(Mandate::problems).collect()));
        problems
    }
}
