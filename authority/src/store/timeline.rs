//! When an account's spending of the last day fell.

use jiff::Timestamp;
use remit_core::units::Usd;
use serde::Serialize;

use super::Store;
use super::ledger::{BUCKET, DAY};
use crate::refusal::Refusal;

/// Five minutes in which something was spent.
#[derive(Debug, PartialEq, Serialize, schemars::JsonSchema)]
pub(crate) struct Step {
    #[schemars(with = "String")]
    start: Timestamp,
    tokens: u64,
    #[serde(rename = "costUSD")]
    cost: Usd,
}

impl Store {
    /// The steps that count towards the account's caps, the oldest first.
    pub(crate) fn timeline(&self, owner: &str, now: i64) -> Result<Vec<Step>, Refusal> {
        let db = self.connection.lock();
        let mut list = db.prepare_cached(
            "SELECT start, tokens, micro_usd FROM spending
             WHERE owner = ? AND start > ? AND tokens + micro_usd > 0 ORDER BY start",
        )?;
        let steps = list.query_map((owner, now - DAY - BUCKET), |row| {
            let (start, tokens, micro_usd): (i64, i64, i64) = row.try_into()?;
            Ok(Step {
                start: Timestamp::from_second(start).unwrap_or_default(),
                tokens: tokens.unsigned_abs(),
                cost: Usd::from_micros(micro_usd.unsigned_abs()),
            })
        })?;
        Ok(steps.collect::<Result<_, _>>()?)
    }
}

#[cfg(test)]
mod tests {
    use remit_core::budget::{Account, Amounts, Draw};

    use super::*;

    #[test]
    fn the_steps_of_a_day_add_up_to_the_balance() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path()).unwrap();
        let accounts = [Account { owner: "Agent/n/a".into(), caps: Vec::new() }];
        let now = 10 * DAY;
        for (serial, ago, tokens) in [(1, DAY + BUCKET, 1), (2, DAY, 3), (3, 20, 7), (4, 10, 15)] {
            let spent = Amounts { tokens, ..Amounts::NONE };
            store.draw(&Draw { serial, spent, ..Draw::default() }, &accounts, now - ago).unwrap();
        }
        let steps = store.timeline("Agent/n/a", now).unwrap();
        let steps: Vec<_> =
            steps.iter().map(|it| (now - it.start.as_second(), it.tokens)).collect();
        assert_eq!(steps, [(DAY, 2), (BUCKET, 12)]);
        assert_eq!(store.balances(now).unwrap()[0].spent.tokens, 14);
        assert_eq!(store.timeline("Agent/n/b", now).unwrap(), []);
    }
}
