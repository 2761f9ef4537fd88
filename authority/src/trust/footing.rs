//! What a track record takes from the bundles.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use remit_core::bundle::Bundle;
use remit_core::catalogue::{Protocol, Upstream};
use remit_core::messages::AgentName;
use remit_core::trust::{Footing, TrustMode};

use crate::store::trust::agent_in;

pub(super) fn of_all(bundles: &HashMap<AgentName, Arc<Bundle>>) -> Vec<(AgentName, Footing)> {
    let namespaces: HashSet<_> =
        bundles.values().map(|bundle| (&*bundle.namespace, &*bundle.principal)).collect();
    let footing = |bundle: &Bundle| {
        let is_own = |agent: AgentName| {
            bundles.get(&agent).is_some_and(|other| other.principal == bundle.principal)
        };
        let is_sibling = |upstream: &&Upstream| {
            upstream.mtls_server().and_then(agent_in).is_some_and(is_own)
                || service(upstream).is_some_and(|service| {
                    let speaks_a2a = upstream.protocol == Protocol::A2a;
                    (speaks_a2a && namespaces.contains(&(&*service.namespace, &*bundle.principal)))
                        || is_own(service)
                })
        };
        Footing {
            principal: bundle.principal.clone(),
            clearance: bundle.clearance,
            mode: if bundle.trust.earned.is_some() {
                TrustMode::Earned
            } else {
                TrustMode::Assigned
            },
            code: bundle.trust.code,
            killed: bundle.killed.is_some(),
            siblings: bundle
                .catalogue
                .iter()
                .filter(is_sibling)
                .map(|upstream| upstream.name.clone())
                .collect(),
        }
    };
    // With a link missing, the rest of a bundle is a guess. A kill holds even so.
    let known =
        bundles.iter().filter(|(_, bundle)| bundle.unresolved.is_none() || bundle.killed.is_some());
    known.map(|(agent, bundle)| (agent.clone(), footing(bundle))).collect()
}

/// The Kubernetes Service that an upstream's host names.
fn service(upstream: &Upstream) -> Option<AgentName> {
    match upstream.url.host.to_string().split('.').collect::<Vec<_>>()[..] {
        [name, namespace] | [name, namespace, "svc", ..] => Some(AgentName::new(namespace, name)),
        _ => None,
    }
}
