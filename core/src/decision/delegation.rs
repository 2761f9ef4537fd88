//! The delegation step of a decision: the peer's identity, the task's depth, and attenuation.

use super::{Judge, Refusal, Usage};
use crate::{
    catalogue::Upstream,
    conduct::{Cause, Remedy},
    delegation::{Delegated, Lineage},
    mandate::{Delegation, ceiling::DELEGATION_DEPTH},
    reason::Reason,
    source::{Rule, Source},
};

fn denied(message: String, rule: Rule) -> Refusal {
    Refusal::new(Reason::DelegationDenied, message).by(rule)
}

impl Judge<'_> {
    /// What to record of a call that is a delegation, and each limit that it breaks.
    pub(super) fn delegate(
        &self,
        upstream: &Upstream,
        usage: &Usage,
    ) -> Option<(Delegated, Vec<Refusal>)> {
        let peer = upstream.peer()?;
        let (matched, mut breaches) = self.match_peer(&peer);

        let inherited = usage.tasks().lineage(self.elapsed);
        let depth = u64::from(inherited.depth) + 1;
        let own = self.bundle.chain.each(&DELEGATION_DEPTH).map(|most| (most.value, most.rule));
        let callers = inherited.limit.map(|limit| {
            (limit.into(), Source::new("Agent", "(an earlier one)").at(DELEGATION_DEPTH.field))
        });
        for (most, rule) in callers.into_iter().chain(own) {
            if depth > most.min(u8::MAX.into()) {
                let message =
                    format!("this would be delegation {depth} of a task that allows {most}");
                breaches.push(Refusal::new(Reason::DelegationTooDeep, message).by(rule));
            }
        }

        let mut attenuated = None;
        for (delegation, rule) in self.delegations() {
            for kind in &delegation.attenuate {
                let mut known = self.bundle.peers.iter();
                let compared = known.find(|it| it.upstream == upstream.name && it.of == *kind);
                // An ATN session's scope and bounds lie within this agent's own.
                let unknown = (upstream.negotiate.is_none())
                    .then_some("it is no Agent of this cluster, so what it holds is unknown");
                let excess = compared.map_or(unknown, |compared| compared.excess.as_deref());
                attenuated = Some(attenuated.unwrap_or(true) && excess.is_none());
                breaches.extend(excess.map(|excess| {
                    let message = format!("{peer} must hold no more than this agent, but {excess}");
                    Refusal::new(Reason::NotAttenuated, message).by(rule.join("attenuate"))
                }));
            }
        }
        let matched = matched.map(|rule| rule.to_string());
        Some((Delegated { peer, depth, matched, attenuated }, breaches))
    }

    /// Housekeeping hands nothing on, but it goes to no peer that could never be given a task.
    pub(super) fn may_address(&self, upstream: &Upstream) -> Result<(), Refusal> {
        let lifts = matches!(
            self.bundle.conduct.remedy(Cause::DelegationDenied),
            Remedy::Continue | Remedy::Pause
        );
        let is_own = |refusal: &Refusal| refusal.rule.iter().all(|rule| rule.object == self.own());
        let mut breaches = upstream.peer().into_iter().flat_map(|peer| self.match_peer(&peer).1);
        breaches.find(|refusal| !(lifts && is_own(refusal))).map_or(Ok(()), Err)
    }

    /// What the sidecar behind an upstream is told of the task. Only a delegation makes it deeper.
    pub fn onward(&self, upstream: &Upstream, usage: &Usage) -> Lineage {
        let Lineage { depth, limit } = usage.tasks().lineage(self.elapsed);
        let own = self.bundle.chain.least(&DELEGATION_DEPTH);
        let own = own.map(|most| u8::try_from(most.value).unwrap_or(u8::MAX));
        Lineage {
            depth: depth.saturating_add(upstream.peer().is_some().into()),
            limit: limit.into_iter().chain(own).min(),
        }
    }

    fn delegations(&self) -> impl Iterator<Item = (&Delegation, Rule)> {
        let links = self.bundle.chain.links().iter();
        links.filter_map(|link| {
            Some((link.mandate.delegation.as_ref()?, link.rule.join("delegation")))
        })
    }

    /// The nearest entry that allows the peer, and each link's objection to it.
    fn match_peer(&self, peer: &str) -> (Option<Rule>, Vec<Refusal>) {
        let (mut matched, mut breaches) = (None, Vec::new());
        for (delegation, rule) in self.delegations() {
            if let Some(index) = delegation.deny.iter().position(|glob| glob.restricts(peer)) {
                let rule = rule.join(format_args!("deny[{index}]"));
                breaches.push(denied(format!("delegation to {peer} is denied"), rule));
            }
            let Some(allow) = &delegation.allow else { continue };
            match allow.iter().position(|grant| grant.matches(peer)) {
                Some(index) => matched = Some(rule.join(format_args!("allow[{index}]"))),
                None => breaches.push(denied(
                    format!("{peer} is not among the agents that may be delegated to"),
                    rule.join("allow"),
                )),
            }
        }
        if self.delegations().all(|(delegation, _)| delegation.allow.is_none()) {
            breaches.push(denied(
                format!("{peer} is another agent, and no mandate allows delegation"),
                self.own().at("spec.mandate.delegation.allow"),
            ));
        }
        (matched, breaches)
    }
}
