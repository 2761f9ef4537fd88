use crate::units::{Duration, Usd};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What may be spent. A per-day cap is shared by everything beneath the object that sets it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Budget {
    /// Model tokens, in and out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tokens: Option<SessionAndDay<u64>>,
    /// Model cost, in dollars.
    #[serde(rename = "costUSD", skip_serializing_if = "Option::is_none")]
    pub cost: Option<SessionAndDay<Usd>>,
    /// Payments, in dollars.
    #[serde(rename = "paymentsUSD", skip_serializing_if = "Option::is_none")]
    pub payments: Option<Payments>,
    /// How long a session may last, and all sessions together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wall_clock: Option<SessionAndDay<Duration>>,
    /// Model calls.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iterations: Option<Session<u64>>,
    /// Every call that is not to a model.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool_calls: Option<Session<u64>>,
    /// How many sessions may be opened.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sessions: Option<Day>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Day {
    /// The most for a rolling 24 hours.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_day: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SessionAndDay<T> {
    /// The most for one session.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_session: Option<T>,
    /// The most for a rolling 24 hours.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_day: Option<T>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Session<T> {
    /// The most for one session.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_session: Option<T>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Payments {
    /// The most for one payment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_action: Option<Usd>,
    /// The most for a rolling 24 hours.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_day: Option<Usd>,
}
