use super::{AgentReference, NAME, Observed};
use crate::Key;
use kube::CustomResource;
use remit_core::source::Problem;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const ONE_TARGET: &str = "set exactly one of agent, agentNamespace, principal and all";

/// An object of its own, so that no GitOps sync undoes it.
#[derive(Clone, Debug, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(group = "remit.dev", version = "v1alpha1", kind = "KillSwitch", plural = "killswitches")]
#[kube(status = "KillSwitchStatus", category = "remit")]
#[kube(doc = "Stops agents at once, in any mode, until a person deletes it.")]
#[kube(
    printcolumn = r#"{"name": "Sidecars", "type": "integer", "jsonPath": ".status.sidecars.total"}"#
)]
#[kube(
    printcolumn = r#"{"name": "Confirmed", "type": "integer", "jsonPath": ".status.sidecars.confirmed"}"#
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct KillSwitchSpec {
    pub target: KillTarget,
    /// Why. The agents are told this too.
    #[schemars(length(min = 1, max = 1024))]
    pub reason: String,
    /// The user who makes it, and nobody else. Required for `all`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub requested_by: Option<String>,
    /// Set by a second person to their own name. `all` holds only from then.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub confirmed_by: Option<String>,
}

/// What is stopped, with all that lies beneath it. It cannot be changed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "[has(self.agent), has(self.agentNamespace), has(self.principal), has(self.all)].exists_one(set, set)",
        "message": ONE_TARGET,
    },
    {"rule": "self == oldSelf", "message": "target cannot be changed"},
]))]
pub struct KillTarget {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent: Option<AgentReference>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(NAME))]
    pub agent_namespace: Option<String>,
    /// Every AgentNamespace that names this principal.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub principal: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub all: Option<Everything>,
}

/// Every agent in the cluster. It takes two people.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Everything {}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KillSwitchStatus {
    #[serde(flatten)]
    pub observed: Observed,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sidecars: Option<Confirmations>,
    /// Each `namespace/name` that it has stopped. They stay stopped even if they move from beneath its target.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub agents: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Confirmations {
    /// The sidecars that it covers.
    pub total: u32,
    /// Those that have confirmed it or lost their lease.
    pub confirmed: u32,
}

impl KillTarget {
    /// The object that it names, if it names one.
    pub fn key(&self) -> Option<Key> {
        let agent = self.agent.as_ref().map(|agent| Key::agent(&agent.namespace, &agent.name));
        agent.or_else(|| self.agent_namespace.as_deref().map(Key::namespace))
    }
}

impl KillSwitchSpec {
    /// False for `all` until two different people have put their names to it.
    pub fn holds(&self) -> bool {
        self.target.all.is_none()
            || self
                .requested_by
                .as_ref()
                .zip(self.confirmed_by.as_ref())
                .is_some_and(|(first, second)| first != second)
    }

    pub(crate) fn problems(&self) -> Vec<Problem> {
        let KillTarget { agent, agent_namespace, principal, all } = &self.target;
        let set = [agent.is_some(), agent_namespace.is_some(), principal.is_some(), all.is_some()];
        let ambiguous = set.into_iter().filter(|set| *set).count() != 1;
        ambiguous.then(|| ("target".into(), ONE_TARGET.into())).into_iter().collect()
    }
}
