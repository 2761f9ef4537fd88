//! What an Agent can tell another organisation, all of it read from its bundle.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::capability::{
    Bounds, Capability, Conditions, Effects, ExternalCalls, Manifest, Persistence, Refused, Schema,
    SubInvocations,
};
use super::settings::{Facts, MAX_SECONDS, Negotiate};
use super::window::Window;
use crate::{
    bundle::Bundle,
    catalogue::Host,
    mandate::{Deny, Effective, ceiling},
    pattern::Grant,
    serves::ServedPort,
    source::Source,
};

/// A link that would list more of a capability's actions keeps its parent's.
const MAX_LISTED: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    /// All that it asks for or offers.
    pub manifest: Manifest,
    pub(super) wants: Vec<Want>,
    pub(super) offers: Vec<(ServedPort, Capability)>,
    /// The scope of each object that narrows what it may do, the root's first and its own last.
    pub(super) scopes: Vec<(Source, Vec<String>)>,
    pub(super) facts: Facts,
    pub(super) expires: Option<Timestamp>,
}

/// What it would do at one negotiated upstream.
#[derive(Clone, Debug, PartialEq)]
pub struct Want {
    upstream: String,
    pub negotiate: Negotiate,
    pub capability: Capability,
}

impl Bundle {
    /// Whether it offers a capability, or is granted an upstream that negotiates.
    pub fn takes_part_in_atn(&self) -> bool {
        let mut negotiated = self.catalogue.iter().filter(|upstream| upstream.negotiate.is_some());
        self.serves.iter().any(|port| !port.capabilities.is_empty())
            || negotiated.any(|upstream| self.chain.names_upstream(&upstream.name))
    }
}

impl Profile {
    /// `None` for an Agent that may do nothing now, which withdraws all that it has published.
    pub fn of(bundle: &Bundle, now: Timestamp) -> Option<Self> {
        let expires = bundle.chain.least(&ceiling::EXPIRES).map(|end| end.value);
        if bundle.killed.is_some()
            || bundle.unresolved.is_some()
            || expires.is_some_and(|end| end <= now)
        {
            return None;
        }
        let effective = bundle.chain.effective();
        let limits = limits(bundle, &effective, now)?;
        let capability =
            |id: &str, schema: &Schema, [actions, resources]: [Vec<Grant>; 2]| Capability {
                id: id.into(),
                schema: schema.clone(),
                actions,
                resources,
                ..limits.clone()
            };
        let wants = bundle.catalogue.iter().filter_map(|upstream| {
            let negotiate = upstream.negotiate.clone()?;
            let granted = granted(&effective, &upstream.name)?;
            let capability = capability(&negotiate.capability, &negotiate.schema, granted);
            Some(Want { upstream: upstream.name.clone(), negotiate, capability })
        });
        let offers = bundle.serves.iter().flat_map(|port| {
            port.capabilities.iter().map(|offered| {
                let patterns = [offered.actions.clone(), offered.resources.clone()];
                let capability = Capability {
                    persistence: offered.persistence.map_or(limits.persistence, Into::into),
                    ..capability(&offered.id, &offered.schema, patterns)
                };
                (port.clone(), capability)
            })
        });
        let (wants, offers): (Vec<_>, Vec<_>) = (wants.collect(), offers.collect());
        let all = wants.iter().map(|want| &want.capability).chain(offers.iter().map(|(_, it)| it));
        Some(Self {
            manifest: Manifest {
                capabilities: merged(all),
                refusals: effective.deny.iter().filter_map(refusal).collect(),
                clearance: Some(bundle.clearance),
            },
            scopes: scopes(bundle, &wants, &offers),
            facts: bundle.provenance.clone().unwrap_or_default(),
            wants,
            offers,
            expires,
        })
    }

    pub fn want(&self, upstream: &str) -> Option<&Want> {
        self.wants.iter().find(|want| want.upstream == upstream)
    }
}

/// What all of an Agent's capabilities have in common. `None` if its hours never meet.
fn limits(bundle: &Bundle, effective: &Effective, now: Timestamp) -> Option<Capability> {
    let chain = &bundle.chain;
    let hours = chain.links().iter().filter_map(|link| link.mandate.hours.clone());
    let hours: Vec<_> = hours.map(Window::from).collect();
    let time_window = match &hours[..] {
        [] => None,
        all => Some(Window::meet(&all.iter().collect::<Vec<_>>(), now)?),
    };
    let mut reached = bundle.catalogue.iter().filter(|it| chain.names_upstream(&it.name));
    let rate = chain.least(&ceiling::CALLS_PER_MINUTE);
    // Without a budget for each session, one can spend at most a day's.
    let tokens =
        chain.least(&ceiling::TOKENS_PER_SESSION).or(chain.least(&ceiling::TOKENS_PER_DAY));
    let cost = chain.least(&ceiling::COST_PER_SESSION).or(chain.least(&ceiling::COST_PER_DAY));
    let time = chain.least(&ceiling::WALL_CLOCK_PER_SESSION);
    Some(Capability {
        id: String::new(),
        schema: Schema { url: String::new(), digest: String::new() },
        actions: Vec::new(),
        resources: Vec::new(),
        conditions: Conditions {
            rate_limit: rate.and_then(|most| format!("{}/min", most.value).parse().ok()),
            data_residency: effective.residency.clone().map(Vec::from_iter),
            time_window,
            max_response_size_bytes: (chain.least(&ceiling::MAX_RESPONSE_SIZE))
                .map(|most| most.value.bytes()),
            ..Conditions::default()
        },
        effects: chain.least(&ceiling::EFFECTS).map_or(Effects::Mutating, |most| most.value.into()),
        external_calls: if reached.any(|it| matches!(it.url.host, Host::Wildcard(_))) {
            ExternalCalls::Free
        } else {
            ExternalCalls::ListedOnly
        },
        sub_invocations: if effective.delegation_allow.iter().all(BTreeSet::is_empty) {
            SubInvocations::Forbidden
        } else {
            SubInvocations::FreshHandshakeRequired
        },
        persistence: Persistence::SessionOnly,
        resource_bounds: Bounds {
            max_tokens: tokens.map(|most| most.value),
            max_duration_seconds: Some(
                time.map_or(MAX_SECONDS, |most| most.value.to_std().as_secs()),
            ),
            max_cost_usd: cost.map(|most| most.value),
        },
        preconditions: Default::default(),
        category: None,
        categories: Vec::new(),
    })
}

/// The actions and the resources of an upstream that are allowed at all. The mandate itself still judges each pair.
fn granted(effective: &Effective, upstream: &str) -> Option<[Vec<Grant>; 2]> {
    let triples = effective.allow.iter().flatten().filter(|triple| triple.upstream == upstream);
    let (actions, resources): (BTreeSet<_>, BTreeSet<_>) = triples
        .map(|it| (it.action.clone(), it.resource.clone().unwrap_or_else(Grant::everything)))
        .unzip();
    (!actions.is_empty()).then(|| [actions, resources].map(Vec::from_iter))
}

/// A manifest lists a capability once, however many upstreams and ports use it.
fn merged<'a>(all: impl Iterator<Item = &'a Capability>) -> Vec<Capability> {
    let mut merged: Vec<Capability> = Vec::new();
    for new in all {
        match merged.iter_mut().find(|old| (&old.id, &old.schema) == (&new.id, &new.schema)) {
            Some(old) => {
                old.actions.extend(new.actions.iter().cloned());
                old.resources.extend(new.resources.iter().cloned());
                old.persistence = old.persistence.max(new.persistence);
            }
            None => merged.push(new.clone()),
        }
    }
    merged
}

/// Only a whole category means anything to another organisation.
fn refusal(deny: &Deny) -> Option<Refused> {
    let Deny { upstream: None, actions: None, resources: None, category: category @ Some(_) } =
        deny
    else {
        return None;
    };
    Some(Refused { category: category.clone(), id: None, scope: Some("all".into()) })
}

fn scopes(
    bundle: &Bundle,
    wants: &[Want],
    offers: &[(ServedPort, Capability)],
) -> Vec<(Source, Vec<String>)> {
    let entries = |id: &str, actions: &[Grant]| -> Vec<String> {
        let is_all = |action: &Grant| *action == Grant::everything();
        actions.iter().map(|it| if is_all(it) { id.into() } else { format!("{id}:{it}") }).collect()
    };
    let offered: Vec<_> = offers.iter().flat_map(|(_, it)| entries(&it.id, &it.actions)).collect();
    let mut wanted: Vec<_> = wants.iter().map(|want| vec![want.capability.id.clone()]).collect();
    let scope = |wanted: &[Vec<String>]| {
        Vec::from_iter(wanted.iter().flatten().chain(&offered).cloned().collect::<BTreeSet<_>>())
    };
    let own = Source::new("Agent", &bundle.agent);
    let (mut effective, mut scopes) = (Effective::default(), Vec::new());
    for link in bundle.chain.links().iter().filter(|link| link.mandate.allow.is_some()) {
        effective = effective.intersect(&(&link.mandate).into());
        for (want, listed) in wants.iter().zip(&mut wanted) {
            let few =
                granted(&effective, &want.upstream).filter(|[all, _]| all.len() <= MAX_LISTED);
            if let Some([actions, _]) = few {
                *listed = entries(&want.capability.id, &actions);
            }
        }
        if link.rule.object != own {
            scopes.push((link.rule.object.clone(), scope(&wanted)));
        }
    }
    scopes.push((own, scope(&wanted)));
    scopes
}
