//! How Remit's objects are named.

use crate::kinds::{
    Agent, AgentNamespace, AgentPolicy, Exemption, GOVERNOR_NAME, Governor, KillSwitch,
};
use kube::core::ApiResource;
use remit_core::source::Source;
use std::fmt;

pub const GROUP: &str = "remit.dev";
pub const API_VERSION: &str = "remit.dev/v1alpha1";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Governor,
    AgentNamespace,
    Agent,
    AgentPolicy,
    Exemption,
    KillSwitch,
}

impl Kind {
    pub const ALL: [Self; 6] = [
        Self::Governor,
        Self::AgentNamespace,
        Self::Agent,
        Self::AgentPolicy,
        Self::Exemption,
        Self::KillSwitch,
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.to_string() == name)
    }

    pub fn is_namespaced(self) -> bool {
        matches!(self, Self::Agent | Self::AgentPolicy)
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::Governor => ApiResource::erase::<Governor>(&()),
            Self::AgentNamespace => ApiResource::erase::<AgentNamespace>(&()),
            Self::Agent => ApiResource::erase::<Agent>(&()),
            Self::AgentPolicy => ApiResource::erase::<AgentPolicy>(&()),
            Self::KillSwitch => ApiResource::erase::<KillSwitch>(&()),
            Self::Exemption => ApiResource::erase::<Exemption>(&()),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub kind: Kind,
    /// Empty for a cluster-scoped kind.
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self {
            kind,
            namespace: if kind.is_namespaced() { namespace.into() } else { String::new() },
            name: name.into(),
        }
    }

    pub fn governor() -> Self {
        Self::new(Kind::Governor, "", GOVERNOR_NAME)
    }

    pub fn namespace(name: &str) -> Self {
        Self::new(Kind::AgentNamespace, "", name)
    }

    pub fn agent(namespace: &str, name: &str) -> Self {
        Self::new(Kind::Agent, namespace, name)
    }

    pub fn source(&self) -> Source {
        Source::new(&self.kind.to_string(), &self.name)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source().fmt(f)
    }
}

/// Whether text can be an object's name, and so can go in a URL as it is.
pub fn is_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '.')
}
