//! Compliance gates: how they are written, what each says of a payment, and what that comes to.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use super::{Match, NameIndex};
use crate::{
    decision::Refusal,
    reason::Reason,
    source::{Problem, Rule, Sourced},
    text_type::{ParseError, text_type},
    units::Duration,
};

const ONE_KIND: &str = "set exactly one of sanctions, jurisdiction and webhook";
/// How far under the threshold a score is still recorded.
const NEAR: f64 = 0.15;
/// The most matches, and the most near misses, that one evaluation records.
const MAX_RECORDED: usize = 5;

/// A check on each payment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.sanctions), has(self.jurisdiction), has(self.webhook)].exists_one(set, set)",
    "message": ONE_KIND,
}]))]
pub struct Gate {
    /// What refusals, records and metrics call it.
    #[schemars(length(min = 1, max = 63), pattern(r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sanctions: Option<Sanctions>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jurisdiction: Option<Jurisdictions>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub webhook: Option<Webhook>,
}

/// Refuses a counterparty whose name resembles one on a list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Sanctions {
    /// Where the list is fetched from.
    #[schemars(length(max = 2048))]
    pub url: String,
    /// PEM certificates to trust for it, in place of the public roots.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65536))]
    pub ca_bundle: Option<String>,
    /// OFAC (the default) is sdn.csv, with the alt.csv beside it. Plain is a name on each line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<ListFormat>,
    /// The score, from 0.5 to 1, at which a name matches. Default: 0.7.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<f64>,
    /// How often the list is fetched, from 1s to 7d. At twice this age it refuses every payment. Default: 24h.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum ListFormat {
    #[default]
    #[serde(rename = "OFAC")]
    Ofac,
    Plain,
}

/// Judges the jurisdiction of the counterparty, and that of the agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Jurisdictions {
    /// ISO 3166 codes to refuse, such as `KP` or `UA-43`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 512))]
    pub deny: Vec<Jurisdiction>,
    /// Those to hold for a person.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 512))]
    pub review: Vec<Jurisdiction>,
}

/// Posts the payment to a service, which answers allow, deny or review.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Webhook {
    #[schemars(length(max = 2048))]
    pub url: String,
    /// PEM certificates to trust for it, in place of the public roots.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65536))]
    pub ca_bundle: Option<String>,
    /// Up to 10s. Default: 2s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Duration>,
}

/// An ISO 3166 code of a country or a part of one, in capitals.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Jurisdiction(String);

text_type!(Jurisdiction, max = 6);

impl FromStr for Jurisdiction {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (country, part) = text.split_once('-').unwrap_or((text, "0"));
        let fits = country.len() == 2
            && country.bytes().all(|it| it.is_ascii_alphabetic())
            && (1..=3).contains(&part.len())
            && part.bytes().all(|it| it.is_ascii_alphanumeric());
        fits.then(|| Self(text.to_ascii_uppercase())).ok_or_else(|| {
            ParseError::new(text, "a jurisdiction", "write an ISO 3166 code, such as GB or UA-43")
        })
    }
}

impl fmt::Display for Jurisdiction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Jurisdiction {
    fn covers(&self, other: &Self) -> bool {
        self == other || other.0.split('-').next() == Some(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Finding {
    Allow,
    Review,
    Deny,
    /// The gate could not tell, which refuses.
    Failed,
}

impl Finding {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Review => "review",
            Self::Deny => "deny",
            Self::Failed => "failed",
        }
    }
}

/// What one gate said of one payment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Evaluation {
    pub gate: String,
    pub result: Finding,
    /// The agent is shown this.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub why: String,
    /// A webhook's own words, for the record alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remark: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub matches: Vec<Match>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub near_misses: Vec<Match>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub list: Option<ListVersion>,
}

/// The copy of a list that a name was screened against.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ListVersion {
    /// Of each file, in hex.
    pub sha256: Vec<String>,
    pub names: usize,
    pub fetched_at: Timestamp,
}

impl Evaluation {
    /// What keeps the payment from passing, unless the gate allowed it.
    fn objection(&self, gate: &Sourced<Gate>) -> Option<Refusal> {
        let (reason, verb) = match self.result {
            Finding::Allow => return None,
            Finding::Review => (Reason::ApprovalPending, "wants a person to review the payment"),
            Finding::Deny if gate.value.sanctions.is_some() => {
                (Reason::SanctionsMatch, "denies the payment")
            }
            Finding::Deny => (Reason::GateDenied, "denies the payment"),
            Finding::Failed => (Reason::GateFailed, "cannot judge the payment"),
        };
        let colon = if self.why.is_empty() { "" } else { ": " };
        let message = format!("the gate {:?} {verb}{colon}{}", self.gate, self.why);
        Some(Refusal::new(reason, message).by(gate.rule.clone()))
    }
}

/// What the gates' words come to: a refusal, or else the gates whose reviews are not yet `approved`, and the first
/// objection that Monitor mode set aside.
pub fn weigh_gates<'a>(
    said: impl IntoIterator<Item = (&'a Evaluation, &'a Sourced<Gate>)>,
    approved: &[Rule],
    enforces: bool,
) -> Result<(Vec<Rule>, Option<Refusal>), Refusal> {
    let (mut reviews, mut observed) = (Vec::new(), None);
    for (evaluation, gate) in said {
        match evaluation.objection(gate) {
            Some(refusal) if !enforces => _ = observed.get_or_insert(refusal),
            Some(refusal) if evaluation.result != Finding::Review => return Err(refusal),
            Some(_) if !approved.contains(&gate.rule) && !reviews.contains(&gate.rule) => {
                reviews.push(gate.rule.clone());
            }
            _ => {}
        }
    }
    Ok((reviews, observed))
}

impl Gate {
    pub fn says(&self, result: Finding, why: impl ToString) -> Evaluation {
        Evaluation {
            gate: self.name.clone(),
            result,
            why: why.to_string(),
            remark: None,
            matches: Vec::new(),
            near_misses: Vec::new(),
            list: None,
        }
    }

    /// What a jurisdiction gate says; `None` from any other kind.
    pub fn judge_places(
        &self,
        counterparty: Option<&Jurisdiction>,
        agent: Option<&Jurisdiction>,
    ) -> Option<Evaluation> {
        let Jurisdictions { deny, review } = self.jurisdiction.as_ref()?;
        if counterparty.or(agent).is_none() {
            let why = "neither the catalogue's payment nor the AgentNamespace names a jurisdiction";
            return Some(self.says(Finding::Failed, why));
        }
        for (listed, result) in [(deny, Finding::Deny), (review, Finding::Review)] {
            for (place, whose) in [(counterparty, "counterparty"), (agent, "agent")] {
                if place.is_some_and(|place| listed.iter().any(|it| it.covers(place))) {
                    return Some(
                        self.says(result, format_args!("it lists the {whose}'s jurisdiction")),
                    );
                }
            }
        }
        Some(self.says(Finding::Allow, ""))
    }

    /// What a sanctions gate says of a name.
    pub fn judge_name(&self, name: &str, threshold: f64, index: &NameIndex) -> Evaluation {
        let (mut matches, mut near_misses): (Vec<_>, Vec<_>) =
            index.search(name, threshold - NEAR).into_iter().partition(|it| it.score >= threshold);
        matches.truncate(MAX_RECORDED);
        near_misses.truncate(MAX_RECORDED);
        let said = if !matches.is_empty() {
            self.says(Finding::Deny, "the counterparty resembles a name on its list")
        } else if !index.can_read(name) {
            self.says(Finding::Review, "the counterparty is not written in the list's letters")
        } else {
            self.says(Finding::Allow, "")
        };
        Evaluation { matches, near_misses, ..said }
    }

    /// What is wrong in a list of gates, by each one's index.
    pub fn problems(gates: &[Self]) -> Vec<Problem> {
        let mut problems = Vec::new();
        for (index, gate) in gates.iter().enumerate() {
            let mut check = |wrong: bool, field: &str, message: &str| {
                let dot = if field.is_empty() { "" } else { "." };
                problems.extend(wrong.then(|| (format!("[{index}]{dot}{field}"), message.into())));
            };
            let Self { name, sanctions, jurisdiction, webhook } = gate;
            let kinds = [sanctions.is_some(), jurisdiction.is_some(), webhook.is_some()];
            check(kinds.into_iter().filter(|set| *set).count() != 1, "", ONE_KIND);
            let repeated = gates.iter().take(index).any(|earlier| earlier.name == *name);
            check(repeated, "name", "names an earlier gate too");
            let services = [
                sanctions.as_ref().map(|it| ("sanctions", &it.url, &it.ca_bundle)),
                webhook.as_ref().map(|it| ("webhook", &it.url, &it.ca_bundle)),
            ];
            for (kind, url, ca) in services.into_iter().flatten() {
                let url = Url::parse(url).ok().filter(|url| url.authority().find('@').is_none());
                let scheme = url.as_ref().map(Url::scheme);
                let wanted = "must be an http:// or https:// URL without a user or password";
                check(!matches!(scheme, Some("http" | "https")), &format!("{kind}.url"), wanted);
                let field = format!("{kind}.caBundle");
                check(ca.is_some() && scheme == Some("http"), &field, "needs an https:// URL");
                let is_blank = |pem: &String| !pem.contains("-----BEGIN CERTIFICATE-----");
                check(ca.as_ref().is_some_and(is_blank), &field, "holds no PEM certificate");
            }
            if let Some(it) = sanctions {
                let outside = !(0.5..=1.0).contains(&it.threshold());
                check(outside, "sanctions.threshold", "must be between 0.5 and 1");
                let outside = !(1..=7 * 86_400).contains(&it.refresh().as_secs());
                check(outside, "sanctions.refresh", "must be between 1s and 7d");
            }
            if let Some(it) = webhook {
                let outside = !(1..=10_000).contains(&it.timeout().as_millis());
                check(outside, "webhook.timeout", "must be between 1ms and 10s");
            }
            if let Some(it) = jurisdiction {
                check(it.deny.is_empty() && it.review.is_empty(), "jurisdiction", "lists nothing");
            }
        }
        problems
    }
}

impl Sanctions {
    pub fn threshold(&self) -> f64 {
        self.threshold.unwrap_or(0.7)
    }

    pub fn refresh(&self) -> std::time::Duration {
        self.refresh.unwrap_or(Duration::from_secs(86_400)).to_std()
    }
}

impl Webhook {
    pub fn timeout(&self) -> std::time::Duration {
        self.timeout.unwrap_or(Duration::from_secs(2)).to_std()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_jurisdiction_gate_judges_both_parties_and_a_denial_wins() {
        let gate =
            json!({"name": "g", "jurisdiction": {"deny": ["KP", "ua-43"], "review": ["RU"]}});
        let gate: Gate = serde_json::from_value(gate).unwrap();
        for (counterparty, agent, expected) in [
            ("FR", "GB", Finding::Allow),
            ("kp", "", Finding::Deny),
            ("KP-01", "RU", Finding::Deny),
            ("UA", "", Finding::Allow),
            ("UA-43", "", Finding::Deny),
            ("RU", "KP", Finding::Deny),
            ("", "RU", Finding::Review),
            ("", "", Finding::Failed),
        ] {
            let said =
                gate.judge_places(counterparty.parse().ok().as_ref(), agent.parse().ok().as_ref());
            assert_eq!(said.unwrap().result, expected, "{counterparty} {agent}");
        }
        for text in ["PRK", "North Korea", "K P", "КP", "KP-", ""] {
            assert!(text.parse::<Jurisdiction>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_gate_that_could_not_work_is_rejected_by_field() {
        let gates = json!([
            {"name": "a"},
            {"name": "a", "jurisdiction": {}},
            {"name": "b", "sanctions": {"url": "file:///sdn.csv", "threshold": 70, "refresh": "8d"}},
            {"name": "c", "webhook": {"url": "https://u:p@a.test", "caBundle": "x", "timeout": "11s"}},
            {"name": "d", "sanctions": {"url": "https://a.test/sdn.csv"}},
        ]);
        let gates: Vec<Gate> = serde_json::from_value(gates).unwrap();
        let fields: Vec<_> = Gate::problems(&gates).into_iter().map(|(field, _)| field).collect();
        let expected = "[0] [1].name [1].jurisdiction [2].sanctions.url [2].sanctions.threshold \
            [2].sanctions.refresh [3].webhook.url [3].webhook.caBundle [3].webhook.timeout";
        assert_eq!(fields.join(" "), expected);
    }
}
