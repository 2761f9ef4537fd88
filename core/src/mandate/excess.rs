//! What a mandate asks beyond the chain above it.

use super::{
    Allow, Chain, Link, Mandate,
    access::{each, listed},
    ceiling,
};
use crate::{pattern::Grant, source::Rule};
use std::{collections::HashSet, fmt};

/// A written field that asks for more than a link above it gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excess {
    /// Its path within the mandate, such as `allow[0].actions[2]`.
    pub field: String,
    pub asked: String,
    pub allowed: String,
    pub set_by: Rule,
}

impl Excess {
    /// What stays the same when an update only moves entries about.
    fn identity(&self) -> (&str, &str) {
        (self.field.split('[').next().unwrap_or_default(), &self.asked)
    }
}

impl fmt::Display for Excess {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "asks for {}, but {} allows {}", self.asked, self.set_by, self.allowed)
    }
}

impl Chain {
    /// Judges only what `mandate` writes. `deny` only removes and `hours` only overlap, so neither can exceed.
    pub fn excesses(&self, mandate: &Mandate) -> Vec<Excess> {
        let mut excesses = Vec::new();
        for (index, allow) in mandate.allow.iter().flatten().enumerate() {
            for action in each(&allow.actions) {
                for resource in each(&allow.resources) {
                    let asked = Asked { index, upstream: &allow.upstream, action, resource };
                    excesses.extend(self.links().iter().find_map(|link| asked.beyond(link)));
                }
            }
        }
        // Every action of an entry fails alike when its upstream does, and every resource when its action does.
        excesses.dedup();
        for ceiling in ceiling::ALL {
            let (Some(asked), Some(most)) = ((ceiling.read)(mandate), self.least(ceiling)) else {
                continue;
            };
            if asked > most.value {
                let (asked, allowed) = (asked.to_string(), format!("at most {}", most.value));
                excesses.push(Excess {
                    field: ceiling.field.into(),
                    asked,
                    allowed,
                    set_by: most.rule,
                });
            }
        }
        excesses.extend(self.unlisted("residency", mandate, |m| m.residency.as_ref(), String::eq));
        excesses.extend(self.unlisted(
            "delegation.allow",
            mandate,
            Mandate::delegates,
            Grant::covers,
        ));
        excesses
    }

    /// The excesses that an update brings. What was there before stays, since a parent may have narrowed since.
    pub fn new_excesses(&self, mandate: &Mandate, before: &Mandate) -> Vec<Excess> {
        let before = self.excesses(before);
        let known: HashSet<_> = before.iter().map(Excess::identity).collect();
        let mut excesses = self.excesses(mandate);
        excesses.retain(|excess| !known.contains(&excess.identity()));
        excesses
    }

    fn unlisted<T: fmt::Display>(
        &self,
        field: &str,
        mandate: &Mandate,
        read: fn(&Mandate) -> Option<&Vec<T>>,
        covers: fn(&T, &T) -> bool,
    ) -> Vec<Excess> {
        let beyond = |(index, asked): (usize, &T)| {
            self.links().iter().find_map(|link| {
                let allowed = read(&link.mandate)
                    .filter(|allowed| !allowed.iter().any(|item| covers(item, asked)))?;
                Some(Excess {
                    field: format!("{field}[{index}]"),
                    asked: asked.to_string(),
                    allowed: only(allowed),
                    set_by: link.rule.join(field),
                })
            })
        };
        read(mandate).into_iter().flatten().enumerate().filter_map(beyond).collect()
    }
}

fn only<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter().peekable();
    if items.peek().is_some() { format!("only {}", listed(items)) } else { "nothing".into() }
}

/// One written triple. A part that is left out is inherited, so it always fits.
struct Asked<'a> {
    index: usize,
    upstream: &'a str,
    action: Option<(usize, &'a Grant)>,
    resource: Option<(usize, &'a Grant)>,
}

impl Asked<'_> {
    fn beyond(&self, link: &Link) -> Option<Excess> {
        let Self { index, upstream, .. } = *self;
        let excess = |field: String, asked, allowed| {
            Some(Excess {
                field: format!("allow[{index}].{field}"),
                asked,
                allowed,
                set_by: link.rule.join("allow"),
            })
        };
        let list = link.mandate.allow.as_ref()?;
        let mut entries: Vec<&Allow> =
            list.iter().filter(|allow| allow.upstream == upstream).collect();
        if entries.is_empty() {
            let names: std::collections::BTreeSet<_> =
                list.iter().map(|allow| &allow.upstream).collect();
            return excess("upstream".into(), upstream.into(), only(names));
        }
        let mut asked = upstream.to_owned();
        if let Some((position, action)) = self.action {
            asked = format!("{asked} {action}");
            let fits = |allow: &&Allow| allow.any_action(|grant| grant.covers(action));
            if !entries.iter().any(fits) {
                let actions = entries.iter().flat_map(|allow| each(&allow.actions));
                let allowed =
                    only(actions.map(|action| action.map_or("*", |(_, action)| action.as_str())));
                let hint = if Grant::everything().covers(action) {
                    ""
                } else {
                    " (method: and hosted: must be spelled out)"
                };
                return excess(format!("actions[{position}]"), asked, format!("{allowed}{hint}"));
            }
            entries.retain(fits);
        }
        let (position, resource) = self.resource?;
        if entries.iter().any(|allow| allow.any_resource(|grant| grant.covers(resource))) {
            return None;
        }
        let allowed = only(entries.iter().flat_map(|allow| allow.resources.iter().flatten()));
        excess(format!("resources[{position}]"), format!("{asked} on {resource}"), allowed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Source;
    use serde_json::{Value, json};

    fn mandate(json: Value) -> Mandate {
        serde_json::from_value(json).unwrap()
    }

    fn chain() -> Chain {
        let mut chain = Chain::default();
        let root = json!({
            "allow": [
                {"upstream": "git", "actions": ["get_*"]},
                {"upstream": "git", "actions": ["push"], "resources": ["acme/*"]},
            ],
            "deny": [{"actions": ["get_secret"]}],
            "hours": "06:00-07:00 UTC",
            "residency": ["eu"],
            "budget": {"costUSD": {"perDay": 100}},
            "delegation": {"allow": ["spiffe://a/*"]},
        });
        chain.push(Source::new("AgentNamespace", "root").at("spec.mandate"), mandate(root));
        chain.push(
            Source::new("Agent", "lead").at("spec.mandate"),
            mandate(json!({"budget": {"costUSD": {"perDay": 40}}})),
        );
        chain
    }

    #[test]
    fn accepts_what_fits_or_is_inherited() {
        let cases = [
            json!({"allow": [{"upstream": "git"}]}),
            json!({"allow": [{"upstream": "git", "actions": ["push"]}]}),
            json!({"allow": [{"upstream": "git", "actions": ["get_secret", "push"], "resources": ["acme/site"]}]}),
            json!({"hours": "00:00-24:00 UTC", "callsPerMinute": 9, "budget": {"costUSD": {"perDay": 40}}}),
        ];
        for case in cases {
            assert_eq!(chain().excesses(&mandate(case)), []);
        }
    }

    #[test]
    fn reports_every_field_with_the_limit_and_who_set_it() {
        let greedy = mandate(json!({
            "allow": [
                {"upstream": "mail", "actions": ["a", "b"]},
                {"upstream": "git", "actions": ["get_file", "push", "g*"], "resources": ["acme/site", "other/*"]},
            ],
            "residency": ["eu", "us"],
            "budget": {"costUSD": {"perDay": 40.5}},
            "delegation": {"allow": ["spiffe://*"]},
        }));
        let found: Vec<_> = chain()
            .excesses(&greedy)
            .iter()
            .map(|excess| format!("{}: {excess}", excess.field))
            .collect();
        let expected = [
            "allow[0].upstream: asks for mail, but AgentNamespace/root spec.mandate.allow allows only git",
            "allow[1].resources[1]: asks for git push on other/*, but AgentNamespace/root spec.mandate.allow allows only acme/*",
            "allow[1].actions[2]: asks for git g*, but AgentNamespace/root spec.mandate.allow allows only get_*, push",
            "budget.costUSD.perDay: asks for 40.5, but Agent/lead spec.mandate.budget.costUSD.perDay allows at most 40",
            "residency[1]: asks for us, but AgentNamespace/root spec.mandate.residency allows only eu",
            "delegation.allow[0]: asks for spiffe://*, but AgentNamespace/root spec.mandate.delegation.allow allows only spiffe://a/*",
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn judges_an_update_only_on_what_it_changes() {
        let before = mandate(
            json!({"allow": [{"upstream": "git", "actions": ["merge"]}], "budget": {"costUSD": {"perDay": 50}}}),
        );
        let after = json!({"allow": [{"upstream": "git", "actions": ["fork", "merge"]}], "budget": {"costUSD": {"perDay": 50}}});
        let asked: Vec<_> = chain()
            .new_excesses(&mandate(after), &before)
            .into_iter()
            .map(|excess| excess.asked)
            .collect();
        assert_eq!(asked, ["git fork"]);
    }
}
