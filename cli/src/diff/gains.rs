//! What one version of an Agent can do that another cannot. Swapping the two gives the losses.
//!
//! A change that cannot be shown to narrow counts as a gain, so no gain goes unreported.

use super::implies::{Implies, deny_parts};
use crate::conditions::{self, Condition};
use jiff::{SignedDuration, Timestamp};
use remit_core::{
    catalogue::Upstream,
    mandate::{Deny, Effective, Hours, Mode, Triple},
    pattern::Grant,
    pod::Capture,
};
use remit_crds::{ResolvedAgent, image::repository_covers};
use serde::Serialize;
use serde_json::Value;
use std::{collections::BTreeSet, fmt};

#[derive(Serialize)]
pub(super) struct Change {
    pub(super) field: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    old: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    new: Option<String>,
}

impl Change {
    pub(super) fn new(field: &'static str, old: impl ToString, new: impl ToString) -> Self {
        Self { field, old: Some(old.to_string()), new: Some(new.to_string()) }
    }

    pub(super) fn added(field: &'static str, value: impl ToString) -> Self {
        Self { field, old: None, new: Some(value.to_string()) }
    }

    fn removed(field: &'static str, value: impl ToString) -> Self {
        Self::added(field, value).reversed()
    }

    pub(super) fn reversed(self) -> Self {
        Self { field: self.field, old: self.new, new: self.old }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.old, &self.new) {
            (Some(old), Some(new)) => write!(f, "{old} -> {new}"),
            (Some(old), None) => write!(f, "removed: {old}"),
            (None, new) => write!(f, "added: {}", new.as_deref().unwrap_or_default()),
        }
    }
}

/// An Agent with its mandate in normal form, less the grants that lead nowhere.
struct Side<'a> {
    agent: &'a ResolvedAgent,
    mandate: Effective,
    allow: Vec<Triple>,
}

impl<'a> Side<'a> {
    fn new(agent: &'a ResolvedAgent) -> Self {
        let mandate = agent.chain.effective();
        let exists =
            |name: &str| agent.broken.is_some() || agent.namespace.catalogue.get(name).is_some();
        let allow = mandate
            .allow
            .iter()
            .flatten()
            .filter(|grant| exists(&grant.upstream))
            .cloned()
            .collect();
        Self { agent, mandate, allow }
    }

    fn reaches(&self, upstream: &str) -> bool {
        self.allow.iter().any(|grant| grant.upstream == upstream)
    }
}

pub(super) fn gains(
    old: Option<&ResolvedAgent>,
    new: Option<&ResolvedAgent>,
    now: Timestamp,
) -> Vec<Change> {
    let Some(new) = new.map(Side::new) else { return Vec::new() };
    let Some(old) = old.map(Side::new) else {
        let itself = Change::added("agent", format!("with clearance {}", new.agent.clearance));
        return [itself]
            .into_iter()
            .chain(new.allow.iter().map(|grant| Change::added("allow", grant)))
            .collect();
    };
    let mut changes = Vec::new();
    access(&old, &new, &mut changes);
    limits(&old, &new, now, &mut changes);
    catalogue(&old, &new, &mut changes);
    admission(old.agent, new.agent, &mut changes);
    super::callers::gains(old.agent, new.agent, &mut changes);
    let [before, after] = [old.agent, new.agent].map(|agent| {
        let all = conditions::of(agent).into_iter().map(|condition| condition.value);
        all.filter(|condition| condition.enforced).collect::<Vec<_>>()
    });
    let lifted = beyond(&before, &after, Condition::implies);
    changes.extend(lifted.map(|condition| Change::removed(condition.test.field(), condition)));
    changes
}

/// The items of `these` that none of `those` covers.
fn beyond<'a, T: 'a>(
    these: impl IntoIterator<Item = &'a T>,
    those: impl IntoIterator<Item = &'a T> + Clone,
    covers: impl Fn(&T, &T) -> bool,
) -> impl Iterator<Item = &'a T> {
    these.into_iter().filter(move |this| !those.clone().into_iter().any(|that| covers(that, this)))
}

fn access(old: &Side<'_>, new: &Side<'_>, changes: &mut Vec<Change>) {
    changes.extend(
        beyond(&new.allow, &old.allow, Triple::covers).map(|grant| Change::added("allow", grant)),
    );
    let (before, after) = (&old.mandate, &new.mandate);
    if (before.truncated || after.truncated) && old.agent.chain != new.agent.chain {
        changes.push(Change::new("allow", "too many grants to compare", "changed"));
    }
    let [denied, still_denied] =
        [before, after].map(|m| BTreeSet::from_iter(m.deny.iter().flat_map(deny_parts)));
    let matters =
        |deny: &&Deny| deny.upstream.as_ref().is_none_or(|upstream| new.reaches(upstream));
    let lifted =
        beyond(denied.difference(&still_denied), &still_denied, Deny::implies).filter(matters);
    changes.extend(lifted.map(|deny| Change::removed("deny", deny)));

    let peers = beyond(
        after.delegation_allow.iter().flatten(),
        before.delegation_allow.iter().flatten(),
        Grant::covers,
    );
    changes.extend(peers.map(|peer| Change::added("delegation.allow", peer)));
    let unbarred = beyond(&before.delegation_deny, &after.delegation_deny, Implies::implies);
    changes.extend(unbarred.map(|peer| Change::removed("delegation.deny", peer)));
    let unattenuated = before.attenuate.difference(&after.attenuate);
    changes.extend(
        unattenuated.map(|kind| Change::removed("delegation.attenuate", format!("{kind:?}"))),
    );
}

fn limits(old: &Side<'_>, new: &Side<'_>, now: Timestamp, changes: &mut Vec<Change>) {
    if new.agent.clearance > old.agent.clearance {
        changes.push(Change::new("clearance", old.agent.clearance, new.agent.clearance));
    }
    for (field, before) in &old.mandate.ceilings {
        match new.mandate.ceilings.get(field) {
            None => changes.push(Change::removed(field, before)),
            Some(after) if after > before => changes.push(Change::new(field, before, after)),
            Some(_) => {}
        }
    }
    let joined = |items: &BTreeSet<String>| match Vec::from_iter(items.iter().cloned()).join(", ") {
        text if text.is_empty() => "none".into(),
        text => text,
    };
    match (&old.mandate.residency, &new.mandate.residency) {
        (Some(before), None) => changes.push(Change::removed("residency", joined(before))),
        (Some(before), Some(after)) if !after.is_subset(before) => {
            changes.push(Change::new("residency", joined(before), joined(after)));
        }
        _ => {}
    }
    let (before, after) = (&old.mandate.hours, &new.mandate.hours);
    if !before.is_subset(after) && opens_more(old.agent, new.agent, now) {
        let new = (!after.is_empty()).then(|| joined(after));
        changes.push(Change { field: "hours", old: Some(joined(before)), new });
    }
}

/// Windows may be in different zones, so each minute of a day in every week of a year is tried.
fn opens_more(old: &ResolvedAgent, new: &ResolvedAgent, now: Timestamp) -> bool {
    let is_open = |agent: &ResolvedAgent, moment| {
        let mut windows = agent.chain.links().iter().filter_map(|link| link.mandate.hours.as_ref());
        windows.all(|window: &Hours| window.contains(moment))
    };
    let minutes =
        (0..53).flat_map(|week| (0..24 * 60).map(move |minute| week * 7 * 24 * 60 + minute));
    let mut moments =
        minutes.filter_map(|minute| now.checked_add(SignedDuration::from_mins(minute)).ok());
    moments.any(|moment| is_open(new, moment) && !is_open(old, moment))
}

/// The same grant means something else once its upstream has another address, login or classes.
fn catalogue(old: &Side<'_>, new: &Side<'_>, changes: &mut Vec<Change>) {
    let kept = |upstream: &&Upstream| old.reaches(&upstream.name) && new.reaches(&upstream.name);
    for after in new.agent.namespace.catalogue.iter().filter(kept) {
        let Some(before) = old.agent.namespace.catalogue.get(&after.name) else { continue };
        let [before_fields, after_fields] =
            [before, after].map(|upstream| serde_json::json!(upstream));
        let keys = [&before_fields, &after_fields]
            .into_iter()
            .filter_map(Value::as_object)
            .flat_map(|map| map.keys());
        for key in BTreeSet::from_iter(keys) {
            let [was, is] = [&before_fields, &after_fields].map(|fields| fields.get(key));
            let show =
                |value: Option<&Value>| value.map(|value| format!("{} {key} {value}", after.name));
            if was != is {
                changes.push(Change { field: "upstreams", old: show(was), new: show(is) });
            }
        }
    }
}

fn admission(old: &ResolvedAgent, new: &ResolvedAgent, changes: &mut Vec<Change>) {
    if old.namespace.earned_by.is_some() && new.namespace.earned_by.is_none() {
        changes.push(Change::new("trust", "Earned", "Assigned"));
    }
    if (old.namespace.mode(), new.namespace.mode()) == (Mode::Enforce, Mode::Monitor) {
        changes.push(Change::new("mode", "Enforce", "Monitor"));
    }
    if (old.namespace.capture, new.namespace.capture) == (Capture::Redirect, Capture::Explicit) {
        changes.push(Change::new("capture", "Redirect", "Explicit"));
    }
    for (waiver, end) in new.waivers.iter() {
        let before = old.waivers.get(waiver).map(|end| end.value);
        let show = |end: Timestamp| format!("{waiver:?} until {end}");
        if before < Some(end.value) {
            changes.push(Change {
                field: "waive",
                old: before.map(show),
                new: Some(show(end.value)),
            });
        }
    }
    let (Some(before), Some(after)) = (old.object.agent(), new.object.agent()) else { return };
    let images =
        beyond(&after.workload.images, &before.workload.images, |a, b| repository_covers(a, b));
    changes.extend(images.map(|image| Change::added("workload.images", image)));
    let name = &new.object.key.name;
    for (field, was, is) in [
        ("workload.serviceAccountName", before.service_account(name), after.service_account(name)),
        ("workload.credentialsSecretName", before.credentials_secret(), after.credentials_secret()),
    ] {
        changes.extend((was != is).then(|| Change::new(field, was, is)));
    }
}
