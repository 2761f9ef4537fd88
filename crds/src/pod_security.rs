//! Whether a namespace's Pod Security level leaves room for `Redirect` capture.

use std::collections::BTreeMap;

use crate::{Key, kinds::GovernorSpec};

const LABEL: &str = "pod-security.kubernetes.io/enforce";

/// The level that a Namespace with these labels enforces, if it is one that forbids `NET_ADMIN`.
pub fn strict_level(labels: &BTreeMap<String, String>) -> Option<&str> {
    labels.get(LABEL).map(String::as_str).filter(|level| *level != "privileged")
}

/// Why `Redirect` cannot work under that level, and what to change. The subject is the Namespace.
pub fn conflict(governor: &GovernorSpec, namespace: &str, level: &str) -> Option<String> {
    (!governor.captures_by_cni()).then(|| {
        format!(
            "enforces Pod Security {level}, which forbids the NET_ADMIN that capture Redirect needs; \
             install the CNI plugin with the chart's cni.enabled, or set capture: Explicit on {}",
            Key::namespace(namespace)
        )
    })
}
