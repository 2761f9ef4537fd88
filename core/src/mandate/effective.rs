//! The intersection of mandates, for people to read and compare. Calls are judged by the chain itself.

use super::{
    Attenuation, Chain, Deny, Link, Mandate, Triple,
    ceiling::{self, Bound},
};
use crate::{
    pattern::{Glob, Grant},
    source::Rule,
};
use std::collections::{BTreeMap, BTreeSet};

/// The most pairs of patterns that one step compares. A team's own lists must not hold up the operator.
const MAX_COMPARISONS: usize = 1 << 17;

/// A mandate in a normal form, in which two that mean the same are equal. `None` sets no limit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effective {
    pub allow: Option<BTreeSet<Triple>>,
    pub deny: BTreeSet<Deny>,
    /// By [`ceiling::Ceiling::field`].
    pub ceilings: BTreeMap<&'static str, Bound>,
    pub residency: Option<BTreeSet<String>>,
    /// Every one of these windows must hold.
    pub hours: BTreeSet<String>,
    pub delegation_allow: Option<BTreeSet<Grant>>,
    pub delegation_deny: BTreeSet<Glob>,
    pub attenuate: BTreeSet<Attenuation>,
    /// Whether the patterns were too many to intersect, so that the two `allow` lists say nothing.
    pub truncated: bool,
}

/// One line of the mandate in force.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limit {
    pub field: &'static str,
    pub value: String,
    pub set_by: Rule,
}

impl From<&Mandate> for Effective {
    fn from(mandate: &Mandate) -> Self {
        let (delegation, mut truncated) = (mandate.delegation.clone().unwrap_or_default(), false);
        let triples =
            |list: &Vec<super::Allow>| list.iter().flat_map(|allow| allow.triples()).collect();
        Self {
            allow: mandate.allow.as_ref().map(|list| widest(triples(list), &mut truncated)),
            deny: mandate.deny.iter().cloned().collect(),
            ceilings: ceiling::ALL
                .iter()
                .filter_map(|ceiling| Some((ceiling.field, (ceiling.read)(mandate)?)))
                .collect(),
            residency: mandate.residency.clone().map(BTreeSet::from_iter),
            hours: mandate.hours.iter().map(ToString::to_string).collect(),
            delegation_allow: delegation
                .allow
                .map(|list| widest(list.into_iter().collect(), &mut truncated)),
            delegation_deny: delegation.deny.into_iter().collect(),
            attenuate: delegation.attenuate.into_iter().collect(),
            truncated,
        }
    }
}

impl Effective {
    /// What both allow.
    pub fn intersect(&self, other: &Self) -> Self {
        let mut truncated = self.truncated || other.truncated;
        let mut ceilings = self.ceilings.clone();
        for (field, bound) in &other.ceilings {
            ceilings.entry(field).and_modify(|least| *least = *bound.min(least)).or_insert(*bound);
        }
        Self {
            allow: both(&self.allow, &other.allow, |a, b| cross(a, b, &mut truncated)),
            deny: &self.deny | &other.deny,
            ceilings,
            residency: both(&self.residency, &other.residency, |a, b| a & b),
            hours: &self.hours | &other.hours,
            delegation_allow: both(&self.delegation_allow, &other.delegation_allow, |a, b| {
                cross(a, b, &mut truncated)
            }),
            delegation_deny: &self.delegation_deny | &other.delegation_deny,
            attenuate: &self.attenuate | &other.attenuate,
            truncated,
        }
    }
}

/// Meets two limits, of which one that is left out sets none.
pub(crate) fn both<T: Clone>(
    ours: &Option<T>,
    theirs: &Option<T>,
    meet: impl FnOnce(&T, &T) -> T,
) -> Option<T> {
    match (ours, theirs) {
        (Some(ours), Some(theirs)) => Some(meet(ours, theirs)),
        _ => ours.as_ref().or(theirs.as_ref()).cloned(),
    }
}

/// What a list that narrows is made of.
trait Pattern: Ord + Clone {
    /// A literal covers and meets only itself, so it need not be compared with other literals.
    fn is_literal(&self) -> bool;
    fn covers(&self, other: &Self) -> bool;
    fn intersect(&self, other: &Self) -> Option<Self>;
}

impl Pattern for Grant {
    fn is_literal(&self) -> bool {
        !self.as_str().contains(['*', '{'])
    }

    fn covers(&self, other: &Self) -> bool {
        Grant::covers(self, other)
    }

    fn intersect(&self, other: &Self) -> Option<Self> {
        Grant::intersect(self, other)
    }
}

impl Pattern for Triple {
    fn is_literal(&self) -> bool {
        self.action.is_literal() && self.resource.as_ref().is_some_and(Grant::is_literal)
    }

    fn covers(&self, other: &Self) -> bool {
        Triple::covers(self, other)
    }

    fn intersect(&self, other: &Self) -> Option<Self> {
        Triple::intersect(self, other)
    }
}

fn wildcards<T: Pattern>(all: &BTreeSet<T>) -> Vec<&T> {
    all.iter().filter(|item| !item.is_literal()).collect()
}

fn cross<T: Pattern>(
    ours: &BTreeSet<T>,
    theirs: &BTreeSet<T>,
    truncated: &mut bool,
) -> BTreeSet<T> {
    let sides = [(wildcards(ours), theirs), (wildcards(theirs), ours)];
    *truncated |= sides.iter().any(|(wild, all)| wild.len() * all.len() > MAX_COMPARISONS);
    if *truncated {
        return BTreeSet::new();
    }
    let mut crossed = ours & theirs;
    for (wild, all) in sides {
        crossed.extend(wild.iter().flat_map(|a| all.iter().filter_map(|b| a.intersect(b))));
    }
    widest(crossed, truncated)
}

/// What two lists of patterns both match, in the order of the first. `None` if they are too many to compare.
pub(crate) fn common(ours: &[Grant], theirs: &[Grant]) -> Option<Vec<Grant>> {
    let ([a, b], mut truncated) = ([ours, theirs].map(|all| all.iter().cloned().collect()), false);
    let mut shared = Vec::from_iter(cross(&a, &b, &mut truncated));
    shared.sort_by_cached_key(|pattern| ours.iter().position(|own| own.covers(pattern)));
    (!truncated).then_some(shared)
}

/// Drops each pattern that another covers.
fn widest<T: Pattern>(all: BTreeSet<T>, truncated: &mut bool) -> BTreeSet<T> {
    let wild = wildcards(&all);
    *truncated |= wild.len() * all.len() > MAX_COMPARISONS;
    if *truncated {
        return BTreeSet::new();
    }
    all.iter()
        .filter(|item| !wild.iter().any(|other| other.covers(item) && other != item))
        .cloned()
        .collect()
}

impl Chain {
    pub fn effective(&self) -> Effective {
        self.links()
            .iter()
            .fold(Effective::default(), |above, link| above.intersect(&(&link.mandate).into()))
    }

    /// Everything in force, each with the link that set it.
    pub fn limits(&self) -> Vec<Limit> {
        let effective = self.effective();
        let mut limits = Vec::new();
        let triples = |mandate: &Mandate| {
            Some(mandate.allow.as_ref()?.iter().flat_map(|allow| allow.triples()).collect())
        };
        if effective.truncated {
            let lists = |mandate: &Mandate| {
                Vec::from_iter(
                    mandate.allow.as_ref().map(|_| "what this allows, too much to list".into()),
                )
            };
            limits.extend(self.added("allow", lists));
        } else {
            limits.extend(self.granted("allow", &effective.allow, triples));
        }
        limits.extend(
            self.added("deny", |mandate| mandate.deny.iter().map(ToString::to_string).collect()),
        );
        limits.extend(self.granted("residency", &effective.residency, |m| {
            m.residency.clone().map(BTreeSet::from_iter)
        }));
        limits.extend(
            self.added("hours", |mandate| mandate.hours.iter().map(ToString::to_string).collect()),
        );
        limits.extend(ceiling::ALL.iter().filter_map(|ceiling| {
            let least = self.least(ceiling)?;
            Some(Limit { field: ceiling.field, value: least.value.to_string(), set_by: least.rule })
        }));
        let delegates = |mandate: &Mandate| mandate.delegates().cloned().map(BTreeSet::from_iter);
        limits.extend(self.granted(
            "delegation.allow",
            &effective.delegation_allow.filter(|_| !effective.truncated),
            delegates,
        ));
        limits.extend(self.added("delegation.deny", |mandate| {
            mandate
                .delegation
                .iter()
                .flat_map(|delegation| &delegation.deny)
                .map(ToString::to_string)
                .collect()
        }));
        limits.extend(self.added("delegation.attenuate", |mandate| {
            mandate
                .delegation
                .iter()
                .flat_map(|delegation| &delegation.attenuate)
                .map(|kind| format!("{kind:?}"))
                .collect()
        }));
        limits
    }

    /// Lines for a list that narrows. Each names the nearest link that wrote it, or else the nearest that set the list.
    fn granted<T: Ord + ToString>(
        &self,
        field: &'static str,
        in_force: &Option<BTreeSet<T>>,
        written: impl Fn(&Mandate) -> Option<BTreeSet<T>>,
    ) -> Vec<Limit> {
        let lists: Vec<_> = self
            .links()
            .iter()
            .rev()
            .filter_map(|link| Some((link, written(&link.mandate)?)))
            .collect();
        let (Some(in_force), Some((nearest, _))) = (in_force, lists.first()) else {
            return Vec::new();
        };
        let line = |value, link: &Link| Limit { field, value, set_by: link.rule.join(field) };
        if in_force.is_empty() {
            let emptied =
                lists.iter().find(|(_, list)| list.is_empty()).map_or(nearest, |(link, _)| link);
            return vec![line("nothing".into(), emptied)];
        }
        let writer = |item| {
            lists.iter().find(|(_, list)| list.contains(item)).map_or(nearest, |(link, _)| link)
        };
        in_force.iter().map(|item| line(item.to_string(), writer(item))).collect()
    }

    /// Lines for a list that adds up.
    fn added(&self, field: &'static str, written: impl Fn(&Mandate) -> Vec<String>) -> Vec<Limit> {
        let lines = |link: &Link| {
            let set_by = link.rule.join(field);
            written(&link.mandate).into_iter().map(move |value| Limit {
                field,
                value,
                set_by: set_by.clone(),
            })
        };
        self.links().iter().flat_map(lines).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Source;
    use serde_json::json;

    fn shown(star: &str) -> Vec<Limit> {
        let names: Vec<_> = (0..45).map(|n| format!("n{n:02}{star}")).collect();
        let mandate: Mandate = serde_json::from_value(
            json!({"allow": [{"upstream": "u", "actions": names, "resources": names}]}),
        )
        .unwrap();
        let mut chain = Chain::default();
        (0..16)
            .for_each(|n| chain.push(Source::new("Agent", &n.to_string()).at(""), mandate.clone()));
        chain.limits()
    }

    #[test]
    fn long_lists_of_literals_are_intersected_and_those_of_wildcards_only_named() {
        assert_eq!(shown("").len(), 45 * 45);
        assert_eq!(
            shown("*").iter().filter(|limit| limit.value.ends_with("too much to list")).count(),
            16
        );
    }
}
