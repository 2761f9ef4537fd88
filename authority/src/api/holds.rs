//! Held calls: what sidecars ask, what the operator mirrors, and AIP's API for approvers.

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use jiff::Timestamp;
use remit_core::approval::{
    Choice, Claim, Claimed, Hold, HoldState, MAX_SHOWN_ARGUMENTS, Person, Ruling,
};
use serde::Deserialize;
use uuid::Uuid;

use super::Shared;
use super::callers::{AgentSidecar, Operator, SignedIn};
use super::routes::Routes;
use crate::refusal::Refusal;

/// The arguments are JSON inside a JSON string, and each ask lists its approvers.
const MAX_CLAIM: usize = 8 * MAX_SHOWN_ARGUMENTS;

pub(super) fn routes() -> Routes {
    let internal = Router::new()
        .route("/v1/sidecars/{id}/holds", post(claim).layer(DefaultBodyLimit::max(MAX_CLAIM)))
        .route("/v1/sidecars/{id}/holds/pending", post(are_pending))
        .route("/v1/holds", get(list))
        .route("/v1/holds/{id}", get(one))
        .route("/v1/holds/{id}/ruling", post(relay_ruling))
        .route("/v1/holds/{id}/announced", post(announced));
    Routes::new()
        .internal(internal)
        .post("/v1/hitl/{id}/approve", "Approve a held call", approve)
        .may_take::<Remark>()
        .post("/v1/hitl/{id}/deny", "Deny a held call", deny)
        .may_take::<Remark>()
}

async fn claim(
    State(authority): Shared,
    caller: AgentSidecar,
    Json(claim): Json<Claim>,
) -> Result<Json<Claimed>, Refusal> {
    authority
        .store
        .with(move |store| store.claim(&caller.agent, &caller.agent_id, &claim, Timestamp::now()))
        .await
        .map(Json)
}

async fn are_pending(
    State(authority): Shared,
    caller: AgentSidecar,
    Json(holds): Json<Vec<Uuid>>,
) -> Result<Json<bool>, Refusal> {
    authority
        .store
        .with(move |store| store.are_pending(&caller.agent, &holds, Timestamp::now()))
        .await
        .map(Json)
}

async fn list(State(authority): Shared, _: Operator) -> Result<Json<Vec<HoldState>>, Refusal> {
    authority.store.with(|store| store.hold_states(Timestamp::now())).await.map(Json)
}

async fn one(
    State(authority): Shared,
    _: Operator,
    Path(id): Path<Uuid>,
) -> Result<Json<Hold>, Refusal> {
    authority.store.with(move |store| store.hold(id)).await.map(Json)
}

/// The webhook has already held the decision on the Approval to its approvers.
async fn relay_ruling(
    State(authority): Shared,
    _: Operator,
    Path(id): Path<Uuid>,
    Json(ruling): Json<Ruling>,
) -> Result<Json<HoldState>, Refusal> {
    authority
        .store
        .with(move |store| store.decide_hold(id, &ruling, |_| Ok(()), Timestamp::now()))
        .await
        .map(Json)
}

async fn announced(
    State(authority): Shared,
    _: Operator,
    Path(id): Path<Uuid>,
) -> Result<Json<()>, Refusal> {
    authority.store.with(move |store| store.mark_announced(id)).await.map(Json)
}

#[derive(Default, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Remark {
    comment: Option<String>,
}

async fn approve(
    state: Shared,
    who: SignedIn,
    id: Path<Uuid>,
    body: Bytes,
) -> Result<Json<HoldState>, Refusal> {
    decide(state, who, id, Choice::Approve, body).await
}

async fn deny(
    state: Shared,
    who: SignedIn,
    id: Path<Uuid>,
    body: Bytes,
) -> Result<Json<HoldState>, Refusal> {
    decide(state, who, id, Choice::Deny, body).await
}

async fn decide(
    State(authority): Shared,
    SignedIn(person): SignedIn,
    Path(id): Path<Uuid>,
    verdict: Choice,
    body: Bytes,
) -> Result<Json<HoldState>, Refusal> {
    let remark =
        if body.is_empty() { Ok(Remark::default()) } else { serde_json::from_slice(&body) };
    let Remark { comment } = remark.map_err(|error| {
        Refusal::Malformed(format!("the body must be empty or {{\"comment\": TEXT}}: {error}"))
    })?;
    let ruling = Ruling { verdict, comment, by: Some(person.name.clone()) };
    let entitled = move |hold: &Hold| {
        Person::may_decide(&person, &hold.ask.approvers, &hold.state.agent.namespace)
    };
    authority
        .store
        .with(move |store| store.decide_hold(id, &ruling, entitled, Timestamp::now()))
        .await
        .map(Json)
}
