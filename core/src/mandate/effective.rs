//! The intersection of mandates, for people to read and compare. Calls are judged by the chain itself.

use super::{
    Attenuation, Chain, Deny, Link, MAX_TRIPLES, Mandate, Triple,
    ceiling::{self, Bound},
};
use crate::{
    pattern::{Glob, Grant},
    source::Rule,
};
use std::collections::{BTreeMap, BTreeSet};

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
    /// Whether the patterns crossed in more than [`MAX_TRIPLES`] ways, so that not all are listed.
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
        let delegation = mandate.delegation.clone().unwrap_or_default();
        let triples =
            |list: &Vec<super::Allow>| list.iter().flat_map(|allow| allow.triples()).collect();
        Self {
            allow: mandate.allow.as_ref().map(|list| widest(triples(list), Triple::covers)),
            deny: mandate.deny.iter().cloned().collect(),
            ceilings: ceiling::ALL
                .iter()
                .filter_map(|ceiling| Some((ceiling.field, (ceiling.read)(mandate)?)))
                .collect(),
            residency: mandate.residency.clone().map(BTreeSet::from_iter),
            hours: mandate.hours.iter().map(ToString::to_string).collect(),
            delegation_allow: delegation
                .allow
                .map(|list| widest(list.into_iter().collect(), Grant::covers)),
            delegation_deny: delegation.deny.into_iter().collect(),
            attenuate: delegation.attenuate.into_iter().collect(),
            truncated: false,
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
            allow: both(&self.allow, &other.allow, |a, b| {
                cross(a, b, Triple::intersect, Triple::covers, &mut truncated)
            }),
            deny: &self.deny | &other.deny,
            ceilings,
            residency: both(&self.residency, &other.residency, |a, b| a & b),
            hours: &self.hours | &other.hours,
            delegation_allow: both(&self.delegation_allow, &other.delegation_allow, |a, b| {
                cross(a, b, Grant::intersect, Grant::covers, &mut truncated)
            }),
            delegation_deny: &self.delegation_deny | &other.delegation_deny,
            attenuate: &self.attenuate | &other.attenuate,
            truncated,
        }
    }
}

fn both<T: Clone>(
    ours: &Option<T>,
    theirs: &Option<T>,
    meet: impl FnOnce(&T, &T) -> T,
) -> Option<T> {
    match (ours, theirs) {
        (Some(ours), Some(theirs)) => Some(meet(ours, theirs)),
        _ => ours.as_ref().or(theirs.as_ref()).cloned(),
    }
}

fn cross<T: Ord + Clone>(
    ours: &BTreeSet<T>,
    theirs: &BTreeSet<T>,
    intersect: fn(&T, &T) -> Option<T>,
    covers: fn(&T, &T) -> bool,
    truncated: &mut bool,
) -> BTreeSet<T> {
    let mut crossed = BTreeSet::new();
    for shared in ours.iter().flat_map(|a| theirs.iter().filter_map(move |b| intersect(a, b))) {
        if crossed.len() == MAX_TRIPLES && !crossed.contains(&shared) {
            *truncated = true;
            break;
        }
        crossed.insert(shared);
    }
    widest(crossed, covers)
}

/// Drops each pattern that another covers.
fn widest<T: Ord + Clone>(all: BTreeSet<T>, covers: fn(&T, &T) -> bool) -> BTreeSet<T> {
    all.iter()
        .filter(|item| !all.iter().any(|other| covers(other, item) && other != *item))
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
        limits.extend(self.granted("allow", &effective.allow, triples));
        if let (true, Some(last)) = (effective.truncated, limits.last()) {
            limits.push(Limit { value: "and more, too many to list".into(), ..Limit::clone(last) });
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
        limits.extend(self.granted("delegation.allow", &effective.delegation_allow, delegates));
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
