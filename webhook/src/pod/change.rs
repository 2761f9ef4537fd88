//! What may not change once a pod is admitted.

use super::{EPHEMERAL, INIT, MAIN, Pod, items, text};
use crate::{Notice, Reason};
use remit_core::pod::{AGENT_LABEL, CAPTURE_ANNOTATION, CAPTURE_CONTAINER, STAMP_ANNOTATION};
use remit_crds::registration::NETWORK_ANNOTATIONS;
use serde_json::Value;

/// `after`, with the digests put back that applying its manifest again has dropped.
pub(crate) fn repinned(before: Pod<'_>, after: &Value) -> Value {
    let (pinned, mut after) = (before.images(), after.clone());
    for list in [INIT, MAIN].into_iter().filter(|_| before.annotation(STAMP_ANNOTATION).is_some()) {
        let containers = after.pointer_mut(&format!("/spec/{list}")).and_then(Value::as_array_mut);
        for container in containers.into_iter().flatten() {
            let is_same = |old: &&String| {
                old.split_once('@').is_some_and(|(written, _)| container["image"] == written)
            };
            if let (Some(old), Some(image)) =
                (pinned.get(text(&container["name"])).filter(is_same), container.get_mut("image"))
            {
                *image = old.as_str().into();
            }
        }
    }
    after
}

pub(super) fn forbidden(before: Pod<'_>, after: Pod<'_>) -> Vec<Notice> {
    let mut fields = Vec::new();
    if before.agent() != after.agent() {
        fields.push(format!("metadata.labels.{AGENT_LABEL}"));
    }
    let is_agents = before.agent().is_some();
    let annotations = NETWORK_ANNOTATIONS
        .into_iter()
        .chain([CAPTURE_ANNOTATION])
        .filter(|_| is_agents)
        .chain([STAMP_ANNOTATION]);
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
    fields.into_iter().map(notice).chain(before_capture(before, after)).collect()
}

/// The kubelet starts an ephemeral container without waiting for init containers, and so for the capture rules.
fn before_capture(before: Pod<'_>, after: Pod<'_>) -> Option<Notice> {
    let is_capture = |container: &&Value| container["name"] == CAPTURE_CONTAINER;
    items(&before.spec()[INIT]).find(is_capture).and(before.agent())?;
    let status = items(&before.json["status"]["initContainerStatuses"]).find(is_capture);
    let is_captured = status.is_some_and(|status| status["state"]["terminated"]["exitCode"] == 0);
    let [had, has] = [before, after].map(|pod| items(&pod.spec()[EPHEMERAL]).len());
    (has > had && !is_captured).then(|| {
        Reason::Unconfined.reject(
            format!("spec.{EPHEMERAL}[{had}]"),
            format!("would run uncaptured, since {CAPTURE_CONTAINER} has not succeeded yet"),
        )
    })
}
