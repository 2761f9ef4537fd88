//! What the operator needs to know of a pod.

use std::collections::BTreeMap;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use remit_core::pod::{AGENT_LABEL, FINDINGS_ANNOTATION, SIDECAR_CONTAINER, STAMP_ANNOTATION};
use remit_core::stamp::{PodFacts, Stamp};
use uuid::Uuid;

use crate::rotation::InForce;

/// Selects the pods that have not finished.
pub(crate) const RUNNING: &str = "status.phase!=Succeeded,status.phase!=Failed";

#[derive(Debug, PartialEq)]
pub(crate) struct RunningPod {
    pub(crate) uid: Uuid,
    pub(crate) created: Timestamp,
    pub(crate) sidecar_runs: bool,
    pub(crate) service_account: String,
    pub(crate) images: BTreeMap<String, String>,
    pub(crate) labelled: bool,
    /// Whether only Monitor mode let it in.
    pub(crate) has_findings: bool,
    /// Whether it came before the CNI plugin, and can be replaced.
    pub(crate) is_uncaptured: bool,
    /// The webhook's verdict on this very pod, or why it has none.
    pub(crate) stamp: Result<Stamp, String>,
}

impl RunningPod {
    pub(crate) fn read(pod: &Pod, keys: &InForce) -> Self {
        let spec = pod.spec.as_ref();
        let containers = spec
            .into_iter()
            .flat_map(|spec| spec.init_containers.iter().flatten().chain(&spec.containers));
        let created = pod
            .creation_timestamp()
            .and_then(|time| Timestamp::from_second(time.0.as_second()).ok());
        let facts = PodFacts {
            namespace: pod.metadata.namespace.as_deref().unwrap_or_default(),
            service_account: spec
                .and_then(|spec| spec.service_account_name.as_deref())
                .unwrap_or("default"),
            images: containers
                .map(|c| (c.name.clone(), c.image.clone().unwrap_or_default()))
                .collect(),
            created: created.unwrap_or_default(),
        };
        let stamp =
            pod.annotations().get(STAMP_ANNOTATION).ok_or("it has no stamp".to_owned()).and_then(
                |signed| {
                    let stamp: Stamp = keys
                        .stamp_keys_at(facts.created)
                        .verify(signed)
                        .map_err(|error| format!("its stamp is bad: {error}"))?;
                    stamp.covers(&facts)?;
                    Ok(stamp)
                },
            );
        let labelled = pod.labels().contains_key(AGENT_LABEL);
        let mut statuses =
            pod.status.iter().flat_map(|status| status.init_container_statuses.iter().flatten());
        let sidecar = statuses
            .find(|status| status.name == SIDECAR_CONTAINER)
            .and_then(|status| status.state.as_ref());
        Self {
            uid: pod.uid().and_then(|uid| uid.parse().ok()).unwrap_or_default(),
            created: facts.created,
            sidecar_runs: sidecar.is_some_and(|state| state.running.is_some()),
            service_account: facts.service_account.to_owned(),
            images: facts.images,
            labelled,
            has_findings: pod.annotations().contains_key(FINDINGS_ANNOTATION),
            is_uncaptured: crate::controllers::uncaptured::is_replaceable(pod),
            stamp,
        }
    }
}
