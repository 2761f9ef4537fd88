//! The signed line that closes each chain in an export, so that a cut-off tail or a missing chain shows.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD as BASE64, URL_SAFE_NO_PAD as BASE64URL};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::Head;

/// Keeps a seal's signature from being taken for any other that the same key makes.
const CONTEXT: &[u8] = b"remit.dev/audit-seal/v1\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ChainState {
    /// Its sidecar is still running.
    Open,
    /// Its sidecar shipped its last record and said so.
    Closed,
    /// Its sidecar went silent, perhaps with records unshipped.
    Incomplete,
    /// Retention has removed its records up to `head`. This seal comes before those that are left.
    Expired,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Seal {
    pub agent_id: String,
    pub agent: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    pub state: ChainState,
    pub head: Head,
    /// The same in every seal of one export.
    pub export_id: Uuid,
    pub exported: Timestamp,
    /// This chain's place in the export, from 1, and how many chains the export has.
    pub chain: u64,
    pub chains: u64,
}

/// A [`Seal`] as it is exported. The signature covers `seal` byte for byte.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SealLine {
    seal: Box<RawValue>,
    key: String,
    signature: String,
}

impl Seal {
    pub fn sign(&self, key: &SigningKey) -> serde_json::Result<SealLine> {
        let seal = RawValue::from_string(serde_json_canonicalizer::to_string(self)?)?;
        let signature = key.sign(&[CONTEXT, seal.get().as_bytes()].concat());
        Ok(SealLine {
            seal,
            key: BASE64URL.encode(key.verifying_key()),
            signature: BASE64URL.encode(signature.to_bytes()),
        })
    }
}

impl SealLine {
    /// The seal and the key that signed it, if the signature holds.
    pub(super) fn open(&self) -> Option<(Seal, VerifyingKey)> {
        let key = VerifyingKey::try_from(BASE64URL.decode(&self.key).ok()?.as_slice()).ok()?;
        let signature = Signature::from_slice(&BASE64URL.decode(&self.signature).ok()?).ok()?;
        key.verify_strict(&[CONTEXT, self.seal.get().as_bytes()].concat(), &signature).ok()?;
        Some((serde_json::from_str(self.seal.get()).ok()?, key))
    }
}

/// An Ed25519 SubjectPublicKeyInfo in base64 always starts so (RFC 8410), and the key follows.
const SPKI_PREFIX: &str = "MCowBQYDK2VwAyEA";

pub fn key_to_pem(key: &VerifyingKey) -> String {
    format!(
        "-----BEGIN PUBLIC KEY-----\n{SPKI_PREFIX}{}\n-----END PUBLIC KEY-----\n",
        BASE64.encode(key)
    )
}

pub fn key_from_pem(pem: &str) -> Option<VerifyingKey> {
    let body =
        pem.split_once("-----BEGIN PUBLIC KEY-----")?.1.split_once("-----END PUBLIC KEY-----")?.0;
    let key = BASE64
        .decode(body.split_whitespace().collect::<String>().strip_prefix(SPKI_PREFIX)?)
        .ok()?;
    VerifyingKey::try_from(key.as_slice()).ok()
}
