//! What may not change once a pod is admitted.

use super::Pod;
use crate::{Notice, Reason};
use remit_core::pod::{AGENT_LABEL, STAMP_ANNOTATION};
use remit_crds::registration::NETWORK_ANNOTATIONS;

pub(super) fn forbidden(before: Pod<'_>, after: Pod<'_>) -> Vec<Notice> {
    let mut fields = Vec::new();
    if before.agent() != after.agent() {
        fields.push(format!("metadata.labels.{AGENT_LABEL}"));
    }
    let is_agents = before.agent().is_some();
    let annotations =
        NETWORK_ANNOTATIONS.into_iter().filter(|_| is_agents).chain([STAMP_ANNOTATION]);
    let changed = annotations.filter(|name| before.annotation(name) != after.annotation(name));
    fields.extend(changed.map(|name| format!("metadata.annotations.{name}")));
    if is_agents {
        let old = before.images();
        for (name, _) in after.images().iter().filter(|(name, image)| old.get(*name) != Some(image))
        {
            let own = after.containers().find(|container| container.name() == name);
            fields.push(own.map_or_else(
                || "spec.initContainers".into(),
                |container| container.field("image"),
            ));
        }
    }
    let notice = |field| {
        Reason::Tampered.reject(field, "cannot change once a pod is admitted; replace the pod")
    };
    fields.into_iter().map(notice).collect()
}
