//! Follows an object's parents, and works out what is in force for it.
//!
//! Resolving never fails. A chain with a link missing is resolved as far as it goes and marked
//! [`Broken`], and whatever lies beneath a broken chain is refused everything.

mod agent;
mod kills;
mod namespace;
mod peers;
mod waivers;

pub use agent::ResolvedAgent;
pub use namespace::ResolvedNamespace;
pub use waivers::Waivers;

use crate::{Key, Object, Snapshot};
use remit_core::source::Rule;

/// The most AgentNamespaces in one chain, and the most Agents.
pub const MAX_DEPTH: usize = 16;

/// Why a chain does not reach a root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Broken {
    pub cause: Cause,
    /// Where it breaks.
    pub rule: Rule,
    pub message: String,
}

/// Its name is the reason that a `Ready` condition gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    ParentMissing,
    NotGoverned,
    Invalid,
    Cycle,
    TooDeep,
}

impl Broken {
    fn invalid(object: &Object) -> Option<Self> {
        let (field, problem) = object.spec.as_ref().err()?.first()?;
        let message = format!("{} is invalid: {field}: {problem}", object.key);
        Some(Self { cause: Cause::Invalid, rule: object.key.source().at(field), message })
    }
}

impl Snapshot {
    /// The valid objects above `object`, the topmost first, and why they stop short of a root.
    pub(crate) fn ancestors(&self, object: &Object) -> (Vec<&Object>, Option<Broken>) {
        let mut ancestors: Vec<&Object> = Vec::new();
        let broken = loop {
            let child = ancestors.last().copied().unwrap_or(object);
            let Some(key) = child.parent() else { break Broken::invalid(child) };
            let broken = |cause, message| {
                Some(Broken { cause, rule: child.key.source().at("spec.parent"), message })
            };
            let path = || {
                std::iter::once(&object.key).chain(ancestors.iter().map(|ancestor| &ancestor.key))
            };
            if path().any(|seen| *seen == key) {
                let names: Vec<_> =
                    path().chain([&key]).map(|key: &Key| key.name.as_str()).collect();
                break broken(Cause::Cycle, format!("parents form a cycle: {}", names.join(" → ")));
            }
            if ancestors.len() + 1 == MAX_DEPTH {
                break broken(
                    Cause::TooDeep,
                    format!(
                        "the chain above {} is deeper than the limit of {MAX_DEPTH}",
                        object.key
                    ),
                );
            }
            let Some(parent) = self.get(&key) else {
                break broken(
                    Cause::ParentMissing,
                    format!("{key}, the parent of {}, does not exist", child.key),
                );
            };
            if parent.spec.is_err() {
                break Broken::invalid(parent);
            }
            ancestors.push(parent);
        };
        ancestors.reverse();
        (ancestors, broken)
    }
}
