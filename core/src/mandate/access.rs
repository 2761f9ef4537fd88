//! Which calls a mandate allows and denies.

use crate::pattern::{Glob, Grant};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Allow {
    /// An upstream of the catalogue.
    #[schemars(length(min = 1, max = 63))]
    pub upstream: String,
    /// Tools, models, gRPC methods or `GET /a/{id}/*`, with `*` only at the end. Left out, inherited.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512))]
    pub actions: Option<Vec<Grant>>,
    /// Values of the argument that the catalogue names; a call without it is refused. Left out, inherited.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512))]
    pub resources: Option<Vec<Grant>>,
}

/// Denies the calls that match every field that is set.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Deny {
    /// An upstream of the catalogue.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub upstream: Option<String>,
    /// Actions, with `*` anywhere. Other spellings of them are denied too.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub actions: Option<Vec<Glob>>,
    /// Values of the argument that the catalogue names. A call that leaves the argument out is denied too.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub resources: Option<Vec<Glob>>,
    /// A category that the catalogue gives to actions.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub category: Option<String>,
}

/// One upstream, action and resource out of an [`Allow`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Triple {
    pub upstream: String,
    pub action: Grant,
    /// `None` takes any resource, and also calls that have none.
    pub resource: Option<Grant>,
}

/// Each pattern of a list with its index, or a single `None` for a list that is left out.
pub(super) fn each(patterns: &Option<Vec<Grant>>) -> impl Iterator<Item = Option<(usize, &Grant)>> {
    patterns.iter().flatten().enumerate().map(Some).chain(patterns.is_none().then_some(None))
}

impl Allow {
    pub(super) fn triple_count(&self) -> usize {
        each(&self.actions).count().saturating_mul(each(&self.resources).count())
    }

    pub(super) fn triples(&self) -> impl Iterator<Item = Triple> {
        each(&self.actions).flat_map(move |action| {
            each(&self.resources).map(move |resource| Triple {
                upstream: self.upstream.clone(),
                action: action.map_or_else(Grant::everything, |(_, action)| action.clone()),
                resource: resource.map(|(_, resource)| resource.clone()),
            })
        })
    }

    /// Whether one of its actions passes `test`. Leaving them out is the same as `*`.
    pub(super) fn any_action(&self, test: impl Fn(&Grant) -> bool) -> bool {
        self.actions
            .as_ref()
            .map_or_else(|| test(&Grant::everything()), |actions| actions.iter().any(&test))
    }

    pub(super) fn any_resource(&self, test: impl Fn(&Grant) -> bool) -> bool {
        self.resources.as_ref().is_none_or(|resources| resources.iter().any(test))
    }
}

impl Triple {
    pub fn covers(&self, other: &Self) -> bool {
        self.upstream == other.upstream
            && self.action.covers(&other.action)
            && self.resource.as_ref().is_none_or(|ours| {
                other.resource.as_ref().is_some_and(|theirs| ours.covers(theirs))
            })
    }

    pub(super) fn intersect(&self, other: &Self) -> Option<Self> {
        if self.upstream != other.upstream {
            return None;
        }
        let action = self.action.intersect(&other.action)?;
        let resource = match (&self.resource, &other.resource) {
            (Some(ours), Some(theirs)) => Some(ours.intersect(theirs)?),
            (ours, theirs) => ours.as_ref().or(theirs.as_ref()).cloned(),
        };
        Some(Self { upstream: self.upstream.clone(), action, resource })
    }
}

/// A list for a message: its first few items, and a count of the rest.
pub(super) fn listed<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 12;
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect();
    match (shown.join(", "), items.count()) {
        (shown, 0) if shown.is_empty() => "nothing".into(),
        (shown, 0) => shown,
        (shown, more) => format!("{shown} and {more} more"),
    }
}

impl fmt::Display for Triple {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.upstream, self.action)?;
        self.resource.iter().try_for_each(|resource| write!(f, " on {resource}"))
    }
}

impl fmt::Display for Deny {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all =
            |patterns: &Vec<Glob>| patterns.iter().map(Glob::as_str).collect::<Vec<_>>().join(", ");
        let parts = [
            self.upstream.clone(),
            self.actions.as_ref().map(all),
            self.resources.as_ref().map(|resources| format!("on {}", all(resources))),
            self.category.as_ref().map(|category| format!("category {category}")),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}
