use super::{EffectiveLimit, NAME, Observed, repository_problems};
use crate::attestation::Attestation;
use kube::CustomResource;
use remit_core::{
    catalogue::Upstream,
    clearance::Clearance,
    mandate::{Mandate, Mode},
    payment::Jurisdiction,
    pod::Capture,
    policy::PolicySpec,
    source::{Problem, beneath},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the platform team grants to a namespace. Of settings the nearest counts; restrictions only tighten.
#[derive(Clone, Debug, Default, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "remit.dev",
    version = "v1alpha1",
    kind = "AgentNamespace",
    status = "AgentNamespaceStatus"
)]
#[kube(category = "remit", doc = "Governs the Namespace of the same name.")]
#[kube(printcolumn = r#"{"name": "Parent", "type": "string", "jsonPath": ".spec.parent"}"#)]
#[kube(printcolumn = r#"{"name": "Mode", "type": "string", "jsonPath": ".status.mode"}"#)]
#[kube(printcolumn = r#"{"name": "Capture", "type": "string", "jsonPath": ".status.capture"}"#)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct AgentNamespaceSpec {
    /// The AgentNamespace that this one inherits from. Left out, this one is a root.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(NAME))]
    pub parent: Option<String>,
    /// True only groups its children, and governs no Namespace.
    #[serde(rename = "abstract", skip_serializing_if = "Option::is_none")]
    pub is_abstract: Option<bool>,
    /// Who answers for these agents. Required on a root.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub principal: Option<String>,
    /// Where they answer, as an ISO 3166 code such as "GB". Jurisdiction gates judge it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jurisdiction: Option<Jurisdiction>,
    /// What a pod without an Agent gets. Default: Deny.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unmanaged_pods: Option<UnmanagedPods>,
    /// Redirect (the default) captures all traffic. Explicit sets proxy variables and a NetworkPolicy, and is weaker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capture: Option<Capture>,
    /// Enforce (the default), or Monitor, which refuses nothing and records what it would have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clearance: Option<ClearanceRange>,
    /// Assigned (the default) gives each Agent its clearance. With Earned that is a ceiling, and the score sets the level.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trust: Option<remit_core::trust::TrustMode>,
    /// What an image must prove. Required on a root, and every one in the chain must pass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attestation: Option<Attestation>,
    /// The catalogue. Children add to it, and on a clash of name or address the ancestor wins.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 512), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub upstreams: Vec<Upstream>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mandate: Option<Mandate>,
    /// An AgentPolicy's spec that no team can remove.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<PolicySpec>,
    /// Pods that are no agents. This is not inherited.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    pub exempt: Vec<ExemptPods>,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum UnmanagedPods {
    #[default]
    Deny,
    Warn,
    Allow,
}

/// The clearance of Agents here. On a root both default to L2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClearanceRange {
    /// For an Agent that states none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default: Option<Clearance>,
    /// The most that an Agent may state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<Clearance>,
}

/// Pods that run as this service account, with these images only.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ExemptPods {
    #[schemars(length(max = 253), pattern(NAME))]
    pub service_account_name: String,
    /// Repositories. Each may end in `*`.
    #[schemars(length(min = 1, max = 64), inner(length(max = 512)))]
    pub images: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentNamespaceStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// The mode in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// The capture in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capture: Option<Capture>,
    /// The mandate in force.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub effective: Vec<EffectiveLimit>,
    /// How many pods run here that admission would not let in as they are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ungoverned_pods: Option<u32>,
}

impl AgentNamespaceSpec {
    /// Whether there is a Namespace that it governs.
    pub fn governs(&self) -> bool {
        self.is_abstract != Some(true)
    }

    pub(crate) fn problems(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        let root = self.parent.is_none();
        if root && self.principal.is_none() {
            problems.push((
                "principal".into(),
                "is required without a parent: name who answers for these agents".into(),
            ));
        }
        if root && self.attestation.is_none() {
            problems.push((
                "attestation".into(),
                "is required without a parent: name signers, or set require: None".into(),
            ));
        }
        if !self.governs() && !self.exempt.is_empty() {
            problems.push((
                "exempt".into(),
                "is not inherited, so it has no effect on an abstract AgentNamespace".into(),
            ));
        }
        problems.extend(beneath(
            "attestation",
            self.attestation.iter().flat_map(Attestation::problems).collect(),
        ));
        problems
            .extend(beneath("mandate", self.mandate.iter().flat_map(Mandate::problems).collect()));
        problems
            .extend(beneath("policy", self.policy.iter().flat_map(PolicySpec::problems).collect()));
        for (index, upstream) in self.upstreams.iter().enumerate() {
            problems.extend(beneath(format_args!("upstreams[{index}]"), upstream.problems()));
        }
        for (index, exempt) in self.exempt.iter().enumerate() {
            problems.extend(beneath(
                format_args!("exempt[{index}].images"),
                repository_problems(&exempt.images),
            ));
        }
        problems
    }
}
