//! Each Agent's signed bundle, and which of them the authority has yet to hear of.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use remit_core::bundle::Bundle;
use remit_core::messages::{AgentName, Publication, SidecarCount};
use remit_core::pod::{BUNDLE_FILE, bundle_config_map};
use remit_core::signed::{PublicKey, SigningKey};
use remit_crds::{Key, ResolvedAgent};
use serde_json::Value;
use tokio::sync::Notify;
use uuid::Uuid;

use crate::context::Context;

#[derive(Clone)]
pub(crate) struct Signed {
    pub(crate) bundle: Arc<Bundle>,
    pub(crate) jws: Arc<str>,
    signer: PublicKey,
    since: Instant,
}

#[derive(Default)]
struct Table {
    signed: HashMap<Key, Signed>,
    unsent: BTreeSet<Key>,
    /// What the authority has said of each Agent's sidecars since its bundle last changed.
    reports: HashMap<Key, SidecarCount>,
    last_deletion: Option<Instant>,
    longest_lease: Duration,
}

#[derive(Default)]
pub(crate) struct Bundles {
    table: Mutex<Table>,
    pub(crate) changed: Notify,
}

impl Bundles {
    /// Resolves an Agent afresh, and signs a new revision if its bundle differs. `None` if it does not exist.
    pub(crate) fn refresh(
        &self,
        context: &Context,
        key: &Key,
    ) -> anyhow::Result<Option<(ResolvedAgent, Signed)>> {
        // Taken before the cache is read, so that an older view can never be signed after a newer one.
        let mut table = self.table.lock();
        let snapshot = context.cache.read();
        table.longest_lease = table.longest_lease.max(snapshot.governor().lease().to_std());
        let signer = &context.keys.in_force().bundle;
        let Some(agent) = snapshot.agent(&key.namespace, &key.name, Timestamp::now()) else {
            if let Some(blank) = snapshot.bundle_of_killed(key) {
                // With its catalogue, a sidecar can still refuse in each caller's protocol.
                let bundle = match table.signed.get(key) {
                    Some(last) => Bundle { killed: blank.killed, ..Bundle::clone(&last.bundle) },
                    None => blank,
                };
                self.publish(&mut table, key, bundle, signer)?;
            } else if table.signed.remove(key).is_some() || table.last_deletion.is_none() {
                table.last_deletion = Some(Instant::now());
                self.announce(&mut table, key);
            }
            return Ok(None);
        };
        let mut bundle = agent.bundle(snapshot.governor(), 0);
        if let Some(provenance) = &mut bundle.provenance {
            provenance.build = crate::controllers::attested_build(context, &agent.object);
        }

        let held = table.signed.get(key);
        let previous = held
            .map(|held| Arc::clone(&held.bundle))
            .or_else(|| stored(context, key).map(Arc::new));
        let reported =
            agent.object.status.get("revision").and_then(Value::as_u64).unwrap_or_default();
        bundle.revision = revision(&bundle, previous.as_deref(), reported);
        if held.is_none_or(|held| *held.bundle != bundle) {
            crate::evidence::revised(context, &snapshot, &agent, &bundle);
        }
        Ok(Some((agent, self.publish(&mut table, key, bundle, signer)?)))
    }

    /// Refreshes the Agents that are gone, and have a bundle only to tell their pods of a kill.
    pub(crate) fn refresh_deleted(&self, context: &Context) -> anyhow::Result<()> {
        let mut deleted: Vec<Key> = self.table.lock().signed.keys().cloned().collect();
        deleted.retain(|key| context.cache.read().get(key).is_none());
        deleted.iter().try_for_each(|key| self.refresh(context, key).map(drop))
    }

    /// Signs a bundle, unless this key already has.
    fn publish(
        &self,
        table: &mut Table,
        key: &Key,
        bundle: Bundle,
        signer: &SigningKey,
    ) -> anyhow::Result<Signed> {
        let held = table.signed.get(key).filter(|held| *held.bundle == bundle);
        if let Some(held) = held.filter(|held| held.signer == signer.public()) {
            return Ok(held.clone());
        }
        let signed = Signed {
            jws: signer.sign(&bundle)?.into(),
            signer: signer.public(),
            bundle: Arc::new(bundle),
            since: held.map_or_else(Instant::now, |held| held.since),
        };
        table.signed.insert(key.clone(), signed.clone());
        self.announce(table, key);
        Ok(signed)
    }

    /// Each `namespace/name` whose bundle holds a kill.
    pub(crate) fn killed(&self) -> BTreeSet<String> {
        let table = self.table.lock();
        let killed = table.signed.iter().filter(|(_, signed)| signed.bundle.killed.is_some());
        killed.map(|(key, _)| format!("{}/{}", key.namespace, key.name)).collect()
    }

    fn announce(&self, table: &mut Table, key: &Key) {
        table.unsent.insert(key.clone());
        table.reports.remove(key);
        self.changed.notify_one();
    }

    /// What has changed since the last call, or else `everything`.
    pub(crate) fn take_unsent(&self, everything: bool) -> Vec<(AgentName, Publication)> {
        let mut table = self.table.lock();
        let unsent = std::mem::take(&mut table.unsent);
        let publication = |key: &Key| {
            let bundle =
                table.signed.get(key).map(|signed| Publication::Bundle(signed.jws.to_string()));
            (AgentName::new(&key.namespace, &key.name), bundle.unwrap_or(Publication::Deleted))
        };
        if everything {
            table.signed.keys().map(publication).collect()
        } else {
            unsent.iter().map(publication).collect()
        }
    }

    /// Takes the authority's counts, and returns the Agents for which they have changed.
    pub(crate) fn take_counts(&self, counts: Vec<(AgentName, SidecarCount)>) -> BTreeSet<Key> {
        let Table { reports, unsent, .. } = &mut *self.table.lock();
        let counts = counts
            .into_iter()
            .map(|(agent, count)| (Key::agent(&agent.namespace, &agent.name), count));
        // The count for an unsent bundle is about the revision before it.
        let before =
            std::mem::replace(reports, counts.filter(|(key, _)| !unsent.contains(key)).collect());
        before
            .keys()
            .chain(reports.keys())
            .filter(|key| before.get(key) != reports.get(key))
            .cloned()
            .collect()
    }

    /// How many of an Agent's sidecars run its latest bundle.
    pub(crate) fn running(&self, key: &Key) -> u32 {
        self.table.lock().reports.get(key).map_or(0, |count| count.current)
    }

    /// Whether each sidecar is up to date, and for at least how long it has had the same news to hear.
    pub(crate) fn report(&self, key: &Key) -> (BTreeMap<Uuid, bool>, Duration) {
        let table = self.table.lock();
        let since = table.signed.get(key).map(|signed| signed.since).or(table.last_deletion);
        let each = table.reports.get(key).map(|count| count.each.clone());
        (each.unwrap_or_default(), since.map_or(Duration::ZERO, |since| since.elapsed()))
    }

    /// A sidecar may still hold a lease from before the Governor shortened them.
    pub(crate) fn longest_lease(&self) -> Duration {
        self.table.lock().longest_lease
    }
}

/// The bundle in an Agent's ConfigMap, if this operator signed it.
fn stored(context: &Context, key: &Key) -> Option<Bundle> {
    let config_map = context.config_maps.live.get(&key.namespace, &bundle_config_map(&key.name))?;
    context
        .keys
        .in_force()
        .bundle_keys
        .verify(config_map.get("data")?.get(BUNDLE_FILE)?.as_str()?)
        .ok()
}

/// Revisions only rise, even after a restart that finds an old bundle put back in the ConfigMap.
fn revision(new: &Bundle, previous: Option<&Bundle>, reported: u64) -> u64 {
    let previous =
        previous.filter(|previous| previous.uid == new.uid && previous.revision >= reported);
    match previous {
        Some(previous) if *previous == (Bundle { revision: previous.revision, ..new.clone() }) => {
            previous.revision
        }
        _ => previous.map_or(reported, |previous| previous.revision).saturating_add(1),
    }
}

#[cfg(test)]
mod tests {
    use remit_crds::{Object, Snapshot};
    use serde_json::json;

    use super::*;

    fn bundle(uid: &str, principal: &str, revision: u64) -> Bundle {
        let agent = json!({
            "apiVersion": "remit.dev/v1alpha1", "kind": "Agent", "metadata": {"namespace": "n", "name": "a", "uid": uid},
        });
        let snapshot: Snapshot = Object::read(agent).unwrap().into_iter().collect();
        let resolved = snapshot.agent("n", "a", Timestamp::UNIX_EPOCH).unwrap();
        Bundle { principal: principal.into(), ..resolved.bundle(snapshot.governor(), revision) }
    }

    #[test]
    fn a_revision_rises_with_each_change_and_never_falls() {
        for (why, previous, reported, expected) in [
            ("the first", None, 0, 1),
            ("nothing changed", Some(bundle("uid", "new", 4)), 4, 4),
            ("status lags", Some(bundle("uid", "new", 4)), 3, 4),
            ("changed", Some(bundle("uid", "old", 4)), 3, 5),
            ("the ConfigMap is gone", None, 4, 5),
            ("an old one was put back", Some(bundle("uid", "new", 2)), 4, 5),
            ("the Agent was made again", Some(bundle("earlier", "new", 9)), 0, 1),
        ] {
            assert_eq!(
                revision(&bundle("uid", "new", 0), previous.as_ref(), reported),
                expected,
                "{why}"
            );
        }
    }
}
