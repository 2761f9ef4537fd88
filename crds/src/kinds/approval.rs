use super::Observed;
use jiff::Timestamp;
use kube::CustomResource;
use remit_core::approval::{Approver, Hold, MAX_SHOWN_ARGUMENTS, Phase, Ruling};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A call that waits for a person.
#[derive(Clone, Debug, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "remit.dev",
    version = "v1alpha1",
    kind = "Approval",
    namespaced,
    status = "ApprovalStatus"
)]
#[kube(
    category = "remit",
    doc = "The operator's mirror of a held call. Its name is the hold's ID."
)]
#[kube(printcolumn = r#"{"name": "Agent", "type": "string", "jsonPath": ".spec.request.agent"}"#)]
#[kube(
    printcolumn = r#"{"name": "Upstream", "type": "string", "jsonPath": ".spec.request.upstream"}"#
)]
#[kube(printcolumn = r#"{"name": "Action", "type": "string", "jsonPath": ".spec.request.action"}"#)]
#[kube(printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#)]
#[kube(printcolumn = r#"{"name": "By", "type": "string", "jsonPath": ".status.decidedBy"}"#)]
#[kube(
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self.request == oldSelf.request", "message": "request cannot be changed"},
    {"rule": "!has(oldSelf.decision) || (has(self.decision) && self.decision == oldSelf.decision)", "message": "a decision cannot be changed"},
]))]
pub struct ApprovalSpec {
    pub request: ApprovalRequest,
    /// Set once, by an approver.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decision: Option<Ruling>,
}

/// What the agent asked to do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ApprovalRequest {
    pub agent: String,
    pub upstream: String,
    /// The agent chose this text.
    pub action: String,
    /// JSON, after redaction. The agent chose this text.
    #[schemars(length(max = MAX_SHOWN_ARGUMENTS))]
    pub arguments: String,
    /// The object and field that asked for approval.
    pub rule: String,
    /// Any one of them decides.
    #[serde(default)]
    #[schemars(length(max = 64))]
    pub approvers: Vec<Approver>,
    /// When it times out.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub expires: Timestamp,
}

impl From<Hold> for ApprovalRequest {
    fn from(Hold { state, call, ask, expires, .. }: Hold) -> Self {
        Self {
            agent: state.agent.name,
            upstream: call.upstream,
            action: call.action,
            arguments: call.arguments,
            rule: ask.rule.to_string(),
            approvers: ask.approvers,
            expires,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ApprovalStatus {
    #[serde(flatten)]
    pub observed: Observed,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// Who decided, here or through the authority's API. Absent if it timed out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decided_by: Option<String>,
}
