//! This origin's keys and documents. Each is signed when it is first needed, and again when it changes or grows old.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use jiff::Timestamp;
use parking_lot::Mutex;
use remit_core::atn::verify::unsigned;
use remit_core::atn::{self, Edition, Profile, Settings};
use remit_core::bundle::Bundle;
use remit_core::decision::Refusal;
use remit_core::messages::{AgentName, Publication, Sync};
use remit_protocols::atn::{PublicKey, SigningKey};
use serde_json::Value;

use super::unavailable;
use crate::store::Store;

/// The holder of the origin's own key. No Agent's name can be the same.
const ORIGIN: &str = "origin";

pub(crate) struct Publisher {
    store: Store,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    signer: Option<Signer>,
    agents: BTreeMap<AgentName, Listed>,
    /// With the hour in which it was signed.
    index: Option<(i64, Arc<Value>)>,
}

struct Signer {
    origin: String,
    settings: Settings,
    secret: [u8; 32],
    root: SigningKey,
    next: PublicKey,
}

struct Listed {
    bundle: Bundle,
    edition: Option<Arc<Edition>>,
    /// Whether `edition` was compared with this bundle.
    is_checked: bool,
}

/// The operator sent it over mutual TLS, so its signature adds nothing here.
fn taking_part(publication: &Publication) -> Option<Bundle> {
    let Publication::Bundle(signed) = publication else { return None };
    let json = String::from_utf8(BASE64URL.decode(signed.split('.').nth(1)?).ok()?).ok()?;
    // Most have nothing to do with ATN, and are not worth reading.
    let bundle =
        json.contains("\"provenance\"").then(|| serde_json::from_str::<Bundle>(&json).ok());
    bundle.flatten().filter(|bundle| bundle.provenance.is_some())
}

impl Publisher {
    pub(super) fn new(store: Store) -> Self {
        Self { store, state: Mutex::default() }
    }

    pub(super) async fn follow(&self, sync: &Sync) {
        let is_same = |held: &Signer| (&held.origin, held.settings) == (&sync.origin, sync.atn);
        let is_kept = self.state.lock().signer.as_ref().is_some_and(is_same);
        let signer = if is_kept { None } else { Some(self.signer(sync).await) };
        let changes: Vec<_> =
            sync.agents.iter().map(|(name, it)| (name, taking_part(it))).collect();

        let mut state = self.state.lock();
        if let Some(signer) = signer {
            let failed = |error: &anyhow::Error| tracing::error!(%error, "cannot load the ATN key");
            (state.signer, state.index) = (signer.inspect_err(failed).ok(), None);
            state.agents.values_mut().for_each(|listed| listed.edition = None);
        }
        let mut before = std::mem::take(&mut state.agents);
        for (name, bundle) in changes {
            let edition = before.remove(name).and_then(|listed| listed.edition);
            if let Some(bundle) = bundle {
                state.agents.insert(name.clone(), Listed { bundle, edition, is_checked: false });
            } else if edition.is_some() {
                state.index = None;
            }
        }
        match sync.since {
            Some(_) => state.agents.append(&mut before),
            None => state.index = None,
        }
    }

    async fn signer(&self, sync: &Sync) -> anyhow::Result<Signer> {
        let generation = u32::from(sync.atn.key_generation.unwrap_or_default());
        let both = move |store: &Store| {
            Ok((store.atn_secret(generation)?, store.atn_secret(generation + 1)?))
        };
        let (secret, next) = self.store.with(both).await?;
        let root =
            |secret| SigningKey::derive(secret, sync.atn.algorithm.unwrap_or_default(), ORIGIN);
        let (root, next) = (root(&secret)?, root(&next)?.public().clone());
        Ok(Signer { origin: sync.origin.clone(), settings: sync.atn, secret, root, next })
    }

    /// The origin's key, and the one that will follow it.
    pub(crate) fn keys(&self) -> Result<[PublicKey; 2], Refusal> {
        let state = self.state.lock();
        let signer = state.signer.as_ref().ok_or_else(not_ready)?;
        Ok([signer.root.public().clone(), signer.next.clone()])
    }

    /// `None` for an Agent that takes no part in ATN, or that may do nothing now.
    pub(crate) fn edition(
        &self,
        agent: &AgentName,
        now: Timestamp,
    ) -> Result<Option<Arc<Edition>>, Refusal> {
        self.state.lock().edition(agent, now)
    }

    pub(crate) fn index(&self, now: Timestamp) -> Result<Arc<Value>, Refusal> {
        let mut state = self.state.lock();
        let mut editions = Vec::new();
        for agent in state.agents.keys().cloned().collect::<Vec<_>>() {
            editions.extend(state.edition(&agent, now)?);
        }
        let hour = now.as_second() / 3600;
        if let Some((_, index)) = state.index.as_ref().filter(|(signed, _)| *signed == hour) {
            return Ok(index.clone());
        }
        let Signer { origin, root, .. } = state.signer.as_ref().ok_or_else(not_ready)?;
        let entries = editions.iter().map(|edition| edition.entry().into()).collect();
        let index = atn::index((origin, root), entries, now)
            .map_err(|error| unsigned("the index", error))?;
        Ok(state.index.insert((hour, Arc::new(index))).1.clone())
    }
}

fn not_ready() -> Refusal {
    unavailable("the authority has not heard from the operator yet")
}

impl State {
    fn edition(
        &mut self,
        agent: &AgentName,
        now: Timestamp,
    ) -> Result<Option<Arc<Edition>>, Refusal> {
        let Signer { origin, settings, secret, root, .. } =
            self.signer.as_ref().ok_or_else(not_ready)?;
        let Some(listed) = self.agents.get_mut(agent) else { return Ok(None) };
        let current = listed.edition.as_ref().filter(|edition| edition.is_current(now));
        if listed.is_checked && current.is_some() {
            return Ok(current.cloned());
        }
        let profile = Profile::of(&listed.bundle, now);
        // A change that partners would not see keeps the digests that they have cached.
        if profile.as_ref() != current.map(|edition| &edition.profile) || current.is_none() {
            let sign = |profile| {
                let key = SigningKey::derive(
                    secret,
                    settings.algorithm.unwrap_or_default(),
                    &agent.to_string(),
                )?;
                Edition::sign(profile, (origin, root), (agent, key), now).map(Arc::new)
            };
            let new =
                profile.map(sign).transpose().map_err(|error| unsigned("an artifact", error))?;
            if std::mem::replace(&mut listed.edition, new).is_some() || listed.edition.is_some() {
                self.index = None;
            }
        }
        listed.is_checked = true;
        Ok(listed.edition.clone())
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;
    use remit_core::atn::verify;
    use remit_protocols::atn::documents::Kind;
    use remit_protocols::atn::{canonical, digest};
    use serde_json::json;

    use super::*;

    const AT: &str = "https://a.example";

    fn sync(revision: u64, mandate: Value, generation: u16) -> Sync {
        let schema = json!({"url": "https://a.example/s", "digest": "sha256:00"});
        let offered = json!({"id": "c", "schema": schema, "actions": ["a"], "resources": ["*"]});
        let bundle = json!({
            "namespace": "n", "agent": "a", "uid": "u", "revision": revision, "spiffeId": "s", "principal": "p",
            "clearance": "L2", "mode": "Enforce", "maxBodySize": "1Mi", "catalogue": [], "provenance": {},
            "chain": [{"mandate": mandate, "rule": {"object": "Agent/a", "field": ""}}],
            "serves": [{"port": 80, "protocol": "MCP", "callers": [], "capabilities": [offered]}],
        });
        let signed = format!(".{}.", BASE64URL.encode(bundle.to_string()));
        Sync {
            origin: AT.into(),
            atn: Settings { algorithm: None, key_generation: Some(generation) },
            agents: vec![(AgentName::new("n", "a"), Publication::Bundle(signed))],
            ..Sync::default()
        }
    }

    /// The digest of the manifest, once a partner has verified all that is published.
    fn verified(publisher: &Publisher, key: &PublicKey, now: Timestamp) -> Option<String> {
        let index = publisher.index(now).unwrap().to_string();
        let index = verify::index(index.as_bytes(), AT, std::slice::from_ref(key), now).unwrap();
        let (id, entry) = ("https://a.example/agents/n/a", index.agents.first()?);
        let edition = publisher.edition(&AgentName::new("n", "a"), now).unwrap().unwrap();
        for kind in Kind::ALL {
            let served = edition.artifacts[&kind].to_string();
            assert_eq!(served, canonical(&edition.artifacts[&kind]));
            assert_eq!(entry[format!("{}_digest", kind.index_name())], digest(&served));
            // A partner may keep an index for some minutes.
            let later = now + SignedDuration::from_mins(10);
            verify::artifact(kind, served.as_bytes(), id, &[edition.key.public().clone()], later)
                .unwrap();
        }
        Some(entry["manifest_digest"].to_string())
    }

    #[tokio::test]
    async fn documents_are_renewed_in_time_and_change_only_with_what_they_say() {
        let dir = tempfile::tempdir().unwrap();
        let publisher = Publisher::new(Store::open(dir.path()).unwrap());
        let after =
            |minutes| Timestamp::constant(1_800_000_000, 0) + SignedDuration::from_mins(minutes);
        assert!(publisher.index(after(0)).is_err());
        publisher.follow(&sync(1, json!({}), 0)).await;
        let [key, next] = publisher.keys().unwrap();
        let first = verified(&publisher, &key, after(0)).unwrap();
        publisher.follow(&sync(2, json!({}), 0)).await;
        assert_eq!(verified(&publisher, &key, after(59)).unwrap(), first);
        let renewed = verified(&publisher, &key, after(60)).unwrap();
        assert_ne!(renewed, first);
        publisher.follow(&sync(3, json!({"callsPerMinute": 1}), 0)).await;
        assert_ne!(verified(&publisher, &key, after(60)).unwrap(), renewed);
        assert!(
            (60..3000)
                .step_by(37)
                .all(|minutes| verified(&publisher, &key, after(minutes)).is_some())
        );

        let restarted = Publisher::new(Store::open(dir.path()).unwrap());
        restarted.follow(&sync(4, json!({"expires": after(30)}), 1)).await;
        assert!(verified(&restarted, &next, after(0)).is_some(), "the next key has taken over");
        assert_eq!(verified(&restarted, &next, after(30)), None, "its mandate has expired");
    }
}
