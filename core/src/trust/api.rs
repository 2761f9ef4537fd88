//! The bodies of the Trust Authority's HTTP API.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Anomaly, TrustMode, TrustStatus};
use crate::clearance::Clearance;

pub const MAX_BATCH: usize = 100;

/// What anyone may know of an agent's trust.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TrustAnswer {
    pub agent_id: String,
    pub trust: Rating,
    pub recommendation: Recommendation,
    pub limits: Limits,
    pub identity: Identity,
    pub meta: Meta,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Rating {
    pub score: u8,
    /// The level in force.
    pub level: u8,
    pub label: String,
}

/// DENY for an agent that is stopped or at L0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Recommendation {
    Allow,
    Deny,
}

/// On payments, in cents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Limits {
    pub per_action: u64,
    pub daily: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    /// It has a key in force, and is not suspended.
    pub verified: bool,
    /// Opaque.
    pub principal_id: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Meta {
    pub protocol_version: String,
    #[schemars(with = "String")]
    pub queried_at: Timestamp,
    pub checked_by: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Batch {
    #[schemars(length(max = MAX_BATCH))]
    pub agent_ids: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct BatchAnswer {
    /// In the order asked.
    pub results: Vec<TrustAnswer>,
    /// The IDs that are no agent's.
    pub unknown: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Named {
    /// A SPIFFE ID, an AIP Agent ID, or an Agent's namespace/name.
    pub agent_id: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Challenge {
    /// 32 bytes in hex. The agent signs these 64 characters.
    pub challenge: String,
    #[schemars(with = "String")]
    pub expires_at: Timestamp,
    pub agent_id: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ChallengeResponse {
    pub challenge: String,
    /// r and s, in base64 or hex.
    pub signature: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PassportRequest {
    /// Of an agent that was registered in the AIP registry.
    pub agent_id: String,
    /// P-256, in PEM or base64. The key in force renews the passport, and a new one replaces it.
    pub public_key: String,
}

/// A principal's decision about an agent.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Review {
    pub agent_id: String,
    pub decision: Ruling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ReviewDecision")]
pub enum Ruling {
    /// Vouches for its promotion to L4.
    Attest,
    /// Ends a suspension or a review.
    Reinstate,
}

/// Why an agent has its score, for its own team.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    #[serde(flatten)]
    pub status: TrustStatus,
    pub mode: TrustMode,
    /// The level that its record has earned. Its limits may still be cooling, and Assigned ignores it.
    pub earned: Clearance,
    #[schemars(with = "Option<String>")]
    pub cooling_until: Option<Timestamp>,
    /// It is killed or suspended, and nothing changes its score.
    pub frozen: bool,
    /// The five dimensions at a fifth each, then the bonus and dormancy. Their points add up to the score.
    pub parts: Vec<Part>,
    /// The latest of the last 90 days.
    pub anomalies: Vec<Flagged>,
    /// What the level above `earned` still needs.
    pub needs: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Part {
    pub name: String,
    pub points: f64,
    pub why: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Flagged {
    pub rule: Anomaly,
    #[schemars(with = "String")]
    pub at: Timestamp,
}
