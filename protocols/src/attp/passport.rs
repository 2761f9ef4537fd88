//! The Trust Authority's word that a key is an agent's, and what that agent is trusted with.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{PublicKey, SigningKey, VERSION};

const LONGEST_LIFE: SignedDuration = SignedDuration::from_hours(365 * 24);
/// How far the issuer's clock may be ahead of the verifier's.
const SKEW: SignedDuration = SignedDuration::from_mins(5);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Passport {
    pub agent_id: String,
    /// Beyond ATTP's fields, so that a passport is enough to check a request.
    pub public_key: PublicKey,
    pub public_key_hash: String,
    pub principal_id: String,
    pub scope: Vec<String>,
    pub trust_level: u8,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
    pub issuer: String,
    /// Which of the issuer's keys signed it.
    pub key_id: String,
    pub protocol_version: String,
}

impl Passport {
    /// Reads a sealed passport, without checking who signed it or whether it is current.
    pub fn read(sealed: &Value) -> Result<Self, String> {
        let passport = Self::deserialize(sealed)
            .map_err(|error| format!("it is not an ATTP passport: {error}"))?;
        let life = passport.expires_at.duration_since(passport.issued_at);
        if passport.protocol_version != VERSION {
            Err(format!("its protocolVersion is not {VERSION}"))
        } else if passport.public_key_hash != passport.public_key.hash() {
            Err("its publicKeyHash is not that of its publicKey".into())
        } else if passport.trust_level > 4 {
            Err("its trustLevel is above 4".into())
        } else if !life.is_positive() || life > LONGEST_LIFE {
            Err("it does not expire within 365 days after its issue".into())
        } else {
            Ok(passport)
        }
    }

    /// Reads a passport that one of `issuers` has signed, whenever that was.
    pub fn signed_by(sealed: &Value, issuers: &[PublicKey]) -> Result<Self, String> {
        match issuers.iter().any(|key| key.sealed(sealed)) {
            true => Self::read(sealed),
            false => {
                Err("its signature is invalid: it was altered, or signed by another key".into())
            }
        }
    }

    /// Reads a passport that one of `issuers` has signed and that is current.
    pub fn verify(sealed: &Value, issuers: &[PublicKey], now: Timestamp) -> Result<Self, String> {
        match Self::signed_by(sealed, issuers)? {
            Self { expires_at, .. } if expires_at <= now => {
                Err(format!("it expired at {expires_at}"))
            }
            Self { issued_at, .. } if issued_at.duration_since(now) > SKEW => {
                Err(format!("it is not valid before {issued_at}"))
            }
            passport => Ok(passport),
        }
    }
}

/// All that an agent needs to sign, and to check what its peers sign.
#[derive(Debug)]
pub struct Papers {
    pub key: Arc<SigningKey>,
    pub passport: Passport,
    /// The passport as it was signed.
    pub sealed: Value,
    /// The X.509-SVID that certifies the same key, in DER with the leaf first. It may be empty.
    pub svid: Vec<Vec<u8>>,
    /// The Trust Authority's keys.
    pub authority: Vec<PublicKey>,
}

#[cfg(test)]
pub(super) mod tests {
    use serde_json::json;

    use super::*;

    pub(in crate::attp) fn papers(issuer: &SigningKey) -> Papers {
        let key = SigningKey::generate().unwrap();
        let passport = json!({
            "agentId": "spiffe://cluster.local/ns/a/agent/b", "principalId": "p", "scope": [],
            "publicKey": key.public(), "publicKeyHash": key.public().hash(), "trustLevel": 2,
            "issuedAt": "2026-01-01T00:00:00Z", "expiresAt": "2026-04-01T00:00:00Z",
            "issuer": "https://ta.example", "keyId": "1", "protocolVersion": "1.0",
        });
        Papers {
            key: key.into(),
            passport: Passport::read(&passport).unwrap(),
            sealed: issuer.seal(&passport).unwrap(),
            svid: Vec::new(),
            authority: vec![issuer.public()],
        }
    }

    #[test]
    fn only_a_sound_current_passport_from_the_issuer_is_believed() {
        let issuer = SigningKey::generate().unwrap();
        let Papers { sealed, authority, passport, key, .. } = papers(&issuer);
        let verify = |sealed: &Value| {
            Passport::verify(sealed, &authority, "2026-02-01T00:00:00Z".parse().unwrap())
        };
        assert_eq!(verify(&sealed), Ok(passport.clone()));
        assert!(verify(&key.seal(&passport).unwrap()).unwrap_err().contains("another key"));
        for (field, value, fault) in [
            ("expiresAt", json!("2026-02-01T00:00:00Z"), "it expired"),
            ("expiresAt", json!("2027-01-01T00:00:01Z"), "within 365 days"),
            ("issuedAt", json!("2026-02-01T00:05:01Z"), "not valid before"),
            ("publicKey", json!(issuer.public()), "publicKeyHash"),
            ("trustLevel", json!(5), "above 4"),
            ("protocolVersion", json!("2.0"), "protocolVersion"),
            ("expiresAt", Value::Null, "not an ATTP passport"),
        ] {
            let mut changed = sealed.clone();
            changed[field] = value;
            assert!(verify(&changed).unwrap_err().contains("altered"), "{field}");
            assert!(
                verify(&issuer.seal(&changed).unwrap()).unwrap_err().contains(fault),
                "{field}"
            );
        }
    }
}
