//! What the page may ask for. Each request goes to the API server as the user, so RBAC and admission judge it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use axum::extract::{DefaultBodyLimit, Path, Query, Request, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use kube::api::{ApiResource, DynamicObject, ListParams, Patch, PatchParams};
use kube::{Api, ResourceExt};
use remit_core::approval::Ruling;
use remit_core::pattern::visible;
use remit_crds::Kind;
use remit_crds::kinds::Approval;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use uuid::Uuid;

use super::decisions;
use crate::authority::{Authority, Scope, TOKEN_LIFE};
use crate::cluster::{namespace_name, said};
use crate::{kill, usage};

const MAX_BODY: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Console {
    public: Authority,
    auditor: Mutex<Option<(Authority, Instant)>>,
    /// The one namespace that is shown, if it is not all.
    namespace: Option<String>,
    pub(super) user: String,
}

pub(super) type Shared = State<Arc<Console>>;
pub(super) type Answer = Result<Shown, Failure>;

/// JSON in which no character is hidden or reorders its neighbours, since agents wrote some of it.
pub(super) struct Shown(pub(super) Value);

/// The page shows its words in place of what it asked for.
pub(super) struct Failure(anyhow::Error);

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (StatusCode::BAD_GATEWAY, visible(&format!("{:#}", self.0))).into_response()
    }
}

impl IntoResponse for Shown {
    fn into_response(mut self) -> Response {
        let mut waiting = vec![&mut self.0];
        while let Some(value) = waiting.pop() {
            match value {
                Value::String(text) => *text = visible(text),
                Value::Array(items) => waiting.extend(items),
                Value::Object(fields) => waiting.extend(fields.values_mut()),
                _ => {}
            }
        }
        Json(self.0).into_response()
    }
}

impl Console {
    pub(super) async fn open(
        public: Authority,
        namespace: Option<String>,
        needs_all: bool,
    ) -> anyhow::Result<Self> {
        let user = kill::whoami(public.client.clone()).await?;
        let mut console = Self { public, auditor: Mutex::default(), namespace, user };
        let one = ListParams::default().limit(1);
        match console.api(&Kind::Agent.resource(), true).list(&one).await {
            Err(kube::Error::Api(status)) if status.code == 403 && !needs_all => {
                let current = console.public.client.default_namespace();
                console.namespace.get_or_insert_with(|| current.to_owned());
            }
            listed => {
                drop(listed.map_err(said).context("cannot list Agents; is Remit installed?")?)
            }
        }
        Ok(console)
    }

    fn api(&self, resource: &ApiResource, is_namespaced: bool) -> Api<DynamicObject> {
        let client = self.public.client.clone();
        match self.namespace.as_ref().filter(|_| is_namespaced) {
            Some(namespace) => Api::namespaced_with(client, namespace, resource),
            None => Api::all_with(client, resource),
        }
    }

    pub(super) async fn auditor(&self) -> anyhow::Result<Authority> {
        let mut held = self.auditor.lock().await;
        if let Some((auditor, _)) = held.as_ref().filter(|(_, at)| at.elapsed() < TOKEN_LIFE / 2) {
            return Ok(auditor.clone());
        }
        let scope = self.namespace.as_deref().map_or(Ok(Scope::ALL), Scope::of)?;
        let auditor = self.public.clone().auditing(&scope).await?;
        *held = Some((auditor.clone(), Instant::now()));
        Ok(auditor)
    }
}

pub(super) fn routes(console: Console) -> Router {
    Router::new()
        .route("/session", get(session))
        .route("/objects/{kind}", get(objects))
        .route("/usage", get(balances))
        .route("/timeline", get(timeline))
        .route("/decisions", get(decisions::find))
        .route("/decide", post(decide))
        .route("/kill", post(engage))
        .route("/revive", post(lift))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(middleware::from_fn(in_time))
        .with_state(Arc::new(console))
}

async fn in_time(request: Request, next: Next) -> Response {
    let late = |_| (StatusCode::GATEWAY_TIMEOUT, "the cluster does not answer").into_response();
    tokio::time::timeout(PATIENCE, next.run(request)).await.unwrap_or_else(late)
}

async fn session(State(console): Shared) -> Shown {
    Shown(json!({"user": console.user, "namespace": console.namespace}))
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Listed {
    Agents,
    Namespaces,
    Kills,
    Approvals,
}

async fn objects(State(console): Shared, Path(kind): Path<Listed>) -> Answer {
    let api = match kind {
        Listed::Agents => console.api(&Kind::Agent.resource(), true),
        Listed::Namespaces => console.api(&Kind::AgentNamespace.resource(), false),
        Listed::Kills => console.api(&Kind::KillSwitch.resource(), false),
        Listed::Approvals => console.api(&ApiResource::erase::<Approval>(&()), true),
    };
    let listed = api.list(&ListParams::default()).await.map_err(said)?;
    let shown = |DynamicObject { metadata, mut data, .. }| {
        let [spec, status] = ["spec", "status"].map(|part| data.get_mut(part).map(Value::take));
        json!({
            "namespace": metadata.namespace,
            "name": metadata.name,
            "created": metadata.creation_timestamp,
            "generation": metadata.generation,
            "spec": spec.unwrap_or(json!({})),
            "status": status.unwrap_or(json!({})),
        })
    };
    Ok(Shown(listed.into_iter().map(shown).collect()))
}

async fn balances(State(console): Shared) -> Answer {
    let (balances, purses) = usage::read(&console.auditor().await?).await?;
    Ok(Shown(usage::all_to_json(&balances, &purses).into()))
}

#[derive(Deserialize)]
struct Account {
    owner: String,
}

async fn timeline(State(console): Shared, Query(Account { owner }): Query<Account>) -> Answer {
    Ok(Shown(console.auditor().await?.json("usage/timeline", json!({"owner": owner})).await?))
}

#[derive(Deserialize)]
struct Decided {
    namespace: String,
    id: Uuid,
    decision: Ruling,
}

async fn decide(State(console): Shared, Json(decided): Json<Decided>) -> Answer {
    let namespace = namespace_name(&decided.namespace).map_err(anyhow::Error::msg)?;
    let api = Api::<Approval>::namespaced(console.public.client.clone(), &namespace);
    let patch = Patch::Merge(json!({"spec": {"decision": decided.decision}}));
    api.patch(&decided.id.to_string(), &PatchParams::default(), &patch).await.map_err(said)?;
    Ok(Shown(json!({})))
}

/// A target as `remit kill` takes it.
#[derive(Deserialize)]
struct Aimed {
    target: String,
    #[serde(default)]
    reason: String,
}

async fn engage(State(console): Shared, Json(Aimed { target, reason }): Json<Aimed>) -> Answer {
    let target = target.parse::<kill::Target>().map_err(anyhow::Error::msg)?;
    let switch = kill::engage(&console.public.client, target, reason).await?;
    Ok(Shown(json!({"killSwitch": switch.name_any()})))
}

async fn lift(State(console): Shared, Json(aimed): Json<Aimed>) -> Answer {
    let target = aimed.target.parse::<kill::Target>().map_err(anyhow::Error::msg)?;
    Ok(Shown(json!({"lifted": kill::lift(&console.public.client, &target).await?})))
}
