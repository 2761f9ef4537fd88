//! Pods whose network was made before the CNI plugin reached their node, as happens on every new node.
//!
//! They never start, since the kubelet restarts their containers but keeps that network. Only a new pod gets another.

use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, Preconditions};
use kube::{Api, ResourceExt};
use remit_core::pod::{CAPTURE_ANNOTATION, CAPTURE_CONTAINER};

use crate::context::Context;
use crate::owned::failure;

/// The kubelet's back-off then paces replacements on a node that never gets the plugin.
const RESTARTS: i32 = 2;

/// Whether the pod is stuck that way, and has a controller that would make another.
pub(crate) fn is_replaceable(pod: &Pod) -> bool {
    let mut checks =
        pod.status.iter().flat_map(|status| status.init_container_statuses.iter().flatten());
    pod.annotations().contains_key(CAPTURE_ANNOTATION)
        && pod.metadata.deletion_timestamp.is_none()
        && pod.owner_references().iter().any(|owner| owner.controller == Some(true))
        && checks.any(|check| {
            let state = check.state.as_ref();
            let failed = state
                .and_then(|state| state.terminated.as_ref())
                .is_some_and(|end| end.exit_code != 0);
            let backs_off = state.and_then(|state| state.waiting.as_ref()?.reason.as_deref())
                == Some("CrashLoopBackOff");
            check.name == CAPTURE_CONTAINER
                && check.restart_count >= RESTARTS
                && (failed || backs_off)
        })
}

pub(super) async fn replace(context: &Context, namespace: &str) -> anyhow::Result<()> {
    // Only then does the chart let the operator delete pods.
    if !context.cache.read().governor().captures_by_cni() {
        return Ok(());
    }
    for (name, pod) in context.pods.within(namespace) {
        if !pod.is_uncaptured || pod.stamp.is_err() {
            continue;
        }
        let preconditions =
            Preconditions { uid: Some(pod.uid.to_string()), resource_version: None };
        let this_one = DeleteParams::default().preconditions(preconditions);
        context.metrics.writes.inc();
        match Api::<Pod>::namespaced(context.client.clone(), namespace)
            .delete(&name, &this_one)
            .await
        {
            Ok(_) => tracing::warn!(
                namespace,
                pod = name,
                "deleted a pod that came before the CNI plugin"
            ),
            Err(kube::Error::Api(refusal)) if refusal.is_conflict() || refusal.is_not_found() => {}
            Err(error) => return Err(failure("delete the uncaptured", "Pod", &name, error)),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_controllers_pod_whose_check_keeps_failing_is_replaced() {
        let check = |restarts: i32, state| {
            let check = json!({"name": CAPTURE_CONTAINER, "image": "", "imageID": "", "ready": false, "restartCount": restarts, "state": state});
            json!({"status": {"initContainerStatuses": [check]}})
        };
        let owner = json!({"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": "r", "uid": "u", "controller": true});
        for (change, expected) in [
            (json!({}), true),
            (check(3, json!({"waiting": {"reason": "CrashLoopBackOff"}})), true),
            (check(1, json!({"terminated": {"exitCode": 2}})), false),
            (check(2, json!({"terminated": {"exitCode": 0}})), false),
            (check(2, json!({"waiting": {"reason": "PodInitializing"}})), false),
            (json!({"metadata": {"ownerReferences": null}}), false),
            (json!({"metadata": {"annotations": null}}), false),
        ] {
            let mut pod = check(2, json!({"terminated": {"exitCode": 2}}));
            pod["metadata"] =
                json!({"annotations": {CAPTURE_ANNOTATION: ""}, "ownerReferences": [owner]});
            json_patch::merge(&mut pod, &change);
            assert_eq!(is_replaceable(&serde_json::from_value(pod).unwrap()), expected, "{change}");
        }
    }
}
