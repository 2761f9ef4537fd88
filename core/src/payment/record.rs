//! What the evidence log says of an envelope, and how an export's chains are checked.

use std::collections::HashMap;

use remit_protocols::attp::{Envelope, Link, PublicKey};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Evaluation, Objection};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Decision {
    Allowed,
    Held,
    Refused,
}

/// An envelope, what each gate said of it, and the authority's decision.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Decided {
    pub decision: Decision,
    /// Beside `Allowed`, it is what Monitor mode set aside.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub objection: Option<Objection>,
    pub envelope: Value,
    pub agent_key: PublicKey,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub gates: Vec<Evaluation>,
    /// Only one that was allowed is chained.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain: Option<Link>,
}

/// The last link of each agent's chain. An export may begin anywhere in one, but leaves nothing out after that.
#[derive(Debug, Default)]
pub struct Chains(HashMap<String, Link>);

impl Chains {
    pub fn follow(&mut self, decided: &Decided) -> Result<(), String> {
        let envelope = Envelope::open(&decided.envelope, &decided.agent_key)?;
        let link = match (&decided.chain, decided.decision) {
            (Some(link), Decision::Allowed) if link.holds(&decided.envelope) => link,
            (None, Decision::Held | Decision::Refused) => return Ok(()),
            _ => return Err("its place in the chain is not its envelope's".into()),
        };
        match self.0.insert(envelope.agent_id, link.clone()) {
            Some(last) if !link.follows(&last) => Err(format!(
                "envelope {} does not follow envelope {} of its agent's chain",
                link.position, last.position
            )),
            _ => Ok(()),
        }
    }
}
