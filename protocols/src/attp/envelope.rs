//! Action envelopes, the hash chain that links them, and the Trust Authority's receipts.
//!
//! Signatures and hashes cover the JSON as it was written, so members that a later version adds are covered too.

use aws_lc_rs::digest::{SHA256, digest};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::PublicKey;

/// What an agent signs about one action.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Envelope {
    pub action_id: String,
    pub agent_id: String,
    pub upstream: String,
    pub action: String,
    /// In cents, rounded up. Zero for an action that is no payment.
    pub magnitude: u64,
    /// The same in millionths of a dollar, which is what limits count.
    #[serde(rename = "microUSD")]
    pub micro_usd: u64,
    pub counterparty: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jurisdiction: Option<String>,
    pub trust_level: u8,
    /// The terms on which the agent asks. The Trust Authority chains the envelope only if they hold.
    pub compliance_result: Compliance,
    pub nonce: String,
    pub timestamp: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Compliance {
    /// Every gate allowed it.
    Clear,
    /// A gate asked for a review, and a person approved it.
    Approved,
    /// The gates ran, and what they said was only recorded.
    Monitored,
    /// It is no payment, or there are no gates.
    NotScreened,
}

impl Envelope {
    pub fn open(sealed: &Value, key: &PublicKey) -> Result<Self, String> {
        if !key.sealed(sealed) {
            return Err("the envelope's signature is invalid".into());
        }
        Self::deserialize(sealed).map_err(|error| format!("the envelope is unreadable: {error}"))
    }

    pub fn is_payment(&self) -> bool {
        self.micro_usd > 0
    }
}

/// An envelope's place in its agent's chain. Hashes are in hex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Link {
    /// The first is 1.
    pub position: u64,
    pub previous_hash: String,
    pub hash: String,
}

impl Link {
    /// The link for `sealed` after `last`, or at the start of a chain.
    pub fn after(last: Option<&Self>, sealed: &Value) -> Option<Self> {
        let previous_hash = last.map_or_else(genesis, |last| last.hash.clone());
        let position = last.map_or(Some(1), |last| last.position.checked_add(1))?;
        Some(Self { position, hash: extend(&previous_hash, sealed)?, previous_hash })
    }

    /// Whether this is a link for `sealed`.
    pub fn holds(&self, sealed: &Value) -> bool {
        self.position > 0
            && (self.position == 1) == (self.previous_hash == genesis())
            && extend(&self.previous_hash, sealed).as_ref() == Some(&self.hash)
    }

    pub fn follows(&self, last: &Self) -> bool {
        last.position.checked_add(1) == Some(self.position) && last.hash == self.previous_hash
    }
}

fn genesis() -> String {
    hex::encode(digest(&SHA256, b"ATTP-GENESIS"))
}

fn extend(previous: &str, sealed: &Value) -> Option<String> {
    let previous = hex::decode(previous).ok().filter(|bytes| bytes.len() == 32)?;
    let bytes = [previous, serde_json_canonicalizer::to_vec(sealed).ok()?].concat();
    Some(hex::encode(digest(&SHA256, &bytes)))
}

/// What the Trust Authority signs once an upstream has carried an action out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    /// With the agent's signature.
    pub envelope: Value,
    pub agent_key: PublicKey,
    pub chain: Link,
    pub compliance_result: Compliance,
    pub issued_at: Timestamp,
    pub authority_key: PublicKey,
}

impl Receipt {
    /// Checks both signatures and the link. The authority's key must be among `trusted`, if that is given.
    pub fn open(sealed: &Value, trusted: Option<&[PublicKey]>) -> Result<(Self, Envelope), String> {
        let receipt = Self::deserialize(sealed)
            .map_err(|error| format!("the receipt is unreadable: {error}"))?;
        if !receipt.authority_key.sealed(sealed) {
            return Err("the receipt's signature is invalid".into());
        }
        if trusted.is_some_and(|keys| !keys.contains(&receipt.authority_key)) {
            return Err("the receipt was signed by another key".into());
        }
        let envelope = Envelope::open(&receipt.envelope, &receipt.agent_key)?;
        if !receipt.chain.holds(&receipt.envelope) {
            return Err("the receipt's place in the chain is not its envelope's".into());
        }
        Ok((receipt, envelope))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_chain_starts_at_the_genesis_hash_and_covers_each_envelope() {
        let (one, two) = (json!({"b": 1, "a": "é"}), json!({"a": 2}));
        let first = Link::after(None, &one).unwrap();
        let second = Link::after(Some(&first), &two).unwrap();
        // Worked out with sha256sum.
        assert_eq!(
            first.previous_hash,
            "e62f1558316ad1dfb33479d3fe12c04064d031fa36707327dae194323975cf43"
        );
        assert_eq!(first.hash, "24daa7fbbea8dd626fd5fe0952865cc377c1ae79a7fee439dcfd57f9b74542d7");
        assert!(first.holds(&one) && second.holds(&two) && second.follows(&first));
        assert!(!first.holds(&two) && !first.follows(&second));
        assert!(!Link { position: 1, ..second }.holds(&two));
    }
}
