//! Payments: what a call pays, the limits and gates that it meets, and what the authority keeps of it.
//!
//! ```text
//! sidecar ── Order ──► authority: gates, then kill switch, limits and chain in one transaction
//!         ◄─ Answer ──
//!         ── Settlement, once the upstream has answered ──► a receipt, or the amount given back
//! ```

mod amount;
mod gates;
mod limits;
mod names;
mod record;

use remit_protocols::attp::Compliance;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::amount::MOST_AMOUNT;
pub(crate) use self::amount::dollars;
pub use self::gates::{
    Evaluation, Finding, Gate, Jurisdiction, ListFormat, ListVersion, Sanctions, Webhook,
    weigh_gates,
};
pub use self::limits::{Purse, check_limits};
pub use self::names::{Listed, Match, NameIndex};
pub use self::record::{Chains, Decided, Decision};
use crate::{
    bundle::Bundle,
    catalogue::{Protocol, Upstream},
    decision::Refusal,
    mandate::Mode,
    reason::Reason,
    source::{Problem, Rule, Sourced},
    units::Usd,
};

/// The longest counterparty, in bytes.
pub const MAX_COUNTERPARTY: usize = 256;
/// The argument that stands for an HTTP body which is neither JSON nor a form.
pub const UNNAMED_BODY: &str = "(body)";
const MICROS_PER_CENT: u64 = 10_000;

/// Makes an action a payment, and names its arguments. A dotted path reaches into objects.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PaymentArguments {
    /// The argument that holds the amount.
    #[schemars(length(min = 1, max = 256))]
    pub amount: String,
    /// What an amount of 1 is in dollars, such as 0.01 for cents. Default: 1.
    #[serde(rename = "unitUSD", skip_serializing_if = "Option::is_none")]
    pub unit: Option<Usd>,
    /// The argument that names who is paid. A sanctions gate needs it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub counterparty: Option<String>,
    /// The argument that holds their country, as an ISO 3166 code.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub jurisdiction: Option<String>,
}

impl PaymentArguments {
    pub(crate) fn problems(&self, protocol: Protocol) -> Vec<Problem> {
        let paths = [
            ("amount", Some(&self.amount)),
            ("counterparty", self.counterparty.as_ref()),
            ("jurisdiction", self.jurisdiction.as_ref()),
        ];
        let gapped = paths.map(|(field, path)| {
            let wrong = path.is_some_and(|path| path.split('.').any(str::is_empty));
            (wrong, field, "the argument's name has an empty part")
        });
        let read = matches!(protocol, Protocol::Mcp | Protocol::Http | Protocol::GraphQl);
        let others = [
            (!read, "", "payments are read only on MCP, HTTP and GraphQL upstreams"),
            (self.unit == Some(Usd::default()), "unitUSD", "must be more than 0"),
        ];
        let wrong = others.into_iter().chain(gapped).filter(|(wrong, ..)| *wrong);
        wrong.map(|(_, field, message)| (field.into(), message.into())).collect()
    }
}

/// What one action pays.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payment {
    pub amount: Usd,
    pub counterparty: Option<String>,
    pub jurisdiction: Option<Jurisdiction>,
}

/// ATTP's unit. A part of a cent counts as a whole one.
pub fn cents(amount: Usd) -> u64 {
    amount.micros().div_ceil(MICROS_PER_CENT)
}

/// What the bundle of an Agent that can pay holds besides its mandate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Controls {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub gates: Vec<Sourced<Gate>>,
    /// The daily cap of the AgentNamespace that names the principal, which replaces the default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub principal_cap: Option<Sourced<Usd>>,
}

impl Upstream {
    pub fn takes_payments(&self) -> bool {
        self.actions.iter().any(|class| class.payment.is_some())
    }
}

impl Bundle {
    pub fn gates(&self) -> &[Sourced<Gate>] {
        self.payments.as_ref().map_or(&[], |controls| &controls.gates)
    }

    /// What the envelope of a payment says of its gates. `approved` are the rules whose holds a person approved.
    pub fn compliance(&self, approved: &[Rule], now: jiff::Timestamp) -> Compliance {
        match self.gates() {
            [] => Compliance::NotScreened,
            _ if self.mode_at(now) == Mode::Monitor => Compliance::Monitored,
            gates if gates.iter().any(|gate| approved.contains(&gate.rule)) => Compliance::Approved,
            _ => Compliance::Clear,
        }
    }
}

/// Sidecar to authority: `POST /v1/sidecars/{id}/orders`. Its envelopes pass together or not at all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    /// The signed passport, which holds the key that signed the envelopes.
    pub passport: Value,
    pub envelopes: Vec<Value>,
    /// The rules whose holds a person has approved.
    pub approved: Vec<Rule>,
    /// The call is to be held in any case, so it is judged and not counted.
    pub trial: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", tag = "answer")]
pub enum Answer {
    /// Counted and chained. `observed` is what Monitor mode set aside.
    Accepted {
        observed: Option<Objection>,
    },
    /// Nothing stops it but approvals: those of these gates, and any that the sidecar knows of.
    Held {
        reviews: Vec<Rule>,
    },
    Refused(Objection),
}

/// A [`Refusal`] as the authority sends and records it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Objection {
    pub reason: Reason,
    pub rule: Option<Rule>,
    pub message: String,
}

impl From<Refusal> for Objection {
    fn from(Refusal { reason, rule, message, .. }: Refusal) -> Self {
        Self { reason, rule, message }
    }
}

impl From<Objection> for Refusal {
    fn from(Objection { reason, rule, message }: Objection) -> Self {
        Self { rule, ..Self::new(reason, message) }
    }
}

/// Sidecar to authority: `POST /v1/sidecars/{id}/settlements`, answered with the receipt if there is one.
/// An outcome that is not known is never sent, so its payment stays counted.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settlement {
    pub action_id: String,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The upstream answered that it had carried the action out.
    Executed,
    /// The upstream answered that it had not.
    Declined,
    /// It never left the sidecar.
    Unsent,
}
