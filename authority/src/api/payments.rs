//! Sidecars order and settle, and people read what was paid.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use axum::{Json, Router};
use jiff::Timestamp;
use remit_core::payment::{Answer, Order, Purse, Settlement};
use serde_json::Value;

use super::Shared;
use super::callers::{AgentSidecar, Auditor};
use super::routes::Routes;
use crate::refusal::Refusal;

/// A hundred envelopes, and their passport.
const MAX_ORDER: usize = 1 << 20;

pub(super) fn routes() -> Routes {
    let internal = Router::new()
        .route("/v1/sidecars/{id}/orders", post(order).layer(DefaultBodyLimit::max(MAX_ORDER)))
        .route("/v1/sidecars/{id}/settlements", post(settle));
    Routes::new().internal(internal).get(
        "/v1/usage/payments",
        "What each account has paid in 24 hours",
        usage,
    )
}

async fn order(
    State(authority): Shared,
    caller: AgentSidecar,
    Json(order): Json<Order>,
) -> Result<Json<Answer>, Refusal> {
    let shared = Arc::clone(&authority);
    let in_force = move || shared.leases.vouched_for(&caller.agent);
    let highest =
        authority.leases.most_trusted(&in_force()?.principal).and_then(|it| it.level_limit());
    authority.payments.take(order, in_force, highest).await.map(Json)
}

async fn settle(
    State(authority): Shared,
    caller: AgentSidecar,
    Json(settlement): Json<Settlement>,
) -> Result<Json<Option<Value>>, Refusal> {
    authority.payments.conclude(caller.agent, settlement).await.map(Json)
}

async fn usage(State(authority): Shared, auditor: Auditor) -> Result<Json<Vec<Purse>>, Refusal> {
    let mut purses = authority.store.with(|store| store.purses(Timestamp::now())).await?;
    purses.retain(|purse| auditor.may_read(purse.namespace()).is_ok());
    Ok(Json(purses))
}
