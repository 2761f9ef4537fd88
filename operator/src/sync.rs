//! Keeps the authority supplied with bundles. Each exchange is also the heartbeat that lets it renew leases.

use std::time::Duration;

use anyhow::Context as _;
use kube::api::ListParams;
use kube::{Api, Client};
use remit_core::messages::{LoginKeys, Sync, Synced, TokenIssuer};
use remit_core::registry::Kills;
use remit_crds::kinds::Governor;
use remit_crds::{Key, Kind};
use remit_transport::backoff::Backoff;
use remit_transport::exchange;
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use crate::context::Context;

const HEARTBEAT: Duration = Duration::from_secs(2);
/// After a change, when sidecars will have taken it up.
const FOLLOW_UP: Duration = Duration::from_millis(200);
const PROBE_EVERY: Duration = Duration::from_secs(5);
/// With the API server silent for longer, the operator may have missed a change, and stops vouching for its bundles.
const API_SILENCE: Duration = Duration::from_secs(15);
/// For the authority to find the sidecars that ended without a word.
const PODS_EVERY: Duration = Duration::from_secs(30);
const ISSUER_EVERY: Duration = Duration::from_secs(60);

pub(crate) async fn run(context: &Context) {
    let (heard, issuer) = (watch::Sender::new(Instant::now()), watch::Sender::new(None));
    let probing = async {
        let governors = Api::<Governor>::all(context.client.clone());
        loop {
            sleep(PROBE_EVERY).await;
            if let Ok(Ok(_)) =
                timeout(PROBE_EVERY, governors.list_metadata(&ListParams::default())).await
            {
                heard.send_replace(Instant::now());
            }
        }
    };
    let fetching = async {
        let mut backoff =
            Backoff::new("cannot read the cluster's token keys, which `remit audit export` needs");
        loop {
            match token_issuer(&context.client).await {
                Ok(found) => {
                    issuer.send_replace(Some(found));
                    sleep(ISSUER_EVERY).await;
                }
                Err(error) => backoff.wait(&error).await,
            }
        }
    };
    let logins = watch::Sender::default();
    tokio::join!(
        probing,
        fetching,
        crate::logins::follow(context, &logins),
        publish(context, heard.subscribe(), issuer.subscribe(), logins.subscribe())
    );
}

async fn publish(
    context: &Context,
    heard: watch::Receiver<Instant>,
    issuer: watch::Receiver<Option<TokenIssuer>>,
    logins: watch::Receiver<Vec<LoginKeys>>,
) {
    let mut backoff = Backoff::new("cannot sync with the authority");
    let mut since: Option<Uuid> = None;
    let mut pods_due = Instant::now();
    loop {
        let pods = (Instant::now() >= pods_due).then(|| {
            pods_due = Instant::now() + PODS_EVERY;
            context.pods.all().iter().filter(|pod| pod.stamp.is_ok()).map(|pod| pod.uid).collect()
        });
        let list_sidecars = context.cache.read().all(Kind::KillSwitch).next().is_some();
        let governor = context.cache.read().governor().clone();
        let sync = Sync {
            origin: governor.origin(&context.config.namespace),
            since,
            lease_seconds: governor.lease().to_std().as_secs(),
            key_rotation_seconds: Some(governor.key_rotation().to_std().as_secs()),
            atn: governor.atn.unwrap_or_default(),
            federation: governor.federation,
            list_sidecars,
            agents: context.bundles.take_unsent(since.is_none()),
            kills: kills(context),
            pods,
            issuer: issuer.borrow().clone(),
            logins: logins.borrow().clone(),
        };
        let in_touch = heard.borrow().elapsed() < API_SILENCE;
        let synced = if in_touch {
            send(context, &sync).await
        } else {
            Err(anyhow::anyhow!("the API server is silent"))
        };
        report(context, synced.as_ref().err().map(|error| error.root_cause().to_string()));
        match synced {
            Ok(Synced { state, trust, notices, usage, sidecars }) => {
                if since.replace(state).is_none() {
                    crate::evidence::restate(context);
                }
                context.usage.update(usage).into_iter().for_each(|agent| context.queue.add(agent));
                context
                    .trust
                    .update(trust, notices)
                    .into_iter()
                    .for_each(|agent| context.queue.add(agent));
                backoff.reset();
                context
                    .bundles
                    .take_counts(sidecars)
                    .into_iter()
                    .for_each(|agent| context.sidecars_changed(agent));
                let pause = if sync.agents.is_empty() { HEARTBEAT } else { FOLLOW_UP };
                timeout(pause, context.bundles.changed.notified()).await.ok();
            }
            Err(error) => {
                since = None;
                backoff.wait(&error).await;
            }
        }
    }
}

fn kills(context: &Context) -> Kills {
    let mut kills = Kills { agents: context.bundles.killed(), ..Kills::default() };
    let snapshot = context.cache.read();
    let switches = snapshot.all(Kind::KillSwitch).filter_map(|switch| switch.kill_switch());
    for switch in switches.filter(|switch| switch.holds()) {
        kills.all |= switch.target.all.is_some();
        kills.principals.extend(switch.target.principal.clone());
    }
    kills
}

async fn send(context: &Context, sync: &Sync) -> anyhow::Result<Synced> {
    let url = context.authority_url("/v1/sync");
    exchange::json(context.own.client().post(url), sync).await
}

fn report(context: &Context, fault: Option<String>) {
    context.metrics.in_sync.set(fault.is_none().into());
    let mut out_of_sync = context.out_of_sync.lock();
    if *out_of_sync != fault {
        *out_of_sync = fault;
        context.queue.add(Key::governor());
    }
}

async fn token_issuer(client: &Client) -> anyhow::Result<TokenIssuer> {
    let get = async |path| {
        anyhow::Ok(client.request::<Value>(http::Request::get(path).body(Vec::new())?).await?)
    };
    let discovery = get("/.well-known/openid-configuration").await?;
    let url = discovery
        .get("issuer")
        .and_then(Value::as_str)
        .context("the API server names no issuer")?;
    Ok(TokenIssuer { url: url.to_owned(), keys: get("/openid/v1/jwks").await? })
}
