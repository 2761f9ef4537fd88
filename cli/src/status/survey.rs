//! Asks the cluster for all that the checks need. It changes nothing, and keeps no Secret's value.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Context;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use futures::{StreamExt, TryStreamExt, stream};
use http::Request;
use kube::Client;
use remit_core::bundle::Bundle;
use remit_core::pod::{AGENT_LABEL, BUNDLE_FILE, bundle_config_map};
use remit_crds::{API_VERSION, Key, Kind, Object, Snapshot, is_name};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::agents::{Need, SecretName, needed_credentials, needs_of};
use crate::authority::Authority;
use crate::cluster::said;

/// Longer than the API server waits for the webhook.
const PATIENCE: Duration = Duration::from_secs(20);
const READS_AT_ONCE: usize = 8;
const OWN: &str = "labelSelector=app.kubernetes.io/name%3Dremit";

/// Why the cluster did not give something. The code is HTTP's, or 0 without an answer.
#[derive(Clone, Debug)]
pub(super) struct Failure {
    pub(super) code: u16,
    pub(super) message: String,
}

pub(super) type Fact<T> = Result<T, Failure>;

pub(super) struct Survey {
    /// Remit's own namespace.
    pub(super) home: String,
    /// The only one whose agents are checked.
    pub(super) namespace: Option<String>,
    pub(super) objects: Fact<Snapshot>,
    /// Why `objects` holds only the namespace's own, if it does.
    pub(super) withheld: Option<Failure>,
    pub(super) needs: Fact<Vec<Need>>,
    /// Remit's Deployments, and its DaemonSet if it has one.
    pub(super) workloads: Fact<Vec<Value>>,
    pub(super) own_pods: Fact<Vec<Value>>,
    pub(super) claim: Fact<Value>,
    pub(super) storage_classes: Fact<Vec<Value>>,
    /// What became of a dry run that the webhook must reject.
    pub(super) admission: Fact<Value>,
    pub(super) authority: Result<(), String>,
    pub(super) agent_pods: Fact<Vec<Value>>,
    /// The keys that have a value.
    pub(super) secrets: BTreeMap<SecretName, Fact<BTreeSet<String>>>,
}

impl Survey {
    pub(super) async fn take(
        authority: &Authority,
        namespace: Option<String>,
    ) -> anyhow::Result<Self> {
        let (client, home) = (&authority.client, authority.remit.clone());
        let version = get(client, "/version".into()).await;
        version
            .map_err(|failure| anyhow::Error::msg(failure.message))
            .context("cannot reach the cluster")?;
        let within =
            namespace.as_ref().map(|name| format!("/namespaces/{name}")).unwrap_or_default();
        let (
            objects,
            deployments,
            daemons,
            own_pods,
            claim,
            classes,
            admission,
            answer,
            agent_pods,
        ) = tokio::join!(
            patiently(Snapshot::load_within(client, namespace.as_deref())),
            list(client, format!("/apis/apps/v1/namespaces/{home}/deployments?{OWN}")),
            list(client, format!("/apis/apps/v1/namespaces/{home}/daemonsets?{OWN}")),
            list(client, format!("/api/v1/namespaces/{home}/pods?{OWN}")),
            get(
                client,
                format!("/api/v1/namespaces/{home}/persistentvolumeclaims/remit-authority")
            ),
            list(client, "/apis/storage.k8s.io/v1/storageclasses".into()),
            try_admission(client, namespace.as_deref().unwrap_or(&home)),
            timeout(PATIENCE, authority.json::<Value>("log/checkpoint", ())),
            list(client, format!("/api/v1{within}/pods?labelSelector={AGENT_LABEL}")),
        );
        let (objects, withheld) = match objects {
            Err(refused) if refused.code == 403 && namespace.is_some() => {
                (teams_objects(client, &within).await, Some(refused))
            }
            objects => (objects, None),
        };
        let needs = match &objects {
            Ok(objects) if withheld.is_some() => published_needs(client, objects).await,
            objects => objects.as_ref().map(needed_credentials).map_err(Failure::clone),
        };
        let needed = needs.iter().flatten().map(|need| need.secret.clone());
        let secrets = stream::iter(needed.collect::<BTreeSet<_>>())
            .map(async |secret| (secret.clone(), keys_of(client, secret).await))
            .buffer_unordered(READS_AT_ONCE);
        let answer = answer.context("it did not answer in time").flatten();
        Ok(Self {
            workloads: deployments.map(|found| [found, daemons.unwrap_or_default()].concat()),
            storage_classes: classes,
            authority: answer.map(drop).map_err(|error| error.to_string()),
            secrets: secrets.collect().await,
            home,
            namespace,
            objects,
            withheld,
            needs,
            own_pods,
            claim,
            admission,
            agent_pods,
        })
    }
}

async fn teams_objects(client: &Client, within: &str) -> Fact<Snapshot> {
    let mut found = Vec::new();
    for kind in Kind::ALL.into_iter().filter(|kind| kind.is_namespaced()) {
        let path = format!("/apis/{API_VERSION}{within}/{}", kind.resource().plural);
        found.extend(list(client, path).await?);
    }
    Ok(found.into_iter().filter_map(|object| Object::read(object).ok()?).collect())
}

/// A team may not read the catalogue, but may read the bundles that its sidecars are given.
async fn published_needs(client: &Client, objects: &Snapshot) -> Fact<Vec<Need>> {
    let each = stream::iter(objects.all(Kind::Agent))
        .map(async |agent| {
            let bundle = published_bundle(client, &agent.key).await?;
            Ok(bundle.map(|bundle| needs_of(agent, &bundle)).unwrap_or_default())
        })
        .buffered(READS_AT_ONCE);
    each.try_concat().await
}

/// Its signature is not checked, since it only says which Secrets to look for.
async fn published_bundle(client: &Client, agent: &Key) -> Fact<Option<Bundle>> {
    let (namespace, name) = (&agent.namespace, bundle_config_map(&agent.name));
    let map = match get(client, format!("/api/v1/namespaces/{namespace}/configmaps/{name}")).await {
        // The Agent's own line says why it has none.
        Err(failure) if failure.code == 404 => return Ok(None),
        found => found?,
    };
    let payload = text(&map, &format!("/data/{BUNDLE_FILE}")).split('.').nth(1);
    let bundle = payload.and_then(|it| serde_json::from_slice(&BASE64.decode(it).ok()?).ok());
    let message = format!("this version of remit cannot read ConfigMap {namespace}/{name}");
    bundle.map(Some).ok_or(Failure { code: 0, message })
}

/// Only a call by the API server shows that it can reach the webhook, and only a rejection that the webhook is registered.
async fn try_admission(client: &Client, namespace: &str) -> Fact<Value> {
    let path = format!("/apis/{API_VERSION}/namespaces/{namespace}/agentpolicies?dryRun=All");
    let policy = json!({
        "apiVersion": API_VERSION,
        "kind": "AgentPolicy",
        "metadata": {"generateName": "remit-status-"},
        "spec": {"noSuchField": true},
    });
    let request = Request::post(path).header("content-type", "application/json");
    send(client, request.body(policy.to_string().into_bytes())).await
}

async fn keys_of(client: &Client, (namespace, name): SecretName) -> Fact<BTreeSet<String>> {
    if !is_name(&name) {
        return Err(Failure { code: 404, message: format!("{name:?} cannot be a Secret's name") });
    }
    let secret = get(client, format!("/api/v1/namespaces/{namespace}/secrets/{name}")).await?;
    let data = secret.get("data").and_then(Value::as_object).into_iter().flatten();
    Ok(data.filter(|(_, value)| *value != "").map(|(key, _)| key.clone()).collect())
}

async fn list(client: &Client, path: String) -> Fact<Vec<Value>> {
    match get(client, path).await?.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => Ok(items),
        _ => Ok(Vec::new()),
    }
}

async fn get(client: &Client, path: String) -> Fact<Value> {
    send(client, Request::get(path).body(Vec::new())).await
}

async fn send(client: &Client, request: http::Result<Request<Vec<u8>>>) -> Fact<Value> {
    patiently(async { client.request(request.map_err(kube::Error::HttpError)?).await }).await
}

async fn patiently<T>(request: impl Future<Output = kube::Result<T>>) -> Fact<T> {
    let silent = |_| Failure { code: 0, message: "the API server did not answer in time".into() };
    timeout(PATIENCE, request).await.map_err(silent)?.map_err(|error| {
        let code = if let kube::Error::Api(status) = &error { status.code } else { 0 };
        Failure { code, message: said(error).to_string() }
    })
}

/// The text at a JSON pointer, or none.
pub(super) fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

pub(super) fn items<'a>(
    value: &'a Value,
    pointer: &str,
) -> impl Iterator<Item = &'a Value> + use<'a> {
    value.pointer(pointer).and_then(Value::as_array).into_iter().flatten()
}

pub(super) fn number(value: &Value, pointer: &str) -> u64 {
    value.pointer(pointer).and_then(Value::as_u64).unwrap_or_default()
}
