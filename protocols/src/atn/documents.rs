//! The index, and what all artifacts have in common. Fields that are not known here are ignored.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::PublicKey;

pub const INDEX_VERSION: &str = "atn1";

/// The three artifacts that an agent publishes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Capability,
    Delegation,
    Provenance,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Capability, Self::Delegation, Self::Provenance];

    /// As a handshake names it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Capability => "capability",
            Self::Delegation => "delegation",
            Self::Provenance => "provenance",
        }
    }

    /// As an index names it, before `_url` or `_digest`.
    pub fn index_name(self) -> &'static str {
        if self == Self::Capability { "manifest" } else { self.name() }
    }

    /// Its `v`.
    pub fn version(self) -> String {
        format!("atn-{}-1", self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub v: String,
    pub origin: String,
    pub issued_at: Timestamp,
    pub not_after: Timestamp,
    /// Each is read as an [`Entry`] when it is needed, so that one odd agent does not spoil the rest.
    pub agents: Vec<Value>,
}

impl Index {
    pub fn agent(&self, id: &str) -> Option<&Value> {
        self.agents.iter().find(|entry| entry.get("id").is_some_and(|listed| listed == id))
    }
}

/// One agent of an index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub id: String,
    pub key: PublicKey,
    /// Default: `id`.
    pub handshake_endpoint: Option<String>,
    /// Where its artifacts are, or the artifacts themselves, and their digests.
    #[serde(flatten)]
    pub artifacts: serde_json::Map<String, Value>,
}

pub enum Location<'a> {
    Url(&'a str),
    Inline(&'a Value),
}

impl Entry {
    pub fn location(&self, kind: Kind) -> Option<Location<'_>> {
        let member = |name: &str| self.artifacts.get(name).filter(|value| !value.is_null());
        let found = member(&format!("{}_url", kind.index_name())).or(member(kind.index_name()))?;
        Some(found.as_str().map_or(Location::Inline(found), Location::Url))
    }

    pub fn digest(&self, kind: Kind) -> Option<&str> {
        self.artifacts.get(&format!("{}_digest", kind.index_name()))?.as_str()
    }
}

/// An artifact around what its kind has to say.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Artifact<T> {
    pub v: String,
    pub agent_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued_at: Option<Timestamp>,
    /// Only a delegation chain may leave it out, since each of its links has its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_until: Option<Timestamp>,
    #[serde(flatten)]
    pub content: T,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Delegation {
    /// Each is a [`Link`] with a `signature`, the root's first.
    pub chain: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub issuer: String,
    pub subject: String,
    pub scope: Vec<String>,
    pub issued_at: Timestamp,
    pub valid_until: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revocation: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Provenance {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub build: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub runtime: Option<Value>,
}
