//! AIP's registry: the record of an agent, and what changes one.

use std::collections::BTreeSet;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The service account in Remit's namespace whose tokens register and revoke for any principal.
pub const REGISTRAR_ACCOUNT: &str = "remit-registrar";
/// The `tool` of the AIP token that authenticates a key rotation.
pub const ROTATE_TOOL: &str = "aip.rotateKey";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentRecord {
    pub agent_id: String,
    /// Ed25519, in base64url.
    pub public_key: String,
    /// An opaque ID, unless the caller is the principal or the registrar.
    pub principal_id: String,
    #[serde(default)]
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[schemars(with = "String")]
    pub created_at: Timestamp,
    #[serde(default)]
    pub key_history: Vec<HeldKey>,
    pub status: Status,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HeldKey {
    pub public_key: String,
    #[schemars(with = "String")]
    pub active_from: Timestamp,
    #[schemars(with = "Option<String>")]
    pub revoked_at: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Active,
    Revoked,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewAgent {
    /// Ed25519, raw or as SPKI, in base64url.
    pub public_key: String,
    pub principal_id: String,
    #[serde(default)]
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewKey {
    pub public_key: String,
}

/// The `data` of an event on the revocation stream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Revocation {
    /// `rotation`, `revocation` or, when a kill is lifted, `reinstatement`. The event has the same name.
    #[serde(rename = "type")]
    pub kind: String,
    pub agent_id: String,
    #[schemars(with = "String")]
    pub timestamp: Timestamp,
}

/// Whose records read as revoked for as long as a KillSwitch holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Kills {
    pub all: bool,
    pub principals: BTreeSet<String>,
    /// Each as `namespace/name`.
    pub agents: BTreeSet<String>,
}

impl Kills {
    /// `agent` is a sidecar's Agent. One that a person registered has none, whatever its name.
    pub fn stop(&self, principal: Option<&str>, agent: Option<&str>) -> bool {
        self.all
            || principal.is_some_and(|principal| self.principals.contains(principal))
            || agent.is_some_and(|agent| self.agents.contains(agent))
    }
}

/// Another organisation: its AIP registry, whose agents' tokens are believed, and with `keys` its ATN origin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Federated {
    /// Such as `https://agents.partner.example`. Its Agent IDs begin with this host.
    #[schemars(length(max = 253), pattern(r"^https://[-.a-z0-9]+(:[0-9]{1,5})?$"))]
    pub origin: String,
    /// PEM roots of its certificate. Default: the public roots.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65536), pattern("-----BEGIN CERTIFICATE-----"))]
    pub ca_bundle: Option<String>,
    /// The JSON Web Keys that may sign its ATN index. Without any, nothing is negotiated with it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8), inner(length(max = 4096)))]
    pub keys: Vec<String>,
    /// Lets its agents negotiate without a manifest, a delegation chain or provenance. Default: false.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub single_sided: Option<bool>,
    /// Is sent the RATS evidence of its agents, who must then have some, and answers 2xx to accept it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), pattern(r"^https?://[^ ]+$"))]
    pub rats_verifier: Option<String>,
}

impl Federated {
    /// Each of `keys`, or why it is unusable.
    pub fn pinned(
        &self,
    ) -> impl Iterator<Item = serde_json::Result<remit_protocols::atn::PublicKey>> {
        self.keys.iter().map(|jwk| serde_json::from_str(jwk))
    }

    pub fn problems(&self) -> Vec<crate::source::Problem> {
        let unusable = self
            .pinned()
            .enumerate()
            .filter_map(|(index, key)| Some((format!("keys[{index}]"), key.err()?.to_string())));
        let of_atn = [
            ("singleSided", self.single_sided.is_some()),
            ("ratsVerifier", self.rats_verifier.is_some()),
        ];
        let idle = of_atn.into_iter().filter(|(_, is_set)| *is_set && self.keys.is_empty());
        unusable
            .chain(idle.map(|(field, _)| (field.into(), "has no effect without keys".into())))
            .collect()
    }
}

/// Who signs the AIP token of each tool call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum TokenSigner {
    #[default]
    Sidecar,
    Agent,
}

/// What the authority tells a sidecar of an Agent ID that its agent has signed with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Signer {
    Active([u8; 32]),
    Revoked,
    /// Why it cannot be resolved.
    Unknown(String),
}
