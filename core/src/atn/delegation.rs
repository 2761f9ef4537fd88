//! A partner's delegation chain, and the authority that is left at its end.

use std::collections::BTreeSet;

use jiff::Timestamp;
use remit_protocols::atn::documents::Link;
use remit_protocols::atn::{Jws, PublicKey};
use serde_json::Value;

use super::Capability;
use super::verify::{fault, in_force, malformed, open, unsigned};
use crate::{decision::Refusal, mandate::common, pattern::Grant, reason::Reason};

const MAX_SCOPE: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Delegated {
    /// As `capability:pattern`.
    pub(super) scope: Vec<Grant>,
    pub valid_until: Timestamp,
    pub revocations: BTreeSet<String>,
}

impl Delegated {
    pub const MAX_LINKS: usize = 40;

    /// `keys_of` gives the published keys of a link's issuer.
    pub fn verify(
        chain: &[Value],
        agent: &str,
        keys_of: impl Fn(&str) -> Vec<PublicKey>,
        now: Timestamp,
    ) -> Result<Self, Refusal> {
        let broken = |why: String| fault(Reason::AtnDelegationBroken, why);
        if !(1..=Self::MAX_LINKS).contains(&chain.len()) {
            return Err(broken(format!("a delegation chain has 1 to {} links", Self::MAX_LINKS)));
        }
        let mut held =
            Self { scope: Vec::new(), valid_until: Timestamp::MAX, revocations: BTreeSet::new() };
        let mut holder = None;
        for (index, link) in chain.iter().enumerate() {
            let what = format!("link {index} of the delegation of {agent}");
            let jws = Jws::from_json(link).map_err(|error| unsigned(&what, error))?;
            let issuer = jws.unverified().get("issuer").and_then(Value::as_str);
            let link: Link = open(&what, &jws, &keys_of(issuer.unwrap_or_default()))?;
            in_force(&what, Some(link.issued_at), Some(link.valid_until), now)?;
            let scope = patterns(&link.scope).map_err(|why| malformed(&what, why))?;
            if let Some(holder) = holder.replace(link.subject) {
                if holder != link.issuer {
                    return Err(broken(format!("{what} is not issued by its parent's subject")));
                }
                let is_held = |pattern: &Grant| held.scope.iter().any(|wide| wide.covers(pattern));
                if let Some((entry, _)) = link.scope.iter().zip(&scope).find(|(_, it)| !is_held(it))
                {
                    let message =
                        format!("{what} grants {entry:?}, which its parent does not hold");
                    return Err(fault(Reason::AtnDelegationWidened, message));
                }
            }
            held.scope = scope;
            held.valid_until = held.valid_until.min(link.valid_until);
            held.revocations.extend(link.revocation);
        }
        let leaf = holder.unwrap_or_default();
        if leaf.strip_prefix("agent:").unwrap_or(&leaf) != agent {
            return Err(broken(format!("the delegation of {agent} ends at {leaf}")));
        }
        Ok(held)
    }

    /// As much of a capability as was delegated. What follows its ID in a scope names actions, or else resources.
    pub(super) fn narrow(&self, capability: &Capability) -> Option<Capability> {
        let prefix = format!("{}:", capability.id);
        let all: Grant = format!("{prefix}*").parse().ok()?;
        if self.scope.iter().any(|entry| entry.covers(&all)) {
            return Some(capability.clone());
        }
        let named = self.scope.iter().filter_map(|entry| entry.as_str().strip_prefix(&prefix));
        let named: Vec<Grant> = named.filter_map(|rest| rest.parse().ok()).collect();
        let actions = common(&capability.actions, &named)?;
        if !actions.is_empty() {
            return Some(Capability { actions, ..capability.clone() });
        }
        // `task-execute:translate` stands for the resource `task:translate`.
        let kinds =
            capability.resources.iter().filter_map(|it| Some(it.as_str().split_once(':')?.0));
        let kinds: BTreeSet<_> = kinds.collect();
        let typed =
            kinds.iter().flat_map(|kind| named.iter().map(move |it| format!("{kind}:{it}")));
        let typed: Vec<_> = typed.take(MAX_SCOPE).filter_map(|text| text.parse().ok()).collect();
        let resources = common(&capability.resources, &typed).filter(|all| !all.is_empty())?;
        Some(Capability { resources, ..capability.clone() })
    }
}

/// A bare ID stands for the whole capability.
fn patterns(scope: &[String]) -> Result<Vec<Grant>, String> {
    if scope.len() > MAX_SCOPE {
        return Err(format!("its scope has more than {MAX_SCOPE} entries"));
    }
    let pattern = |entry: &String| {
        if entry.contains([':', '*']) { entry.parse() } else { format!("{entry}:*").parse() }
    };
    scope
        .iter()
        .map(pattern)
        .collect::<Result<_, crate::ParseError>>()
        .map_err(|why| why.to_string())
}

#[cfg(test)]
mod tests {
    use remit_protocols::atn::{Algorithm, SigningKey};
    use serde_json::json;

    use super::*;
    use crate::atn::algebra::tests::{NOW, capability};

    fn key(issuer: &str) -> SigningKey {
        SigningKey::derive(&[1; 32], Algorithm::Es256, issuer).unwrap()
    }

    /// From `root` to `ops`, and on to the agent `a` by a link with these changes.
    fn verified(changes: Value, signer: &str) -> Result<Delegated, Reason> {
        let link = |issuer, subject, changes: &Value, signer| {
            let mut link = json!({
                "issuer": issuer, "subject": subject, "scope": ["data-read", "task:s*"],
                "issued_at": NOW, "valid_until": "2099-01-01T00:00:00Z",
            });
            link.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
            Jws::sign(&link, &key(signer)).unwrap().to_embedded()
        };
        let chain =
            [link("root", "ops", &json!({}), "root"), link("ops", "agent:a", &changes, signer)];
        Delegated::verify(&chain, "a", |issuer| vec![key(issuer).public().clone()], NOW)
            .map_err(|refusal| refusal.reason)
    }

    #[test]
    fn each_link_follows_from_the_one_before() {
        use Reason::*;
        for (changes, signer, expected) in [
            (json!({"scope": ["data-read:get", "task:summarize"]}), "ops", None),
            (json!({"scope": ["data-write"]}), "ops", Some(AtnDelegationWidened)),
            (json!({"scope": ["data-reader"]}), "ops", Some(AtnDelegationWidened)),
            (json!({"scope": ["task"]}), "ops", Some(AtnDelegationWidened)),
            (json!({}), "root", Some(AtnSignatureInvalid)),
            (json!({"issuer": "sales"}), "sales", Some(AtnDelegationBroken)),
            (json!({"subject": "agent:b"}), "ops", Some(AtnDelegationBroken)),
            (json!({"valid_until": NOW}), "ops", Some(AtnExpired)),
            (json!({"issued_at": "2098-01-01T00:00:00Z"}), "ops", Some(AtnExpired)),
        ] {
            assert_eq!(verified(changes.clone(), signer).err(), expected, "{changes}");
        }
    }

    #[test]
    fn an_agent_is_trusted_only_with_what_its_last_link_holds() {
        let whole =
            capability(json!({"actions": ["get", "list"], "resources": ["set:a", "set:b"]}));
        for (entry, expected) in [
            ("data-read", json!([["get", "list"], ["set:a", "set:b"]])),
            ("data-read:g*", json!([["get"], ["set:a", "set:b"]])),
            ("data-read:b", json!([["get", "list"], ["set:b"]])),
            ("data-read:put", json!(null)),
            ("task:summarize", json!(null)),
        ] {
            let narrowed = verified(json!({"scope": [entry]}), "ops").unwrap().narrow(&whole);
            assert_eq!(json!(narrowed.map(|it| [it.actions, it.resources])), expected, "{entry}");
        }
    }
}
