//! `delegation.allow`: the agents behind the upstreams that were called.

use std::collections::BTreeSet;

use remit_core::catalogue::Catalogue;
use remit_core::mandate::Delegation;
use remit_core::pattern::Grant;

use super::basis::Basis;
use super::grants::Entry;
use super::notes::Notes;

/// `None` if the Agent neither called a peer nor names any today.
pub(super) fn learn(
    basis: &Basis,
    catalogue: &Catalogue,
    entries: &[Entry],
    notes: &mut Notes,
) -> Option<BTreeSet<Grant>> {
    let names: BTreeSet<_> = entries.iter().map(|entry| &entry.upstream).collect();
    let called = names.into_iter().filter_map(|name| Some((name, catalogue.get(name)?.peer()?)));
    let (own, mut peers) = (basis.own_rule(), BTreeSet::new());
    for (name, peer) in called {
        let objection = basis.bundle.chain.links().iter().find(|link| {
            link.mandate.delegation.as_ref().is_some_and(|Delegation { allow, deny, .. }| {
                let omits = |list: &Vec<Grant>| !list.iter().any(|grant| grant.matches(&peer));
                deny.iter().any(|glob| glob.restricts(&peer))
                    || (link.rule != own && allow.as_ref().is_some_and(omits))
            })
        });
        match objection.map(|link| link.rule.join("delegation")) {
            Some(rule) => notes.refused.push(format!("{name}: {rule} does not allow {peer}.")),
            None => peers.extend(peer.parse::<Grant>()),
        }
    }
    let names_some = basis.own().delegation.is_some_and(|own| own.allow.is_some());
    (names_some || !peers.is_empty()).then_some(peers)
}
