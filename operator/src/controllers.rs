//! Turns changes into work, and runs one controller for each kind.

mod agent;
mod agent_namespace;
mod agent_policy;
mod authority;
mod egress;
mod exemption;
mod governor;
mod kill_notices;
mod kill_switch;
pub(crate) mod spire;
pub(crate) mod uncaptured;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{join_all, select_all};
use k8s_openapi::api::core::v1::{Namespace, Pod};
use kube::runtime::watcher;
use kube::{Api, ResourceExt};
use remit_core::pod::bundle_config_map;
use remit_crds::{Change, Key, Kind, pod_security};

pub(crate) use self::agent::attested_build;
use crate::context::{Context, NamespaceState};
use crate::mirror::Place;
use crate::pods::{RUNNING, RunningPod};
use crate::queue::{Schedule, Schedules};
use crate::{approvals, sync};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(30);

/// Never returns, unless a controller does.
pub(crate) async fn run(context: Arc<Context>, schedules: Schedules) {
    let context = &*context;
    // Before anything is resolved, so that no bundle is signed under the defaults first.
    if let Err(error) = governor::apply_from_chart(context).await {
        tracing::warn!(%error, "the Governor will be applied later");
    }
    let working = async {
        tokio::join!(context.cache.filled(), context.pods.filled(), context.namespaces.filled());
        join_all(
            [&context.config_maps, &context.secrets, &context.deployments]
                .map(|owned| owned.live.filled()),
        )
        .await;
        let mut changes = context.cache.changes();
        let snapshot = context.cache.read().clone();
        let everything = Kind::ALL
            .into_iter()
            .flat_map(|kind| snapshot.all(kind))
            .map(|object| object.key.clone());
        // A deleted Agent may still have pods, and a kill that the authority must go on hearing of.
        let pods = context.pods.all();
        let stamps = pods.iter().flat_map(|pod| &pod.stamp);
        let running = stamps.map(|stamp| Key::agent(&stamp.namespace, &stamp.agent));
        let deleted = running.filter(|agent| snapshot.get(agent).is_none());
        everything.chain(deleted).chain([Key::governor()]).for_each(|key| touch(context, key));
        drop(snapshot);
        let dispatching = async {
            while let Some(change) = changes.recv().await {
                dispatch(context, &change);
            }
        };
        let controllers =
            select_all(schedules.into_iter().map(|schedule| Box::pin(control(context, schedule))));
        tokio::select! { () = dispatching => {}, () = kill_notices::announce(context) => {}, () = sync::run(context) => {}, () = approvals::run(context) => {}, _ = controllers => {} }
    };
    tokio::select! { () = context.cache.clone().run() => {}, () = watch_builtin_kinds(context) => {}, () = working => {} }
}

fn dispatch(context: &Context, change: &Change) {
    if change.is_material() {
        crate::evidence::changed(context, change);
    }
    for object in change.before.iter().chain(&change.after) {
        if !change.is_material() {
            return context.queue.add(object.key.clone());
        }
        let affected = context.cache.read().affected_by(object);
        affected.into_iter().for_each(|key| touch(context, key));
        if object.key.kind == Kind::KillSwitch {
            // It may stop registered agents, which have no bundle to change.
            context.bundles.changed.notify_one();
        }
        if object.key.kind == Kind::AgentNamespace {
            // The Governor's controller keeps the webhook configurations, which name every governed namespace.
            context.queue.add(Key::governor());
        }
    }
}

/// Signs an Agent's bundle at once, ahead of whatever writes are queued.
fn touch(context: &Context, key: Key) {
    if key.kind == Kind::Agent {
        // Its controller meets the same error, and reports it.
        context.bundles.refresh(context, &key).ok();
    }
    context.queue.add(key);
}

async fn control(context: &Context, mut schedule: Schedule) {
    let mut retries = HashMap::new();
    while let Some(key) = schedule.next().await {
        let reconciled = match key.kind {
            Kind::Governor => governor::reconcile(context, &key).await,
            Kind::AgentNamespace => agent_namespace::reconcile(context, &key).await,
            Kind::Agent => agent::reconcile(context, &key).await,
            Kind::AgentPolicy => agent_policy::reconcile(context, &key).await,
            Kind::KillSwitch => kill_switch::reconcile(context, &key).await,
            Kind::Exemption => exemption::reconcile(context, &key).await,
        };
        if key == Key::governor() {
            context.started.store(true, Ordering::Relaxed);
        }
        let result = if reconciled.is_ok() { "ok" } else { "error" };
        context.metrics.reconciles.with_label_values(&[&key.kind.to_string(), result]).inc();
        let last_wait = retries.remove(&key);
        if let Err(error) = reconciled {
            tracing::warn!(namespace = key.namespace, object = %key, error = format!("{error:#}"), "cannot reconcile");
            let wait = last_wait.map_or(FIRST_RETRY, |last: Duration| LAST_RETRY.min(last * 2));
            retries.insert(key.clone(), wait);
            context.queue.add_after(key, wait);
        }
    }
}

/// Asks for the reconciliation of whichever Remit object each of these belongs to.
async fn watch_builtin_kinds(context: &Context) {
    let Context { client, queue, .. } = context;
    let agent_by = |prefix: String| {
        move |(namespace, name): &Place| {
            name.strip_prefix(&prefix)
                .into_iter()
                .for_each(|agent| queue.add(Key::agent(namespace, agent)));
        }
    };
    let pods = context.pods.follow(
        Api::<Pod>::all(client.clone()),
        watcher::Config::default().fields(RUNNING),
        |pod| RunningPod::read(&pod, &context.keys.in_force()),
        |(namespace, _), pod| {
            queue.add(Key::namespace(namespace));
            pod.stamp
                .iter()
                .for_each(|stamp| context.sidecars_changed(Key::agent(namespace, &stamp.agent)));
        },
    );
    let namespaces = context.namespaces.follow(
        Api::<Namespace>::all(client.clone()),
        watcher::Config::default(),
        |namespace| NamespaceState {
            deleting: namespace.metadata.deletion_timestamp.is_some(),
            pod_security: pod_security::strict_level(namespace.labels()).map(str::to_owned),
        },
        |(_, name), _| {
            queue.add(Key::namespace(name));
            context
                .cache
                .read()
                .within(Kind::Agent, name)
                .for_each(|agent| queue.add(agent.key.clone()));
        },
    );
    let installation = [
        &context.secrets,
        &context.claims,
        &context.deployments,
        &context.mutating,
        &context.validating,
    ];
    tokio::join!(
        pods,
        namespaces,
        spire::follow(context),
        context.config_maps.follow(agent_by(bundle_config_map(""))),
        context.network_policies.follow(agent_by(egress::policy_name(""))),
        context.service_accounts.follow(|(namespace, _)| queue.add(Key::namespace(namespace))),
        join_all(installation.map(|owned| owned.follow(|_| queue.add(Key::governor())))),
    );
}
