//! Asks the cluster for all that the checks need. It changes nothing, and keeps no Secret's value.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Context;
use futures::{StreamExt, stream};
use http::Request;
use kube::Client;
use remit_core::pod::AGENT_LABEL;
use remit_crds::{API_VERSION, Snapshot, is_name};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::agents::{SecretName, needed_credentials};
use crate::authority::Authority;
use crate::cluster::said;

/// Longer than the API server waits for the webhook.
const PATIENCE: Duration = Duration::from_secs(20);
const SECRETS_AT_ONCE: usize = 8;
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
        let needed = objects.iter().flat_map(needed_credentials).map(|need| need.secret);
        let secrets = stream::iter(needed.collect::<BTreeSet<_>>())
            .map(async |secret| (secret.clone(), keys_of(client, secret).await))
            .buffer_unordered(SECRETS_AT_ONCE);
        let answer = answer.context("it did not answer in time").flatten();
        Ok(Self {
            workloads: deployments.map(|found| [found, daemons.unwrap_or_default()].concat()),
            storage_classes: classes,
            authority: answer.map(drop).map_err(|error| error.to_string()),
            secrets: secrets.collect().await,
            home,
            namespace,
            objects,
            own_pods,
            claim,
            admission,
            agent_pods,
        })
    }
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
