//! Short-lived OIDC tokens for upstreams that take an agent's identity as its credential. They travel with the lease.

use std::collections::{BTreeMap, BTreeSet};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use jiff::Timestamp;
use remit_core::audit::sha256_hex;
use remit_core::bundle::Bundle;
use remit_core::messages::OIDC_TOKEN_LIFE;
use serde_json::{Value, json};

use crate::store::Store;

/// What the authority reads of an Agent's bundle.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Subject {
    pub(crate) principal: String,
    pub(crate) killed: bool,
    spiffe_id: String,
    attp: Value,
    audiences: BTreeSet<String>,
}

impl Subject {
    /// The operator sent it over mutual TLS, so its signature adds nothing here.
    pub(crate) fn of(signed: &str) -> Self {
        let payload = signed.split('.').nth(1).and_then(|payload| BASE64URL.decode(payload).ok());
        let Some(bundle) = payload.and_then(|json| serde_json::from_slice::<Bundle>(&json).ok())
        else {
            return Self::default();
        };
        let in_force = bundle.killed.is_none() && bundle.unresolved.is_none();
        let audiences = bundle
            .catalogue
            .iter()
            .filter_map(|upstream| upstream.oidc_audience())
            .filter(|_| in_force);
        let level = bundle.clearance as u8;
        Self {
            audiences: audiences.map(str::to_owned).collect(),
            attp: json!({"trust_level": level, "trust_label": bundle.clearance, "payment_enabled": false, "protocol_version": "1.0"}),
            killed: bundle.killed.is_some(),
            principal: bundle.principal,
            spiffe_id: bundle.spiffe_id,
        }
    }
}

pub(crate) struct Oidc {
    key: EcdsaKeyPair,
    key_id: String,
}

impl Oidc {
    pub(crate) fn open(store: &Store) -> anyhow::Result<Self> {
        let fresh = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new())?;
        let key = EcdsaKeyPair::from_pkcs8(&ES256, &store.oidc_key(fresh.as_ref())?)?;
        Ok(Self { key_id: format!("{:.16}", sha256_hex(key.public_key().as_ref())), key })
    }

    pub(crate) fn key_set(&self) -> Value {
        // An uncompressed point: one byte of form, then both coordinates.
        let coordinate = |start: usize| {
            self.key.public_key().as_ref().get(start..start + 32).map(|half| BASE64URL.encode(half))
        };
        json!({"keys": [{"kty": "EC", "crv": "P-256", "alg": "ES256", "use": "sig", "kid": self.key_id, "x": coordinate(1), "y": coordinate(33)}]})
    }

    /// A token for each audience in the Agent's catalogue.
    pub(crate) fn tokens(
        &self,
        issuer: &str,
        subject: &Subject,
        agent_id: &str,
    ) -> BTreeMap<String, String> {
        let now = Timestamp::now().as_second();
        let token = |audience: &String| {
            let claims = json!({
                "iss": issuer, "sub": subject.spiffe_id, "aud": audience, "iat": now, "exp": now + OIDC_TOKEN_LIFE.as_secs() as i64,
                "aip_agent_id": agent_id, "attp": subject.attp,
            });
            let header = json!({"alg": "ES256", "typ": "JWT", "kid": self.key_id});
            let signed = [header, claims].map(|part| BASE64URL.encode(part.to_string())).join(".");
            let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes()).ok()?;
            Some((audience.clone(), format!("{signed}.{}", BASE64URL.encode(signature))))
        };
        subject.audiences.iter().filter_map(token).collect()
    }
}

pub(crate) fn discovery(issuer: &str) -> Value {
    json!({
        "issuer": issuer,
        "jwks_uri": format!("{issuer}/.well-known/jwks.json"),
        "response_types_supported": ["id_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["ES256"],
    })
}
