//! Checks service account tokens offline, with the keys that the operator passes on from the API server.

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use parking_lot::RwLock;
use remit_core::messages::{AUDITOR_ACCOUNT, AUTHORITY_AUDIENCE, TokenIssuer};
use serde::Deserialize;

use crate::refusal::Refusal;

#[derive(Default)]
pub(crate) struct Issuer(RwLock<Option<TokenIssuer>>);

#[derive(Deserialize)]
struct Claims {
    sub: String,
}

impl Issuer {
    pub(crate) fn set(&self, issuer: TokenIssuer) {
        *self.0.write() = Some(issuer);
    }

    /// The namespace of the auditor whose token this is.
    pub(crate) fn auditor_namespace(&self, token: &str) -> Result<String, Refusal> {
        let subject =
            verify(self.0.read().as_ref().ok_or(Refusal::OutOfSync)?, token).map_err(|error| {
                Refusal::Unauthenticated(format!("the token is not accepted: {error}"))
            })?;
        match subject.split(':').collect::<Vec<_>>()[..] {
            ["system", "serviceaccount", namespace, AUDITOR_ACCOUNT] => Ok(namespace.to_owned()),
            _ => Err(Refusal::Forbidden(format!(
                "{subject} is not a service account named {AUDITOR_ACCOUNT}"
            ))),
        }
    }
}

fn verify(issuer: &TokenIssuer, token: &str) -> anyhow::Result<String> {
    let header = jsonwebtoken::decode_header(token)?;
    anyhow::ensure!(
        matches!(header.alg, Algorithm::RS256 | Algorithm::ES256 | Algorithm::ES384),
        "wrong algorithm"
    );
    let mut keys = issuer.keys.get("keys").and_then(|keys| keys.as_array()).into_iter().flatten();
    let key = keys.find(|key| key.get("kid").and_then(|kid| kid.as_str()) == header.kid.as_deref());
    let key = Jwk::deserialize(key.ok_or_else(|| anyhow::anyhow!("the cluster has no such key"))?)?;
    let mut validation = Validation::new(header.alg);
    validation.set_issuer(&[&issuer.url]);
    validation.set_audience(&[AUTHORITY_AUDIENCE]);
    validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
    Ok(jsonwebtoken::decode::<Claims>(token, &DecodingKey::from_jwk(&key)?, &validation)?
        .claims
        .sub)
}
