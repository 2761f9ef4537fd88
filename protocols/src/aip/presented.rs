//! A token that someone else signed, and the checks on it that need no registry.

use std::collections::{HashSet, VecDeque};

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Map, Value};

use crate::json::Json;

const MAX_BYTES: usize = 8192;
const MAX_AGE: SignedDuration = SignedDuration::from_secs(300);
/// How far ahead of the verifier's clock a token may be.
pub const MAX_LEAD: SignedDuration = SignedDuration::from_secs(30);
const NONCE_LIFE_SECONDS: u64 = 600;
/// What comes before an Ed25519 key in a SubjectPublicKeyInfo.
const SPKI_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// base64url, padded or not. The standard alphabet is read too, since keys are often copied from PEM.
pub(crate) fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD
        .decode(text.trim().trim_end_matches('=').replace('+', "-").replace('/', "_"))
        .ok()
}

/// An Ed25519 public key, given raw or as SPKI.
pub fn public_key(text: &str) -> Option<[u8; 32]> {
    let bytes = decode(text)?;
    bytes.strip_prefix(SPKI_PREFIX).unwrap_or(&bytes).try_into().ok()
}

#[derive(Clone, Debug)]
pub struct Presented {
    pub agent_id: String,
    pub tool: String,
    pub arguments_hash: String,
    pub nonce: u128,
    pub timestamp: Timestamp,
    /// As the `AIP-Token` header carries it.
    pub header: String,
    signed: Vec<u8>,
    signature: Vec<u8>,
}

impl Presented {
    pub fn from_header(header: &str) -> Result<Self, String> {
        Self::from_json(&decode(header).ok_or("it is not base64url")?)
    }

    pub fn from_json(json: &[u8]) -> Result<Self, String> {
        if json.len() > MAX_BYTES {
            return Err(format!("it is longer than {MAX_BYTES} bytes"));
        }
        // The strict reader first, so that no field is there twice.
        Json::parse(json).map_err(|error| error.to_string())?;
        let mut fields: Map<String, Value> =
            serde_json::from_slice(json).map_err(|_| "it is not a JSON object")?;
        let signature = fields.remove("signature");
        let text =
            |name| fields.get(name).and_then(Value::as_str).ok_or(format!("it has no {name}"));
        if text("aipVersion")? != "1" {
            return Err("its aipVersion is not \"1\"".into());
        }
        let nonce = hex::decode(text("nonce")?).ok().and_then(|bytes| bytes.try_into().ok());
        Ok(Self {
            agent_id: text("agentId")?.into(),
            tool: text("tool")?.into(),
            arguments_hash: text("argumentsHash")?.into(),
            nonce: u128::from_be_bytes(nonce.ok_or("its nonce is not 128 bits in hex")?),
            timestamp: text("timestamp")?
                .parse()
                .map_err(|_| "its timestamp is not ISO 8601 with an offset")?,
            header: URL_SAFE_NO_PAD.encode(json),
            signed: serde_json_canonicalizer::to_vec(&fields).map_err(|error| error.to_string())?,
            signature: signature
                .as_ref()
                .and_then(Value::as_str)
                .and_then(decode)
                .unwrap_or_default(),
        })
    }

    pub fn is_signed_by(&self, key: &[u8; 32]) -> bool {
        UnparsedPublicKey::new(&ED25519, key).verify(&self.signed, &self.signature).is_ok()
    }

    pub fn is_fresh(&self, now: Timestamp) -> bool {
        (-MAX_LEAD..=MAX_AGE).contains(&now.duration_since(self.timestamp))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Nonce {
    New,
    Replayed,
    /// There is no room to remember it, and no live one is ever forgotten to make some.
    NoRoom,
}

pub struct Nonces {
    capacity: usize,
    seen: HashSet<u128>,
    by_age: VecDeque<(u64, u128)>,
}

impl Nonces {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, seen: HashSet::new(), by_age: VecDeque::new() }
    }

    /// `second` comes from a monotonic clock.
    pub fn spend(&mut self, nonce: u128, second: u64) -> Nonce {
        while let Some((_, old)) =
            self.by_age.pop_front_if(|(at, _)| *at + NONCE_LIFE_SECONDS < second)
        {
            self.seen.remove(&old);
        }
        if self.seen.contains(&nonce) {
            return Nonce::Replayed;
        }
        if self.seen.len() == self.capacity {
            return Nonce::NoRoom;
        }
        self.seen.insert(nonce);
        self.by_age.push_back((second, nonce));
        Nonce::New
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cache_refuses_and_forgets_no_live_nonce() {
        use Nonce::*;
        let mut nonces = Nonces::new(2);
        let steps = [
            (1, 0, New),
            (2, 10, New),
            (3, 20, NoRoom),
            (1, 600, Replayed),
            (3, 601, New),
            (2, 601, Replayed),
        ];
        for (nonce, second, expected) in steps {
            assert_eq!(nonces.spend(nonce, second), expected, "{nonce} at {second}");
        }
    }

    #[test]
    fn a_token_is_fresh_from_30_s_before_its_time_until_300_s_after() {
        let made =
            crate::aip::Token::new("r/1", "t", "h", [0; 16], Timestamp::from_second(1000).unwrap());
        let token = Presented::from_header(&made.to_header()).unwrap();
        let fresh =
            [969, 970, 1300, 1301].map(|now| token.is_fresh(Timestamp::from_second(now).unwrap()));
        assert_eq!(fresh, [false, true, true, false]);
        assert!(
            Presented::from_json(made.to_json().replacen('{', r#"{"tool":"other","#, 1).as_bytes())
                .is_err()
        );
    }
}
