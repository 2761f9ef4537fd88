//! Spending: prices, what a model call may cost at worst, and the per-day caps that many pods share.
//!
//! ```text
//! authority: spent and held, for each account ◄── Draw ──┐
//!                                             ── Slice ─► sidecar: reserves each call's worst case from its slice
//! ```

mod amounts;
mod price;
mod quote;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use self::amounts::{Amounts, Dimension};
pub use self::price::{Price, Tariff, Tokens};
pub use self::quote::{Fit, Limit, Quote};
use crate::{
    mandate::{Chain, Mandate, ceiling},
    source::{Rule, Source},
};

/// A sidecar's slice is at most this fraction of what nobody holds, so that the last of a budget stays usable.
pub const SLICE_OF_FREE: u64 = 10;

/// Where everything beneath one AgentNamespace or Agent is counted. It hangs on a name, so nothing resets it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Account {
    /// `AgentNamespace/<name>` or `Agent/<namespace>/<name>`.
    pub owner: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub caps: Vec<Cap>,
}

/// The most for a rolling 24 hours.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cap {
    pub dimension: Dimension,
    pub limit: u64,
    pub rule: Rule,
}

impl Account {
    pub fn least(&self, dimension: Dimension) -> Option<&Cap> {
        self.caps.iter().filter(|cap| cap.dimension == dimension).min_by_key(|cap| cap.limit)
    }

    /// The Agent's namespace, or the AgentNamespace's name.
    pub fn namespace(&self) -> &str {
        self.owner.split('/').nth(1).unwrap_or_default()
    }

    /// An account for each AgentNamespace and Agent of a chain, from the root down.
    pub fn along(
        chain: &Chain,
        namespaces: &[&str],
        namespace: &str,
        agents: &[&str],
    ) -> Vec<Self> {
        let of = |owner: String, source: Source, clearance: Option<usize>| {
            // Each Agent's clearance comes just before it, and is shared by what lies beneath that Agent.
            let mut levels = 0_usize;
            let links = chain.links().iter().filter(|link| {
                let object = link.rule.object.to_string();
                levels += usize::from(object.starts_with("Clearance/"));
                let of_level = object.starts_with("Clearance/") || object.starts_with("Governor/");
                link.rule.object == source || (of_level && clearance == levels.checked_sub(1))
            });
            let caps = links.flat_map(|link| {
                let cap = |(dimension, field, limit): (_, &str, Option<u64>)| {
                    Some(Cap { dimension, limit: limit?, rule: link.rule.join(field) })
                };
                daily_caps(&link.mandate).map(cap)
            });
            Self { owner, caps: caps.flatten().collect() }
        };
        let above = namespaces.iter().map(|name| {
            of(format!("AgentNamespace/{name}"), Source::new("AgentNamespace", name), None)
        });
        let own = (0..).zip(agents).map(|(level, name)| {
            of(format!("Agent/{namespace}/{name}"), Source::new("Agent", name), Some(level))
        });
        above.chain(own).collect()
    }
}

fn daily_caps(mandate: &Mandate) -> [(Dimension, &'static str, Option<u64>); 4] {
    use ceiling::{
        COST_PER_DAY as COST, SESSIONS_PER_DAY as SESSIONS, TOKENS_PER_DAY as TOKENS,
        WALL_CLOCK_PER_DAY as CLOCK,
    };
    [
        (Dimension::Tokens, TOKENS.field, (TOKENS.read)(mandate)),
        (Dimension::Cost, COST.field, (COST.read)(mandate).map(|cost| cost.micros())),
        (
            Dimension::WallClock,
            CLOCK.field,
            (CLOCK.read)(mandate).map(|time| time.to_std().as_secs()),
        ),
        (Dimension::Sessions, SESSIONS.field, (SESSIONS.read)(mandate)),
    ]
}

/// Sidecar to authority: `POST /v1/sidecars/{id}/draw`. It states totals, so sending it twice changes nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Draw {
    /// One run of a sidecar. What a run that was killed still held stays charged.
    pub holder: Uuid,
    /// Counts up, so that a draw that was delayed is not taken for news.
    pub serial: u32,
    /// Since the run began.
    pub spent: Amounts,
    /// What it holds beyond that and may be using. It keeps this whatever the answer.
    pub keep: Amounts,
    /// The least that it could use, `keep` included. It gets all of this or nothing more.
    pub need: Amounts,
    /// What it would like on top.
    pub spare: Amounts,
    /// The Agent's own caps that its degradation lifts for this draw. All others hold.
    pub lifted: Vec<Rule>,
    /// The latest of its sessions that are halted.
    pub halted: Option<Halted>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Halted {
    pub reason: String,
    pub message: String,
}

/// The answer to a [`Draw`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slice {
    /// What the sidecar may spend beyond the draw's `spent`.
    pub granted: Amounts,
    pub balances: Vec<Balance>,
}

/// An account over the last 24 hours.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Balance {
    pub account: Account,
    pub spent: Amounts,
    /// By sidecars that are running. In a [`Slice`], by the others.
    pub held: Amounts,
}

/// What an Agent's status shows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub spent: Amounts,
    pub halted: Option<Halted>,
}

impl Draw {
    /// What the authority grants, given what every other sidecar has spent and holds.
    pub fn grant(&self, balances: &[Balance]) -> Amounts {
        let caps = balances
            .iter()
            .flat_map(|balance| balance.account.caps.iter().map(move |cap| (cap, balance)));
        let binding = caps.filter(|(cap, _)| !self.lifted.contains(&cap.rule));
        let free = Amounts::least(binding.map(|(cap, Balance { spent, held, .. })| {
            (cap.dimension, cap.limit.saturating_sub((*spent + *held).get(cap.dimension)))
        }));
        if !self.need.within(free.most(self.keep)) {
            return self.keep;
        }
        let spare = self.spare.zip(free - self.need, |spare, free| spare.min(free / SLICE_OF_FREE));
        (self.need + spare).most(self.keep)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lifting_one_cap_leaves_its_owners_others_to_hold_against_racing_sidecars() {
        let [tokens, cost] = ["tokens", "cost"].map(|field| Source::new("Agent", "a").at(field));
        let caps = vec![
            Cap { dimension: Dimension::Tokens, limit: 100, rule: tokens.clone() },
            Cap { dimension: Dimension::Cost, limit: 100, rule: cost.clone() },
        ];
        let balances = [Balance {
            account: Account { owner: "Agent/n/a".into(), caps },
            spent: Amounts { tokens: 100, ..Amounts::NONE },
            held: Amounts { micro_usd: 60, ..Amounts::NONE },
        }];
        for (micro_usd, lifted, is_granted) in [
            (40, vec![], false),
            (40, vec![tokens.clone()], true),
            (41, vec![tokens.clone()], false),
            (41, vec![tokens, cost], true),
        ] {
            let need = Amounts { tokens: 10, micro_usd, ..Amounts::NONE };
            let draw = Draw { need, lifted, ..Draw::default() };
            assert_eq!(draw.grant(&balances) == need, is_granted, "{draw:?}");
        }
    }
}
