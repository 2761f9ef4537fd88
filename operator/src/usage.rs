//! What the authority says that each Agent has spent, and whether it is halted.

use std::collections::HashMap;

use parking_lot::Mutex;
use remit_core::budget::{Amounts, Halted, Report};
use remit_core::messages::AgentName;
use remit_core::units::Usd;
use remit_crds::Key;
use remit_crds::kinds::UsageStatus;

#[derive(Default)]
pub(crate) struct Usage(Mutex<HashMap<Key, Report>>);

impl Usage {
    /// Takes the authority's reports, and returns the Agents whose status they change.
    pub(crate) fn update(&self, reports: Vec<(AgentName, Report)>) -> Vec<Key> {
        let coarse = |(agent, Report { spent, halted }): (AgentName, Report)| {
            let spent = Amounts {
                tokens: two_digits(spent.tokens),
                micro_usd: two_digits(spent.micro_usd),
                ..Amounts::NONE
            };
            (Key::agent(&agent.namespace, &agent.name), Report { spent, halted })
        };
        let mut now = self.0.lock();
        let before = std::mem::replace(&mut *now, reports.into_iter().map(coarse).collect());
        before
            .keys()
            .chain(now.keys())
            .filter(|key| before.get(key) != now.get(key))
            .cloned()
            .collect()
    }

    pub(crate) fn of(&self, agent: &Key) -> (Option<UsageStatus>, Option<Halted>) {
        let Report { spent, halted } = self.0.lock().get(agent).cloned().unwrap_or_default();
        let usage = UsageStatus {
            tokens: spent.tokens,
            cost: Usd::from_micros(spent.micro_usd).to_string(),
        };
        ((spent != Amounts::NONE).then_some(usage), halted)
    }
}

/// So that a busy Agent's status is not written with every call.
fn two_digits(amount: u64) -> u64 {
    amount - amount % 10_u64.pow(amount.checked_ilog10().unwrap_or(0).saturating_sub(1))
}
