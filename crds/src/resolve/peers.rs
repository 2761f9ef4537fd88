//! Compares an Agent with the Agents that it may delegate to, where its mandate asks for attenuation.

use std::collections::BTreeSet;

use jiff::Timestamp;
use remit_core::{
    catalogue::Upstream,
    delegation::{Comparison, Holder, agent_of, excess},
    mandate::Mode,
};

use super::ResolvedAgent;
use crate::{Key, Kind, Snapshot};

impl ResolvedAgent {
    fn holder(&self) -> Holder<'_> {
        Holder { chain: &self.chain, catalogue: &self.namespace.catalogue }
    }
}

impl Snapshot {
    pub(super) fn compare_peers(&self, agent: &ResolvedAgent, now: Timestamp) -> Vec<Comparison> {
        let delegations = agent.chain.links().iter().flat_map(|link| &link.mandate.delegation);
        let kinds: BTreeSet<_> = delegations.flat_map(|delegation| &delegation.attenuate).collect();
        let upstreams = agent.namespace.catalogue.iter();
        let peers = upstreams
            .filter(|upstream| !kinds.is_empty() && agent.chain.names_upstream(&upstream.name))
            .filter_map(|upstream| {
                let key = self.peer_of(upstream)?;
                Some((upstream, self.agent_alone(&key.namespace, &key.name, now)?))
            });
        let mut comparisons = Vec::new();
        for (upstream, peer) in peers {
            let unbound = match peer.mode_unless_killed() {
                _ if peer.broken.is_some() => Some("its mandate does not resolve"),
                Mode::Monitor => Some("it is in Monitor mode, so nothing holds it to its mandate"),
                Mode::Enforce => None,
            };
            comparisons.extend(kinds.iter().map(|kind| {
                Comparison {
                    upstream: upstream.name.clone(),
                    of: **kind,
                    excess: unbound
                        .map(str::to_owned)
                        .or_else(|| excess(**kind, agent.holder(), peer.holder())),
                }
            }));
        }
        comparisons
    }

    /// The Agent of this cluster that an upstream delegates to.
    fn peer_of(&self, upstream: &Upstream) -> Option<Key> {
        let peer = upstream.peer()?;
        let (domain, agent) = agent_of(&peer)?;
        (domain == self.governor().trust_domain())
            .then(|| Key::agent(&agent.namespace, &agent.name))
    }

    /// The AgentNamespaces that catalogue one of these Agents as a peer.
    pub(crate) fn cataloguing(&self, agents: &BTreeSet<Key>) -> Vec<Key> {
        let names_one = |upstream| self.peer_of(upstream).is_some_and(|key| agents.contains(&key));
        let namespaces = self.all(Kind::AgentNamespace).filter(|object| {
            object.agent_namespace().is_some_and(|spec| spec.upstreams.iter().any(names_one))
        });
        namespaces.map(|object| object.key.clone()).collect()
    }
}
