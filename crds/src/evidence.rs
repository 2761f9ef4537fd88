//! Remit's objects as the evidence log names and keeps them.

use jiff::Timestamp;
use remit_core::{
    audit::sha256_hex,
    evidence::{Event, Submission},
};
use serde_json::{Value, json};

use crate::{API_VERSION, Key, Kind, Object};

impl Object {
    /// Differs whenever the spec or a label does. Admission can tell it before the write is stored.
    pub fn version(&self) -> String {
        let labels: String =
            sha256_hex(json!(self.labels()).to_string().as_bytes()).chars().take(12).collect();
        let (uid, generation) = (self.metadata.uid.as_deref(), self.metadata.generation);
        format!("{}/{}/{labels}", uid.unwrap_or_default(), generation.unwrap_or_default())
    }

    /// What would make this object again. An invalid one has no spec.
    pub fn manifest(&self) -> Value {
        let Key { kind, namespace, name } = &self.key;
        let metadata = [
            ("name", Some(json!(name))),
            ("namespace", kind.is_namespaced().then(|| json!(namespace))),
            ("labels", self.metadata.labels.as_ref().map(|labels| json!(labels))),
        ];
        let metadata: Value =
            metadata.into_iter().filter_map(|(field, value)| Some((field, value?))).collect();
        json!({"apiVersion": API_VERSION, "kind": kind.to_string(), "metadata": metadata, "spec": self.spec.as_ref().ok()})
    }

    /// An event about this object, filed where the team that it concerns can read it.
    pub fn submission(&self, key: String, event: Event) -> Submission {
        let killed = self.kill_switch().and_then(|spec| spec.target.key());
        let key_of_target = self.exemption().and_then(|spec| spec.target.key()).or(killed);
        let Key { kind, namespace, name } = key_of_target.as_ref().unwrap_or(&self.key);
        let namespace = if *kind == Kind::AgentNamespace { name } else { namespace };
        let agent = (*kind == Kind::Agent).then(|| name.clone());
        Submission { key, namespace: namespace.clone(), agent, at: Timestamp::now(), event }
    }
}
