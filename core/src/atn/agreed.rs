//! A session as a sidecar knows it, and what the sidecar asks of the authority: `POST /v1/sidecars/{id}/atn`.

use serde::{Deserialize, Serialize};

use super::Capability;
use crate::{clearance::Clearance, reason::Reason, units::Usd};

/// The most sessions that one sidecar keeps.
pub const MAX_WATCHED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Initiator,
    Responder,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Agreed {
    /// The receipt's `session_id`.
    pub id: String,
    pub role: Role,
    pub peer: String,
    pub clearance: Clearance,
    pub capabilities: Vec<Capability>,
}

impl Agreed {
    /// The bound that this much spending on models has passed, if any.
    pub fn passed_bound(&self, tokens: u64, cost: Usd) -> Option<String> {
        self.capabilities.iter().map(|capability| capability.resource_bounds).find_map(|bounds| {
            let tokens = bounds.max_tokens.filter(|most| tokens > *most);
            let cost = bounds.max_cost_usd.filter(|most| cost > *most);
            let tokens = tokens.map(|most| format!("it passed its bound of {most} tokens"));
            tokens.or(cost.map(|most| format!("it passed its bound of {most} USD")))
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Ask {
    /// A handshake with the agent behind an upstream, perhaps to renew a session.
    Open { upstream: String, renew: Option<String> },
    /// The session whose secret a caller has shown.
    Join { secret: String },
    /// Which of these have ended.
    Watch { sessions: Vec<(Role, String)> },
    /// Ends a session for the Agent's other pods too.
    End { role: Role, session: String, why: String },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Answer {
    /// `millis` is the time left, so that a node with a wrong clock still ends it in time.
    Agreed {
        session: Agreed,
        millis: u64,
        secret: Option<String>,
    },
    Refused {
        reason: Reason,
        message: String,
    },
    /// Each with why.
    Ended(Vec<(Role, String, String)>),
}
