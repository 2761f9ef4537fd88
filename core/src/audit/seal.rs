//! The signed lines that open an export and close each of its chains, so that a cut-off tail or a missing chain shows.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use ed25519_dalek::VerifyingKey;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Head;
use crate::evidence::{Selection, Statement};

/// The first line of an export: at `ts` the authority held this many chains of the selection.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Contents {
    pub export_id: Uuid,
    pub ts: Timestamp,
    pub selection: Selection,
    pub chains: u64,
}

impl Statement for Contents {
    const TYPE: &'static str = "remit.dev/audit-export/v1";
}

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
    /// That of the export's [`Contents`].
    pub export_id: Uuid,
    /// This chain's place in the export, from 1.
    pub chain: u64,
}

impl Statement for Seal {
    const TYPE: &'static str = "remit.dev/audit-seal/v1";
}

/// An Ed25519 SubjectPublicKeyInfo in base64 always starts so (RFC 8410), and the key follows.
const SPKI_PREFIX: &str = "MCowBQYDK2VwAyEA";

pub fn key_to_pem(key: &VerifyingKey) -> String {
    format!(
        "-----BEGIN PUBLIC KEY-----\n{SPKI_PREFIX}{}\n-----END PUBLIC KEY-----\n",
        BASE64.encode(key)
    )
}

/// `None` unless there is a key, and every one is Ed25519.
pub fn keys_from_pem(pem: &str) -> Option<Vec<VerifyingKey>> {
    let key = |block: &str| {
        let body: String =
            block.split_once("-----END PUBLIC KEY-----")?.0.split_whitespace().collect();
        VerifyingKey::try_from(BASE64.decode(body.strip_prefix(SPKI_PREFIX)?).ok()?.as_slice()).ok()
    };
    let keys: Option<Vec<_>> = pem.split("-----BEGIN PUBLIC KEY-----").skip(1).map(key).collect();
    keys.filter(|keys| !keys.is_empty())
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::SigningKey;

    use super::*;

    #[test]
    fn a_key_file_gives_all_of_its_keys_or_none() {
        let keys = [1, 2].map(|seed| SigningKey::from_bytes(&[seed; 32]).verifying_key());
        let pem: String = keys.iter().map(key_to_pem).collect();
        assert_eq!(keys_from_pem(&pem.replace('\n', "\r\n")), Some(keys.into()));
        assert_eq!([keys_from_pem(""), keys_from_pem(pem.split_at(pem.len() - 9).0)], [None, None]);
    }
}
