//! What a responder offers, and what an initiator makes of an offer.

use jiff::Timestamp;
use remit_protocols::atn::documents::Kind;
use remit_protocols::atn::handshake::Request;
use serde::Serialize;
use serde_json::Value;

use super::algebra::demands;
use super::settings::MAX_SECONDS;
use super::verify::{Peer, fault, malformed};
use super::{Agreed, Capability, Edition, Manifest, Profile, Role};
use crate::{clearance::Clearance, decision::Refusal, reason::Reason, serves::ServedPort};

const MAX_REQUESTED: usize = 32;
const MAX_PURPOSE: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Scope {
    pub capabilities: Vec<Capability>,
    pub duration_seconds: u64,
    pub purpose: String,
}

fn unsatisfiable(id: &str, why: impl std::fmt::Display) -> Refusal {
    fault(Reason::AtnScopeUnsatisfiable, format_args!("{id} cannot be agreed: {why}"))
}

fn admits(port: &ServedPort, peer: &str, clearance: Clearance) -> bool {
    port.callers.iter().any(|listed| listed.matches(peer))
        && port.min_clearance.is_none_or(|least| clearance >= least)
}

impl Scope {
    pub fn read(json: &Value) -> Result<Self, Refusal> {
        let unreadable = |why| malformed("the scope", why);
        let seconds = json.get("duration_seconds").and_then(Value::as_u64);
        Ok(Self {
            capabilities: Manifest::read(json, |_| true).map_err(unreadable)?.capabilities,
            duration_seconds: seconds.ok_or_else(|| unreadable("it has no duration".into()))?,
            purpose: json.get("purpose").and_then(Value::as_str).unwrap_or_default().into(),
        })
    }

    /// All of a request that can be had. With nothing, the refusal is that of the first capability.
    pub fn offer(
        own: &Edition,
        peer: &Peer,
        request: &Request,
        now: Timestamp,
    ) -> Result<Self, Refusal> {
        let Request { capability_ids: ids, duration_seconds, purpose } = request;
        if ids.len() > MAX_REQUESTED || purpose.len() > MAX_PURPOSE {
            let limits =
                format!("{MAX_REQUESTED} capabilities and a purpose of {MAX_PURPOSE} bytes");
            return Err(malformed("the request", format_args!("its limits are {limits}")));
        }
        let (mut capabilities, mut first_refusal) = (Vec::<Capability>::new(), None);
        for id in ids {
            let mut offers = own.profile.offers.iter();
            let open = offers.find(|(port, offered)| {
                offered.id == *id && admits(port, &peer.party.agent_id, peer.clearance())
            });
            let met = open
                .ok_or_else(|| {
                    unsatisfiable(id, "it is not offered to this agent at its clearance")
                })
                .and_then(|(_, offered)| peer.meet(&own.profile, offered, now));
            match met {
                Ok(met) if !capabilities.contains(&met) => capabilities.push(met),
                Ok(_) => {}
                Err(refusal) => _ = first_refusal.get_or_insert(refusal),
            }
        }
        let duration_seconds = longest(own, peer, &capabilities, now).min(*duration_seconds);
        match first_refusal {
            Some(refusal) if capabilities.is_empty() => Err(refusal),
            _ if capabilities.is_empty() || duration_seconds == 0 => {
                Err(unsatisfiable("a session", "it would have no capability or no time"))
            }
            _ => Ok(Self { capabilities, duration_seconds, purpose: purpose.clone() }),
        }
    }

    /// What the Agent may do at `upstream` under this offer. `None` if the offer is sound, but not what was asked for.
    pub fn judge(
        &self,
        (own, upstream): (&Edition, &str),
        peer: &Peer,
        request: &Request,
        now: Timestamp,
    ) -> Result<Option<Capability>, Refusal> {
        let manifests =
            [("initiator", Some(&own.profile.manifest)), ("responder", peer.manifest.as_ref())];
        let (asked, extra): (Vec<_>, Vec<_>) = self
            .capabilities
            .iter()
            .partition(|offered| request.capability_ids.contains(&offered.id));
        for offered in &asked {
            for (whose, manifest) in
                manifests.iter().filter_map(|(whose, it)| Some((whose, (*it)?)))
            {
                let limit = manifest.find(offered);
                if let Some(field) =
                    limit.map_or(Some("schema".into()), |it| offered.excess_over(it, now))
                {
                    let message = format!("the offer exceeds the {whose}'s manifest in {field}");
                    return Err(fault(Reason::AtnOfferTooWide, message));
                }
            }
        }
        let wanted = own.profile.want(upstream).map(|want| &want.capability);
        let Some((offered, wanted)) = asked.first().zip(wanted) else {
            return Err(unsatisfiable("a session", "the offer lacks what was asked for"));
        };
        let held = offered.intersect(&peer.meet(&own.profile, wanted, now)?, now);
        let held = held.map_err(|dropped| unsatisfiable(&dropped.id, dropped.message))?;
        peer.can_hold(&held)?;
        let is_as_asked = extra.is_empty()
            && asked.len() == 1
            && self.purpose == request.purpose
            && (1..=request.duration_seconds).contains(&self.duration_seconds);
        Ok(is_as_asked.then_some(held))
    }
}

/// The most seconds that a session with these capabilities may last.
pub fn longest(own: &Edition, peer: &Peer, capabilities: &[Capability], now: Timestamp) -> u64 {
    let valid = own.valid_until.min(peer.valid_until).duration_since(now).as_secs();
    let bounds = capabilities.iter().flat_map(|capability| {
        let minutes = capability.conditions.max_session_minutes;
        [capability.resource_bounds.max_duration_seconds, minutes.map(|it| it.saturating_mul(60))]
    });
    bounds.flatten().fold(u64::try_from(valid).unwrap_or(0).min(MAX_SECONDS), u64::min)
}

impl Peer {
    /// L0, unless its manifest says more.
    pub fn clearance(&self) -> Clearance {
        self.manifest.as_ref().and_then(|manifest| manifest.clearance).unwrap_or(Clearance::L0)
    }

    /// Without what serves only to work out a scope, which is nearly all of its size.
    pub fn without_lists(mut self) -> Self {
        self.manifest = (self.manifest)
            .map(|manifest| Manifest { clearance: manifest.clearance, ..Manifest::default() });
        self.delegated.iter_mut().for_each(|delegated| delegated.scope = Vec::new());
        self
    }

    /// What is left of one of the Agent's capabilities by this peer's manifest and delegation.
    fn meet(
        &self,
        profile: &Profile,
        own: &Capability,
        now: Timestamp,
    ) -> Result<Capability, Refusal> {
        let only = Manifest { capabilities: vec![own.clone()], ..Manifest::default() };
        let ours = Manifest { refusals: profile.manifest.refusals.clone(), ..only.clone() };
        let theirs = self.manifest.as_ref().unwrap_or(&only);
        let met = ours.meet(own, theirs, ["this agent", &self.party.agent_id], now).map_err(
            |dropped| {
                let refusal = unsatisfiable(&dropped.id, dropped.message);
                if dropped.reason == "refusal" {
                    Refusal { reason: Reason::AtnRefused, ..refusal }
                } else {
                    refusal
                }
            },
        )?;
        let met = match &self.delegated {
            Some(delegated) => delegated.narrow(&met).ok_or_else(|| {
                unsatisfiable(
                    &own.id,
                    format_args!("it is not delegated to {}", self.party.agent_id),
                )
            })?,
            None => met,
        };
        self.can_hold(&met).map(|()| met)
    }

    /// Remit agrees to nothing that it could not keep to.
    fn can_hold(&self, capability: &Capability) -> Result<(), Refusal> {
        if let Some(name) = capability.conditions.extensions.keys().next() {
            let why = format!("Remit cannot enforce the condition {name}");
            return Err(unsatisfiable(&capability.id, why));
        }
        let shows = |kind: Kind| self.party.artifacts.contains_key(kind.name());
        let holds = |name: &str, demand: &Value| match (name, demand.as_str()) {
            (_, Some("optional")) | ("transport", Some("tls1.2" | "tls1.3")) => true,
            ("counterparty_provenance", Some("required")) => shows(Kind::Provenance),
            ("counterparty_delegation", Some("required")) => shows(Kind::Delegation),
            _ => false,
        };
        let mut preconditions = capability.preconditions.iter();
        match preconditions.find(|(name, all)| !demands(all).iter().all(|it| holds(name, it))) {
            Some((name, _)) => Err(unsatisfiable(
                &capability.id,
                format_args!("the precondition {name} is not met"),
            )),
            None => Ok(()),
        }
    }
}

impl Profile {
    /// Whether the Agent could still agree to all of a session.
    pub fn stands_by(&self, session: &Agreed, now: Timestamp) -> bool {
        let mut own: Vec<&Capability> = Vec::new();
        match session.role {
            Role::Initiator => {
                let wants = self.wants.iter().filter(|want| want.negotiate.agent == session.peer);
                own.extend(wants.map(|want| &want.capability));
            }
            Role::Responder => {
                let is_open = |port| admits(port, &session.peer, session.clearance);
                own.extend(self.offers.iter().filter(|(port, _)| is_open(port)).map(|(_, it)| it));
            }
        }
        session.capabilities.iter().all(|agreed| {
            let covers = |own: &&Capability| {
                (&own.id, &own.schema) == (&agreed.id, &agreed.schema)
                    && agreed.excess_over(own, now).is_none()
            };
            self.manifest.refuses(agreed).is_none() && own.iter().any(covers)
        })
    }
}
