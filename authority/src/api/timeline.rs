//! One account's spending over time, for charts.

use axum::Json;
use axum::extract::{Query, State};
use jiff::Timestamp;
use remit_core::budget::Account;
use serde::Deserialize;

use super::Shared;
use super::callers::Auditor;
use super::routes::Routes;
use crate::refusal::Refusal;
use crate::store::timeline::Step;

pub(super) fn routes() -> Routes {
    Routes::new().get("/v1/usage/timeline", "When one account spent in 24 hours", timeline)
}

#[derive(Deserialize, schemars::JsonSchema)]
struct Owner {
    /// As in `/v1/usage`.
    owner: String,
}

async fn timeline(
    State(authority): Shared,
    auditor: Auditor,
    Query(Owner { owner }): Query<Owner>,
) -> Result<Json<Vec<Step>>, Refusal> {
    let (account, now) = (Account { owner, caps: Vec::new() }, Timestamp::now().as_second());
    auditor.may_read(Some(account.namespace()))?;
    authority.store.with(move |store| store.timeline(&account.owner, now)).await.map(Json)
}
