//! The messages of the Agent Trust Handshake. A scope stays JSON here, because it must be repeated exactly.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const VERSION: &str = "ath1";
pub const MAX_COUNTERS: u8 = 2;
/// From the hello to the countersigned receipt.
pub const TIME_LIMIT: std::time::Duration = std::time::Duration::from_secs(30);
/// How far two organisations' clocks may differ.
pub const SKEW: SignedDuration = SignedDuration::from_secs(60);
/// Gives the initiator a session's secret along with the receipt, and carries it on each call.
pub const SESSION_HEADER: &str = "atn-session";

/// Any message but the receipt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message {
    pub v: String,
    #[serde(flatten)]
    pub step: Step,
    pub nonce: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_reply_to_nonce: Option<String>,
    pub timestamp: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Step {
    Hello(Hello),
    Offer(Offer),
    Counter { requested_scope: Request },
    Accept { agreed_scope: Value },
    Reject(Reject),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub supported_versions: Vec<String>,
    pub initiator: Party,
    pub requested_scope: Request,
    /// Keeps a hello from being shown to another agent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub responder_id: Option<String>,
    /// The session to renew in one round trip.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prior_session_id: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Party {
    pub agent_id: String,
    /// By [`super::documents::Kind::name`].
    #[serde(default)]
    pub artifacts: BTreeMap<String, Reference>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reference {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    pub digest: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub capability_ids: Vec<String>,
    pub duration_seconds: u64,
    #[serde(default)]
    pub purpose: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    #[serde(flatten)]
    pub versions: Versions,
    pub responder: Party,
    pub offered_scope: Value,
}

/// What shows that nobody took a version out of the hello.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Versions {
    pub selected_version: String,
    pub supported_versions_echo: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reject {
    #[serde(alias = "error_code", alias = "code")]
    pub error: String,
    /// A finer cause than `error`.
    pub reason: String,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename = "receipt")]
pub struct Receipt {
    pub v: String,
    pub session_id: String,
    pub initiator_id: String,
    pub responder_id: String,
    pub agreed_scope: Value,
    /// By role and kind, such as `initiator_capability`.
    pub artifact_digests: BTreeMap<String, Option<String>>,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
    /// This and the versions are needed only in a renewal, which has no offer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_reply_to_nonce: Option<String>,
    #[serde(flatten)]
    pub versions: Versions,
}

/// What a receipt says of both parties' artifacts.
pub fn artifact_digests(initiator: &Party, responder: &Party) -> BTreeMap<String, Option<String>> {
    let parties = [("initiator", initiator), ("responder", responder)].into_iter();
    let digests = parties.flat_map(|(role, party)| {
        let artifacts = party.artifacts.iter();
        artifacts.map(move |(kind, shown)| (format!("{role}_{kind}"), Some(shown.digest.clone())))
    });
    digests.collect()
}
