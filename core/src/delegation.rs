//! One agent handing a task to another: who the peer is, how deep the task lies, and what the peer may hold.

mod attenuation;
mod depth;

use serde::{Deserialize, Serialize};

pub use self::attenuation::{Holder, excess};
pub use self::depth::{DEPTH_HEADER, Lineage, Tasks};
use crate::{
    catalogue::{Protocol, Upstream},
    mandate::Attenuation,
    messages::AgentName,
};

impl Upstream {
    /// The other agent's identity, if a call to this upstream is a delegation. It is what the connection proves.
    pub fn peer(&self) -> Option<String> {
        if let Some(negotiate) = &self.negotiate {
            return Some(negotiate.agent.clone());
        }
        (self.protocol == Protocol::A2a)
            .then(|| self.mtls_server().map_or_else(|| self.url.to_string(), str::to_owned))
    }
}

/// The trust domain and the Agent that a SPIFFE ID names.
pub fn agent_of(spiffe_id: &str) -> Option<(&str, AgentName)> {
    let rest = spiffe_id.strip_prefix("spiffe://")?;
    let (domain, path) = rest.split_at(rest.find('/')?);
    Some((domain, AgentName::from_spiffe_path(path)?))
}

/// How a peer's mandate compares with this Agent's. The operator knows both, so the bundle carries the result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Comparison {
    pub upstream: String,
    pub of: Attenuation,
    /// The first thing that the peer holds beyond this Agent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub excess: Option<String>,
}

/// What an audit record says of a delegation, allowed or not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delegated {
    pub peer: String,
    /// 1 for a task that began with this agent.
    pub depth: u64,
    /// The nearest link's entry of `delegation.allow` that names the peer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub matched: Option<String>,
    /// Whether the peer holds no more than this agent. Absent where no link asks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attenuated: Option<bool>,
}
