//! Admission's verdict without a cluster.

use crate::{
    Notice, Reason,
    attestation::{Access, Verifier},
    pod::{Case, Lookup, Pod},
    workload,
};
use jiff::Timestamp;
use remit_crds::{Object, Snapshot};
use serde_json::Value;
use std::collections::BTreeMap;

/// What stands in for the cluster.
pub struct Context<'a> {
    pub snapshot: &'a Snapshot,
    /// Of the manifest's Namespace.
    pub namespace_labels: &'a BTreeMap<String, String>,
    /// `None` leaves registries alone, and so judges nothing that only they can tell.
    pub images: Option<(&'a Verifier, &'a Access)>,
    pub now: Timestamp,
}

/// Judges a manifest as if it were created. A workload gets the verdict that its pods would.
pub async fn check(manifest: &Value, context: &Context<'_>) -> Vec<Notice> {
    match Object::read(manifest.clone()) {
        Ok(Some(object)) => {
            return context
                .snapshot
                .review(&object, None, context.now)
                .into_iter()
                .map(Notice::from)
                .collect();
        }
        Err((field, message)) => return vec![Reason::Invalid.reject(field, message)],
        Ok(None) => {}
    }
    let Some((template, path)) = workload::template(manifest) else { return Vec::new() };
    let pod = Pod::new(manifest["metadata"]["namespace"].as_str().unwrap_or("default"), template);
    let mut case = Case::open(context.snapshot, pod, None, context.namespace_labels, context.now);
    if let Some((verifier, access)) = context.images {
        case.examine_images(&Lookup { verifier, access, remembered: &[] }).await;
    }
    case.notices(path)
}
