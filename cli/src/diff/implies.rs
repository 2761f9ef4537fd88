//! When one restriction is at least as strict as another. In doubt, it is not.

use crate::conditions::{Condition, Demand, Test};
use remit_core::{
    dlp::{DlpAction, DlpRule, DlpScope},
    mandate::Deny,
    pattern::{Glob, Grant},
    policy::ArgumentRule,
};
use remit_crds::{
    attestation::{Attestation, Requirement, SourceRepository},
    image::repository_covers,
};
use serde_json::Number;

pub(super) trait Implies {
    /// Whether this refuses all that `other` does.
    fn implies(&self, other: &Self) -> bool;
}

/// Whether each of `narrow` is covered by one of `wide`.
fn within<T>(narrow: &[T], wide: &[T], covers: impl Fn(&T, &T) -> bool) -> bool {
    narrow.iter().all(|item| wide.iter().any(|other| covers(other, item)))
}

/// For a limit that is no limit when it is left out.
fn tighter<T>(ours: &Option<T>, theirs: &Option<T>, is_tighter: impl Fn(&T, &T) -> bool) -> bool {
    theirs.as_ref().is_none_or(|theirs| ours.as_ref().is_some_and(|ours| is_tighter(ours, theirs)))
}

/// A deny as one entry for each action and resource, so that a longer list is not a new entry.
pub(super) fn deny_parts(deny: &Deny) -> Vec<Deny> {
    const MAX_PARTS: usize = 1024;
    let each = |globs: &Option<Vec<Glob>>| match globs {
        Some(globs) => globs.iter().map(|glob| Some(vec![glob.clone()])).collect(),
        None => vec![None],
    };
    let (actions, resources) = (each(&deny.actions), each(&deny.resources));
    if actions.len() * resources.len() > MAX_PARTS {
        return vec![deny.clone()];
    }
    let (upstream, category) = (&deny.upstream, &deny.category);
    let part = |actions: &Option<_>, resources: &Option<_>| Deny {
        upstream: upstream.clone(),
        actions: Option::clone(actions),
        resources: Option::clone(resources),
        category: category.clone(),
    };
    actions
        .iter()
        .flat_map(|action| resources.iter().map(|resource| part(action, resource)))
        .collect()
}

impl Implies for Glob {
    /// Only a star of ours can match a star of theirs.
    fn implies(&self, other: &Self) -> bool {
        self.matches(other.as_str())
    }
}

impl Implies for Deny {
    fn implies(&self, other: &Self) -> bool {
        let covered = |theirs: &Vec<Glob>, ours: &Vec<Glob>| within(theirs, ours, Glob::implies);
        tighter(&other.upstream, &self.upstream, String::eq)
            && tighter(&other.category, &self.category, String::eq)
            && tighter(&other.actions, &self.actions, covered)
            && tighter(&other.resources, &self.resources, covered)
    }
}

impl Implies for Condition {
    fn implies(&self, other: &Self) -> bool {
        match (&self.test, &other.test) {
            (Test::Attestation(ours), Test::Attestation(theirs)) => ours.implies(theirs),
            (Test::Allowed(ours), Test::Allowed(theirs)) => within(ours, theirs, Grant::covers),
            (Test::Dlp(ours), Test::Dlp(theirs)) => ours.implies(theirs),
            (
                Test::Tool { tool, upstream, demand },
                Test::Tool { tool: their_tool, upstream: their_upstream, demand: theirs },
            ) => {
                tool.implies(their_tool)
                    && tighter(their_upstream, upstream, String::eq)
                    && demand.implies(theirs)
            }
            (ours, theirs) => ours == theirs,
        }
    }
}

impl Implies for Demand {
    fn implies(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Block, _) => true,
            (Self::Ask(ours), Self::Ask(theirs)) => ours == theirs,
            (Self::Rate(ours), Self::Rate(theirs)) => {
                ours.calls() <= theirs.calls() && ours.period() >= theirs.period()
            }
            (Self::OnlyArguments(ours), Self::OnlyArguments(theirs)) => {
                within(ours, theirs, String::eq)
            }
            (Self::Argument(name, ours), Self::Argument(their_name, theirs)) => {
                name == their_name && ours.implies(theirs)
            }
            _ => false,
        }
    }
}

impl Implies for ArgumentRule {
    fn implies(&self, other: &Self) -> bool {
        let Self { pattern, max_length, minimum, maximum, paths, optional } = self;
        let at_most = |a: &Number, b: &Number| a == b || a.as_f64() < b.as_f64();
        tighter(pattern, &other.pattern, PartialEq::eq)
            && tighter(max_length, &other.max_length, u32::le)
            && tighter(minimum, &other.minimum, |ours, theirs| at_most(theirs, ours))
            && tighter(maximum, &other.maximum, at_most)
            && tighter(paths, &other.paths, |ours, theirs| within(ours, theirs, String::eq))
            && (*optional != Some(true) || other.optional == Some(true))
    }
}

impl Implies for DlpRule {
    fn implies(&self, other: &Self) -> bool {
        let Self { name: _, builtin, regex, action, scope, except_tools } = self;
        (builtin, regex) == (&other.builtin, &other.regex)
            && (*action == other.action || *action == DlpAction::Block)
            && (*scope == other.scope || scope.is_none_or(|scope| scope == DlpScope::Both))
            && within(except_tools, &other.except_tools, Grant::covers)
    }
}

impl Implies for Attestation {
    fn implies(&self, other: &Self) -> bool {
        let Self { require: _, signers, builders, sources, max_age, exempt_images } = self;
        let covers = |wide: &SourceRepository, narrow: &SourceRepository| {
            wide.accepts_repository(&narrow.repository)
                && tighter(&narrow.refs, &wide.refs, |refs, _| {
                    refs.iter().all(|git_ref| wide.accepts_ref(Some(git_ref)))
                })
        };
        self.requirement() >= other.requirement()
            && (other.requirement() == Requirement::None
                || within(signers, &other.signers, |a, b| a.to_string() == b.to_string()))
            && tighter(builders, &other.builders, |ours, _| {
                ours.iter().all(|id| other.accepts_builder(id))
            })
            && tighter(sources, &other.sources, |ours, theirs| within(ours, theirs, covers))
            && tighter(max_age, &other.max_age, PartialOrd::le)
            && within(
                exempt_images.as_deref().unwrap_or_default(),
                other.exempt_images.as_deref().unwrap_or_default(),
                |a, b| repository_covers(a, b),
            )
    }
}
