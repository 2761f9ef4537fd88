//! What the authority signs about its log.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use jiff::Timestamp;
use remit_protocols::merkle::{self, Hash};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::Entry;

pub trait Statement: Serialize + DeserializeOwned {
    /// Signed with it, so that one kind of statement never passes for another.
    const TYPE: &'static str;
}

/// The signature covers `type`, a newline, and the canonical form of `statement`.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Signed {
    #[serde(rename = "type")]
    kind: String,
    statement: Value,
    key: String,
    signature: String,
}

impl Signed {
    pub fn new<S: Statement>(statement: &S, key: &SigningKey) -> serde_json::Result<Self> {
        let statement = serde_json::to_value(statement)?;
        let signature = BASE64URL.encode(key.sign(&message(S::TYPE, &statement)?).to_bytes());
        Ok(Self {
            kind: S::TYPE.into(),
            statement,
            key: BASE64URL.encode(key.verifying_key()),
            signature,
        })
    }

    /// The statement and its key, which must be `trusted` if that is given.
    pub fn open<S: Statement>(
        &self,
        trusted: Option<&VerifyingKey>,
    ) -> Result<(S, VerifyingKey), String> {
        let signer = || {
            let key = VerifyingKey::try_from(BASE64URL.decode(&self.key).ok()?.as_slice()).ok()?;
            let signature = Signature::from_slice(&BASE64URL.decode(&self.signature).ok()?).ok()?;
            key.verify_strict(&message(S::TYPE, &self.statement).ok()?, &signature)
                .ok()
                .map(|()| key)
        };
        if self.kind != S::TYPE {
            return Err(format!("its type is not {}", S::TYPE));
        }
        let key = signer().ok_or("its signature is invalid")?;
        if trusted.is_some_and(|trusted| *trusted != key) {
            return Err("it was signed by another key".into());
        }
        Ok((S::deserialize(&self.statement).map_err(|error| error.to_string())?, key))
    }
}

fn message(kind: &str, statement: &Value) -> serde_json::Result<Vec<u8>> {
    Ok([kind.as_bytes(), b"\n", &serde_json_canonicalizer::to_vec(statement)?].concat())
}

/// The whole log at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub size: u64,
    pub root: Hash,
    pub ts: Timestamp,
}

impl Statement for Checkpoint {
    const TYPE: &'static str = "remit.dev/log-checkpoint/v1";
}

/// Which entries an export is to hold. Times are those of logging; `until` is not included.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Selection {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub since: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub until: Option<Timestamp>,
}

impl Selection {
    /// An entry's number among those of the selected agent, namespace or log, if it is one of them.
    pub fn number(&self, entry: &Entry) -> Option<u64> {
        match (&self.namespace, &self.agent) {
            (None, _) => Some(entry.index),
            (Some(namespace), _) if *namespace != entry.namespace => None,
            (_, None) => Some(entry.namespace_index),
            (_, agent) => entry.agent_index.filter(|_| *agent == entry.agent),
        }
    }
}

/// The first line of an export: it holds the entries numbered `first` onwards, `entries` in all.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    pub checkpoint: Checkpoint,
    pub selection: Selection,
    pub first: u64,
    pub entries: u64,
}

impl Statement for Contents {
    const TYPE: &'static str = "remit.dev/evidence-export/v1";
}

/// A checkpoint, and the proof that it only adds to an earlier one.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Consistency {
    pub checkpoint: Signed,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub earlier: Option<Signed>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<String>")]
    pub proof: Vec<Hash>,
}

impl Consistency {
    /// The checkpoint and the earlier one, which may also be the first line of an export.
    pub fn check(
        &self,
        trusted: Option<&VerifyingKey>,
    ) -> Result<(Checkpoint, Option<Checkpoint>), String> {
        let (later, key) = self
            .checkpoint
            .open::<Checkpoint>(trusted)
            .map_err(|why| format!("the checkpoint: {why}"))?;
        let Some(earlier) = &self.earlier else { return Ok((later, None)) };
        let earlier = earlier
            .checkpoint(Some(&key))
            .map_err(|why| format!("the earlier checkpoint: {why}"))?;
        if !merkle::extends((earlier.size, earlier.root), (later.size, later.root), &self.proof) {
            let (was, is) = (earlier.size, later.size);
            return Err(format!(
                "the log of {is} entries does not begin with the earlier {was}: it was rewritten or cut"
            ));
        }
        Ok((later, Some(earlier)))
    }
}

impl Signed {
    /// The checkpoint that this is, or that it holds.
    pub fn checkpoint(&self, trusted: Option<&VerifyingKey>) -> Result<Checkpoint, String> {
        match self.kind == Contents::TYPE {
            true => self.open::<Contents>(trusted).map(|(contents, _)| contents.checkpoint),
            false => self.open(trusted).map(|(checkpoint, _)| checkpoint),
        }
    }
}
