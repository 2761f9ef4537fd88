//! From an agent's entry in its origin's index to what it has proved.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use axum::body::Bytes;
use axum::http::header::CONTENT_TYPE;
use jiff::Timestamp;
use remit_core::atn::verify::{self, Peer, fault, malformed, unsigned};
use remit_core::atn::{Delegated, Manifest};
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use remit_protocols::atn::binding::did_document_url;
use remit_protocols::atn::documents::{Delegation, Entry, Index, Kind, Location};
use remit_protocols::atn::handshake::{Party, Reference};
use remit_protocols::atn::{Jws, PublicKey, canonical, digest};
use remit_transport::tls;
use serde::Deserialize;
use serde_json::Value;
use tokio::time::Instant;

use super::partner::Partner;
use super::{now, unavailable};

const VERIFIER_LIMIT: Duration = Duration::from_secs(5);
/// Of one issuer's DID document.
const MAX_ISSUER_KEYS: usize = 8;

/// The artifacts that a handshake message names, by kind.
pub(super) type Shown = BTreeMap<String, Reference>;

fn entry(index: &Index, id: &str) -> Result<Entry, Refusal> {
    let absent = || {
        fault(
            Reason::AtnBindingMismatch,
            format_args!("the index of {} does not list {id}", index.origin),
        )
    };
    Entry::deserialize(index.agent(id).ok_or_else(absent)?)
        .map_err(|error| malformed(format_args!("the index's entry for {id}"), error))
}

impl Partner {
    fn keys(&self, entry: &Entry) -> Vec<PublicKey> {
        [&entry.key].into_iter().chain(&self.pinned).cloned().collect()
    }

    /// The key with which an agent signed a message. It may be newer than the index that is held.
    pub(super) async fn signer(&self, id: &str, message: &Jws) -> Result<PublicKey, Refusal> {
        let by = |index: &Index| {
            let keys = self.keys(&entry(index, id)?);
            message
                .signer(&keys)
                .cloned()
                .map_err(|error| unsigned(format_args!("a message of {id}"), error))
        };
        let asked = Instant::now();
        match by(&*self.index(None).await?) {
            Err(_) => by(&*self.index(Some(asked)).await?),
            found => found,
        }
    }

    /// Verifies all that an agent publishes about the capabilities `wanted`. That too may be newer than the index.
    pub(super) async fn peer(
        &self,
        id: &str,
        shown: Option<&Shown>,
        wanted: &[String],
    ) -> Result<Peer, Refusal> {
        let asked = Instant::now();
        let _turn = self.reading.acquire().await;
        let held = self.index(None).await?;
        let refusal = match self.peer_in(&held, id, shown, wanted).await {
            Err(refusal) => refusal,
            found => return found,
        };
        match self.index(Some(asked)).await {
            Ok(index) if index != held => self.peer_in(&index, id, shown, wanted).await,
            _ => Err(refusal),
        }
    }

    /// An agent's key and the digest of each artifact, if an index lists it.
    pub(super) async fn fingerprint(
        &self,
        index: &Index,
        id: &str,
    ) -> Result<Option<Vec<Option<String>>>, Refusal> {
        let Ok(entry) = entry(index, id) else { return Ok(None) };
        let mut parts = vec![Some(entry.key.id())];
        for kind in Kind::ALL {
            let bytes = self.artifact(&entry, kind, None).await?;
            parts.push(bytes.as_ref().map(digest));
            bytes.into_iter().for_each(|bytes| self.keep(bytes));
        }
        Ok(Some(parts))
    }

    async fn peer_in(
        &self,
        index: &Index,
        id: &str,
        shown: Option<&Shown>,
        wanted: &[String],
    ) -> Result<Peer, Refusal> {
        let entry = entry(index, id)?;
        let endpoint = entry.handshake_endpoint.clone().unwrap_or_else(|| id.to_owned());
        self.prefetch(&entry).await;
        let mut peer = Peer {
            party: Party { agent_id: id.to_owned(), artifacts: Shown::new() },
            keys: self.keys(&entry),
            endpoint,
            manifest: None,
            delegated: None,
            valid_until: Timestamp::MAX,
        };
        let mut evidence = None;
        for kind in Kind::ALL {
            let Some(bytes) = self.artifact(&entry, kind, shown).await? else { continue };
            let artifact = verify::artifact(kind, &bytes, id, &peer.keys, now())?;
            peer.party
                .artifacts
                .insert(kind.name().into(), Reference { url: None, digest: digest(&bytes) });
            self.keep(bytes);
            let unreadable =
                |why: String| malformed(format_args!("the {} of {id}", kind.index_name()), why);
            let mut until = artifact.valid_until.unwrap_or(Timestamp::MAX);
            match kind {
                Kind::Capability => {
                    let is_wanted = |listed: &str| wanted.iter().any(|id| id == listed);
                    peer.manifest =
                        Some(Manifest::read(&artifact.content, is_wanted).map_err(unreadable)?);
                }
                Kind::Delegation => {
                    let chain = Delegation::deserialize(&artifact.content);
                    let chain = chain.map_err(|error| unreadable(error.to_string()))?.chain;
                    let delegated = self.delegated(index, &chain, id).await?;
                    until = until.min(delegated.valid_until);
                    peer.delegated = Some(delegated);
                }
                // It speaks of the moment of the handshake, and so does not shorten the session.
                Kind::Provenance => {
                    evidence = artifact.content.get("runtime").filter(|it| !it.is_null()).cloned();
                    continue;
                }
            }
            peer.valid_until = peer.valid_until.min(until);
        }
        self.unrevoked(&revocations(&peer)).await?;
        self.appraise(&peer, evidence).await.map(|()| peer)
    }

    /// An agent's own URL may give all of its artifacts in one round trip. Whatever it lacks is fetched by itself.
    async fn prefetch(&self, entry: &Entry) {
        let digests = Kind::ALL.into_iter().filter_map(|kind| entry.digest(kind));
        if digests.filter(|digest| self.kept(digest).is_none()).count() < 2 {
            return;
        }
        let all = self
            .get(&entry.id)
            .await
            .ok()
            .and_then(|all| serde_json::from_slice::<Value>(&all).ok());
        let inline = Kind::ALL.into_iter().filter_map(|kind| all.as_ref()?.get(kind.index_name()));
        inline.for_each(|artifact| self.keep(canonical(artifact).into()));
    }

    /// The bytes of an artifact, which must have the digest that the index and the message each give.
    async fn artifact(
        &self,
        entry: &Entry,
        kind: Kind,
        shown: Option<&Shown>,
    ) -> Result<Option<Bytes>, Refusal> {
        let (id, name) = (&entry.id, kind.index_name());
        let reference = shown.and_then(|shown| shown.get(kind.name()));
        let location = entry.location(kind);
        if self.is_mutual() && (location.is_none() || (shown.is_some() && reference.is_none())) {
            let message = format!("{id} shows no {name}, and its origin is not singleSided");
            return Err(fault(Reason::AtnArtifactMissing, message));
        }
        reference.and_then(|it| it.url.as_deref()).map(|url| self.holds(url)).transpose()?;
        let named =
            [("index", entry.digest(kind)), ("handshake", reference.map(|it| it.digest.as_str()))];
        let bytes = match location {
            None => None,
            Some(Location::Inline(artifact)) => Some(canonical(artifact).into()),
            Some(Location::Url(url)) => {
                self.holds(url)?;
                match named
                    .iter()
                    .find_map(|(_, digest)| *digest)
                    .and_then(|digest| self.kept(digest))
                {
                    Some(kept) => Some(kept),
                    None => Some(self.get(url).await?),
                }
            }
        };
        let found = bytes.as_ref().map(digest);
        match named.iter().find(|(_, digest)| digest.is_some() && *digest != found.as_deref()) {
            Some((by, _)) => {
                let message = format!("the {name} of {id} is not the one that the {by} names");
                Err(fault(Reason::AtnDigestMismatch, message))
            }
            None => Ok(bytes),
        }
    }

    /// An issuer's key is pinned, or in its `did:web` document at this origin, or that of an agent in the index.
    async fn delegated(
        &self,
        index: &Index,
        chain: &[Value],
        id: &str,
    ) -> Result<Delegated, Refusal> {
        let mut published = HashMap::new();
        let issuers =
            chain.iter().take(Delegated::MAX_LINKS).filter_map(|link| link.get("issuer")?.as_str());
        let issuers: Vec<_> = issuers.collect();
        for issuer in issuers.iter().copied() {
            let mut keys = self.pinned.clone();
            if let Some(url) = did_document_url(issuer).filter(|url| self.holds(url).is_ok()) {
                let document = self.recent(&url).await?.success(&url)?;
                let document: Value = serde_json::from_slice(&document).unwrap_or_default();
                let methods = document.get("verificationMethod").and_then(Value::as_array);
                let jwks = methods.into_iter().flatten().filter_map(|it| it.get("publicKeyJwk"));
                keys.extend(jwks.flat_map(PublicKey::deserialize).take(MAX_ISSUER_KEYS));
            }
            // No agent can be the root of its own authority.
            if issuers.first() != Some(&issuer) {
                let agent = entry(index, issuer.strip_prefix("agent:").unwrap_or(issuer));
                keys.extend(agent.map(|entry| entry.key));
            }
            published.insert(issuer, keys);
        }
        Delegated::verify(
            chain,
            id,
            |issuer| published.get(issuer).cloned().unwrap_or_default(),
            now(),
        )
    }

    /// Hands runtime evidence to the platform team's verifier, never to the one that the evidence names.
    async fn appraise(&self, peer: &Peer, evidence: Option<Value>) -> Result<(), Refusal> {
        let Some(verifier) = &self.settings.rats_verifier else { return Ok(()) };
        let id = &peer.party.agent_id;
        let rejected = |why: &str| fault(Reason::AtnEvidenceRejected, format_args!("{id} {why}"));
        let runtime = evidence.ok_or_else(|| rejected("shows no runtime evidence"))?;
        let provenance = peer.party.artifacts.get(Kind::Provenance.name()).map(|it| &it.digest);
        let body = serde_json::json!({"agent_id": id, "provenance_digest": provenance, "runtime": runtime});
        let body = Bytes::from(body.to_string());
        if self.appraised.lock().get(id) == Some(&digest(&body)) {
            return Ok(());
        }
        let failed =
            |error: anyhow::Error| unavailable(format_args!("the RATS verifier: {error:#}"));
        let request =
            tls::foreign_client(None).map_err(failed)?.post(verifier).timeout(VERIFIER_LIMIT);
        let answer =
            request.header(CONTENT_TYPE, "application/json").body(body.clone()).send().await;
        // The partner is told why, and the verifier's URL is not for it to know.
        match answer.map_err(|error| failed(error.without_url().into()))?.status() {
            status if status.is_success() => {
                _ = self.appraised.lock().insert(id.clone(), digest(&body))
            }
            status if status.is_client_error() => {
                return Err(rejected("is not accepted by the verifier"));
            }
            status => return Err(failed(anyhow::anyhow!("it answered {status}"))),
        }
        Ok(())
    }
}

pub(super) fn revocations(peer: &Peer) -> Vec<String> {
    peer.delegated.iter().flat_map(|delegated| delegated.revocations.iter().cloned()).collect()
}
