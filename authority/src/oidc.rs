//! Short-lived OIDC tokens for upstreams that take an agent's identity as its credential. They travel with the lease.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use jiff::Timestamp;
use remit_core::bundle::Bundle;
use remit_core::messages::OIDC_TOKEN_LIFE;
use remit_core::serves::CallerStanding;
use remit_protocols::attp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use crate::store::keys::{Es256, Jwk};

/// What the authority reads of an Agent's bundle.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Subject {
    pub(crate) principal: String,
    pub(crate) spiffe_id: String,
    /// What the ports that it calls are told.
    pub(crate) standing: Option<CallerStanding>,
    attp: Value,
    audiences: BTreeSet<String>,
}

impl Subject {
    /// Of the bundle in force.
    pub(crate) fn of(bundle: &Bundle) -> Self {
        let in_force = bundle.killed.is_none() && bundle.unresolved.is_none();
        let audiences = bundle
            .catalogue
            .iter()
            .filter_map(|upstream| upstream.oidc_audience())
            .filter(|_| in_force);
        let (level, limits) = (bundle.clearance as u8, bundle.payment_limits());
        let attp = json!({
            "trust_level": level, "trust_label": attp::label(level), "payment_enabled": limits.per_action.min(limits.daily) > 0,
            "tx_limit": limits.per_action, "day_limit": limits.daily, "scopes": bundle.scope().join(","),
            "protocol_version": attp::VERSION,
        });
        Self {
            audiences: audiences.map(str::to_owned).collect(),
            standing: Some(match bundle.killed {
                Some(_) => CallerStanding::Stopped,
                None => CallerStanding::Cleared(bundle.clearance),
            }),
            attp,
            principal: bundle.principal.clone(),
            spiffe_id: bundle.spiffe_id.clone(),
        }
    }
}

/// A token for each audience in the Agent's catalogue.
pub(crate) fn tokens(
    key: &Es256,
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
        let header = json!({"alg": "ES256", "typ": "JWT", "kid": key.id()});
        let signed = [header, claims].map(|part| BASE64URL.encode(part.to_string())).join(".");
        let signature = key.sign(signed.as_bytes())?;
        Some((audience.clone(), format!("{signed}.{}", BASE64URL.encode(signature))))
    };
    subject.audiences.iter().filter_map(token).collect()
}

/// OpenID Connect's provider metadata.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Discovery {
    issuer: String,
    jwks_uri: String,
    response_types_supported: [&'static str; 1],
    subject_types_supported: [&'static str; 1],
    id_token_signing_alg_values_supported: [&'static str; 1],
}

impl Discovery {
    pub(crate) fn of(issuer: String) -> Self {
        Self {
            jwks_uri: format!("{issuer}/.well-known/jwks.json"),
            issuer,
            response_types_supported: ["id_token"],
            subject_types_supported: ["public"],
            id_token_signing_alg_values_supported: ["ES256"],
        }
    }
}

/// A JSON Web Key Set.
#[derive(Serialize, JsonSchema)]
pub(crate) struct KeySet {
    pub(crate) keys: Vec<Jwk>,
}
