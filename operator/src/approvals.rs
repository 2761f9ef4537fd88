//! Mirrors the authority's holds as Approvals, announces them, and carries decisions back.

mod notices;

use std::collections::HashSet;
use std::time::Duration;

use futures::{StreamExt, stream};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::api::{Patch, PatchParams};
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, ResourceExt};
use remit_core::approval::{Hold, HoldState, Phase};
use remit_crds::kinds::{Approval, ApprovalRequest, ApprovalSpec, ApprovalStatus, Observed};
use remit_transport::backoff::Backoff;
use remit_transport::exchange::{self, Refused};
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::context::Context;

const LOOK_EVERY: Duration = Duration::from_secs(1);
const AT_ONCE: usize = 8;

struct Desk<'a> {
    context: &'a Context,
    approvals: Store<Approval>,
    holds: watch::Sender<Vec<HoldState>>,
}

pub(crate) async fn run(context: &Context) {
    let ((approvals, writer), changed) = (reflector::store(), Notify::new());
    let events = watcher(Api::<Approval>::all(context.client.clone()), watcher::Config::default())
        .default_backoff()
        .reflect(writer);
    let watching = events.for_each(|event| {
        match event {
            Ok(_) => changed.notify_one(),
            Err(error) => {
                tracing::warn!(%error, "the watch of Approvals failed and will be tried again")
            }
        }
        std::future::ready(())
    });
    let desk = Desk { context, approvals, holds: watch::Sender::default() };
    let mirroring = async {
        desk.approvals.wait_until_ready().await.ok();
        let mut backoff = Backoff::new("cannot list the authority's holds");
        loop {
            match desk.get::<Vec<HoldState>>("").await {
                Ok(states) => {
                    backoff.reset();
                    context.metrics.count_holds(&desk.holds.borrow(), &states);
                    desk.mirror_all(&states).await;
                    desk.holds.send_replace(states);
                    timeout(LOOK_EVERY, changed.notified()).await.ok();
                }
                Err(error) => backoff.wait(&error).await,
            }
        }
    };
    // Apart from the mirror, so that a slow target holds up no decision.
    tokio::join!(watching, mirroring, notices::announce_all(&desk));
}

fn warn(hold: impl std::fmt::Display, result: anyhow::Result<()>) {
    if let Err(error) = result {
        tracing::warn!(%hold, error = format!("{error:#}"), "cannot reconcile an Approval");
    }
}

impl Desk<'_> {
    async fn mirror_all(&self, holds: &[HoldState]) {
        let kept: HashSet<String> = holds.iter().map(|hold| hold.id.to_string()).collect();
        for old in self
            .approvals
            .state()
            .into_iter()
            .filter(|approval| !kept.contains(&approval.name_any()))
        {
            let deleted = self
                .api(&old.namespace().unwrap_or_default())
                .delete(&old.name_any(), &Default::default())
                .await;
            warn(old.name_any(), tolerating(404, deleted));
        }
        stream::iter(holds.to_vec())
            .for_each_concurrent(
                AT_ONCE,
                |hold| async move { warn(hold.id, self.mirror(&hold).await) },
            )
            .await;
    }

    /// Takes one step towards an Approval that agrees with its hold. The watch then brings the next.
    async fn mirror(&self, hold: &HoldState) -> anyhow::Result<()> {
        let (name, namespace) = (hold.id.to_string(), &hold.agent.namespace);
        let Some(approval) = self.approvals.get(&ObjectRef::new(&name).within(namespace)) else {
            if hold.phase != Phase::Pending || !self.context.can_write_in(namespace) {
                return Ok(());
            }
            let approval = approval_of(self.get(&format!("/{name}")).await?);
            return tolerating(
                409,
                self.api(namespace).create(&Default::default(), &approval).await,
            );
        };
        if let (Phase::Pending, Some(ruling)) = (hold.phase, &approval.spec.decision) {
            let relayed = exchange::json::<HoldState>(
                self.request(reqwest::Method::POST, &format!("/{name}/ruling")),
                ruling,
            )
            .await;
            // It timed out or was decided another way meanwhile, which its status will show.
            let too_late = |error: &anyhow::Error| {
                error.downcast_ref::<Refused>().is_some_and(|refused| refused.status == 409)
            };
            return relayed
                .map(drop)
                .or_else(|error| if too_late(&error) { Ok(()) } else { Err(error) });
        }
        let status = status_of(hold, &approval);
        if approval.status.as_ref() == Some(&status) {
            return Ok(());
        }
        tolerating(
            404,
            self.api(namespace)
                .patch_status(
                    &name,
                    &PatchParams::default(),
                    &Patch::Merge(json!({"status": status})),
                )
                .await,
        )
    }

    fn api(&self, namespace: &str) -> Api<Approval> {
        Api::namespaced(self.context.client.clone(), namespace)
    }

    fn request(&self, method: reqwest::Method, path: &str) -> reqwest::RequestBuilder {
        self.context
            .own
            .client()
            .request(method, self.context.authority_url(&format!("/v1/holds{path}")))
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        Ok(serde_json::from_slice(
            &exchange::send(self.request(reqwest::Method::GET, path)).await?,
        )?)
    }
}

/// The cache may be a moment behind what the last round did.
fn tolerating<T>(code: u16, result: kube::Result<T>) -> anyhow::Result<()> {
    match result {
        Err(kube::Error::Api(status)) if status.code == code => Ok(()),
        result => Ok(result.map(drop)?),
    }
}

fn approval_of(hold: Hold) -> Approval {
    let (name, namespace) = (hold.state.id.to_string(), hold.state.agent.namespace.clone());
    let mut approval =
        Approval::new(&name, ApprovalSpec { request: ApprovalRequest::from(hold), decision: None });
    approval.metadata.namespace = Some(namespace);
    approval
}

fn status_of(hold: &HoldState, approval: &Approval) -> ApprovalStatus {
    let generation = approval.metadata.generation;
    let ready = Condition {
        type_: "Ready".into(),
        status: "True".into(),
        reason: format!("{:?}", hold.phase),
        message: "It shows the hold as the authority has it.".into(),
        observed_generation: generation,
        last_transition_time: approval.creation_timestamp().unwrap_or(Time(Default::default())),
    };
    let observed = Observed { observed_generation: generation, conditions: vec![ready] };
    ApprovalStatus {
        observed,
        phase: Some(hold.phase),
        decided_by: hold.ruling.as_ref().and_then(|ruling| ruling.by.clone()),
    }
}
