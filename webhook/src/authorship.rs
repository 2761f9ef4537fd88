//! What an agent's own service account may write: only what lies beneath that agent.

use crate::{Notice, Reason, pod::Pod, server::Request, workload};
use jiff::Timestamp;
use remit_core::pod::AGENT_LABEL;
use remit_crds::{GROUP, Key, Kind, Object, Snapshot, kinds::AgentSpec};
use serde_json::Value;
use std::collections::BTreeSet;

const POD_NAME_CLAIM: &str = "authentication.kubernetes.io/pod-name";

/// One Agent that a request's service account belongs to.
struct Author<'a> {
    snapshot: &'a Snapshot,
    key: &'a Key,
    account: &'a str,
    spec: Option<&'a AgentSpec>,
    /// It and all that are beneath it.
    family: BTreeSet<Key>,
}

fn account_of(agent: &Object) -> &str {
    agent.agent().map_or(&agent.key.name, |spec| spec.service_account(&agent.key.name))
}

/// Agents that share a service account cannot be told apart, so the request must suit each of them.
pub(crate) fn judge(snapshot: &Snapshot, request: &Request, now: Timestamp) -> Vec<Notice> {
    let Some((namespace, account)) = request.service_account() else { return Vec::new() };
    let authors =
        snapshot.within(Kind::Agent, namespace).filter(|agent| account_of(agent) == account);
    let objections = authors.filter_map(|agent| {
        let author = Author {
            snapshot,
            key: &agent.key,
            account,
            spec: agent.agent(),
            family: snapshot.family(&agent.key),
        };
        let (field, objection) = author.objection(request)?;
        let message =
            format!("{account} is the service account of {}, which {objection}", agent.key);
        Some(
            Reason::WrittenByAgent
                .reject(field, message)
                .under(snapshot.agent(namespace, &agent.key.name, now)?.mode()),
        )
    });
    objections.collect()
}

type Objection = Option<(String, &'static str)>;

fn object_to(field: &str, objection: &'static str) -> Objection {
    Some((field.into(), objection))
}

impl Author<'_> {
    fn objection(&self, request: &Request) -> Objection {
        let resource = &request.resource;
        let is_own_pod = request
            .user_info
            .extra
            .as_ref()
            .and_then(|extra| extra.get(POD_NAME_CLAIM))
            .is_some_and(|names| names.contains(&request.name));
        let mut versions =
            [&request.object, &request.old_object].into_iter().filter(|version| !version.is_null());
        match (resource.group.as_str(), resource.resource.as_str(), request.sub_resource.as_str()) {
            (GROUP, "agents", "") if request.namespace == self.key.namespace => {
                self.to_agent(request)
            }
            (GROUP, ..) | ("networking.k8s.io", ..) | ("", "configmaps" | "namespaces", _) => {
                object_to("metadata", "may not edit what governs agents")
            }
            ("", "secrets", _) => object_to(
                "metadata.name",
                "may not write credentials, or ask for a token in a Secret",
            ),
            (.., "scale") => object_to(
                "spec.replicas",
                "may scale a workload only by editing it, which shows whose it is",
            ),
            _ if request.namespace != self.key.namespace => {
                object_to("metadata.namespace", "may act only in its own namespace")
            }
            ("", "serviceaccounts", "token") => {
                let mut audiences = request.object["spec"]["audiences"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(Value::as_str);
                let is_plain = request.name == self.account
                    && !audiences.any(|audience| audience.split('/').next() == Some(GROUP));
                object_to("spec", "may not ask for another's token, or for one of Remit's")
                    .filter(|_| !is_plain)
            }
            ("", "pods", "exec" | "attach" | "portforward") if is_own_pod => None,
            (.., "") => versions.find_map(|version| self.to_workload(version)),
            _ => object_to(
                "metadata.name",
                "may not enter other pods, or change a pod by a subresource",
            ),
        }
    }

    fn to_workload(&self, manifest: &Value) -> Objection {
        let (template, path) = workload::template(manifest).unwrap_or((&Value::Null, ""));
        let agent = Pod::new(&self.key.namespace, template)
            .agent()
            .map(|name| Key::agent(&self.key.namespace, name));
        let is_beneath = agent.is_some_and(|agent| self.family.contains(&agent));
        object_to(
            &format!("{path}metadata.labels.{AGENT_LABEL}"),
            "may write only its own pods and those of Agents beneath it",
        )
        .filter(|_| !is_beneath)
    }

    fn to_agent(&self, request: &Request) -> Objection {
        let read = |json: &Value| Object::read(json.clone()).ok().flatten();
        let (after, before) = (read(&request.object), read(&request.old_object));
        if before
            .as_ref()
            .is_some_and(|before| before.key == *self.key || !self.family.contains(&before.key))
        {
            return object_to("metadata.name", "may change only the Agents beneath it");
        }
        if request.object.is_null() {
            return None;
        }
        let beneath = after
            .as_ref()
            .filter(|after| after.parent().is_some_and(|parent| self.family.contains(&parent)));
        let Some((after, spec)) = beneath.and_then(|after| Some((after, after.agent()?))) else {
            return object_to(
                "spec.parent",
                "may write only Agents whose parent is itself or lies beneath it",
            );
        };
        if before.is_none() && self.snapshot.family(&after.key).len() > 1 {
            return object_to(
                "metadata.name",
                "may not take a name that other Agents inherit from",
            );
        }
        let (account, namespace) = (account_of(after), &self.key.namespace);
        let mut strangers = self
            .snapshot
            .within(Kind::Agent, namespace)
            .filter(|other| !self.family.contains(&other.key));
        let is_exempt = self
            .snapshot
            .namespace(namespace)
            .is_some_and(|namespace| namespace.exempts(account, [].into_iter()));
        if is_exempt || strangers.any(|other| account_of(other) == account) {
            return object_to(
                "spec.workload.serviceAccountName",
                "may not hand out another workload's service account",
            );
        }
        let held = [self.spec, before.as_ref().and_then(Object::agent)]
            .into_iter()
            .flatten()
            .any(|known| known.credentials_secret() == spec.credentials_secret());
        object_to("spec.workload.credentialsSecretName", "may hand out only its own credentials")
            .filter(|_| !held)
    }
}
