//! What has been spent and what is held of each per-day budget. A draw is one transaction, so no two can overshoot.

use std::collections::BTreeMap;

use remit_core::budget::{Account, Amounts, Balance, Dimension, Draw, Halted, Report, Slice};
use rusqlite::{Connection, OptionalExtension, Row};
use serde::de::DeserializeOwned;

use super::Store;
use crate::refusal::Refusal;

pub(super) const DAY: i64 = 86_400;
/// Spending is counted until its whole bucket is a day old, so a window errs on the safe side by up to this.
pub(super) const BUCKET: i64 = 300;
/// A sidecar that holds anything, or is halted, draws well within this. What one holds after that counts as spent.
const SILENCE: i64 = 120;
/// A run that is still idle reports its totals again, and must not be charged for them twice.
const HOLDER_MEMORY: i64 = 400 * DAY;
/// Far beyond any budget, and far enough below SQLite's integers that sums do not overflow.
const MAX_AMOUNT: u64 = 1 << 48;
const SUMS: &str = "sum(tokens), sum(micro_usd), sum(seconds), sum(sessions)";

impl Store {
    /// Counts what a sidecar has spent since its last draw, and settles what it holds. The last account is its Agent's.
    pub(crate) fn draw(
        &self,
        draw: &Draw,
        accounts: &[Account],
        now: i64,
    ) -> Result<Slice, Refusal> {
        let (id, agent) =
            (draw.holder.to_string(), accounts.last().map_or("", |account| &account.owner));
        let halted = draw.halted.as_ref().map(to_json);
        self.write(|db| {
            let find = "SELECT agent, serial, spent FROM holders WHERE id = ?";
            let before: Option<(String, u32, String)> = db.prepare_cached(find)?.query_row([&id], |row| row.try_into()).optional()?;
            if before.as_ref().is_some_and(|(owner, serial, _)| owner != agent || *serial >= draw.serial) {
                return Err(Refusal::Conflict("a later draw has been counted, or the holder is another Agent's".into()));
            }
            let counted = before.map(|(.., spent)| from_json(&spent)).transpose()?.unwrap_or_default();
            let [tokens, cost, seconds, sessions] = columns(draw.spent - counted);
            db.prepare_cached("DELETE FROM slices WHERE holder = ?")?.execute([&id])?;
            for Account { owner, caps } in accounts {
                db.prepare_cached("INSERT OR REPLACE INTO accounts VALUES (?, ?, ?)")?.execute((owner, to_json(caps), now))?;
                db.prepare_cached(
                    "INSERT INTO spending VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE SET
                     tokens = tokens + ?3, micro_usd = micro_usd + ?4, seconds = seconds + ?5, sessions = sessions + ?6",
                )?
                .execute((owner, now - now % BUCKET, tokens, cost, seconds, sessions))?;
            }
            let balances: Vec<_> = accounts.iter().map(|account| balance(db, account.clone(), now)).collect::<Result<_, _>>()?;
            let granted = draw.grant(&balances);
            let [tokens, cost, seconds, sessions] = columns(granted);
            for account in accounts.iter().filter(|_| granted != Amounts::NONE) {
                db.prepare_cached("INSERT INTO slices VALUES (?, ?, ?, ?, ?, ?, ?)")?
                    .execute((&account.owner, &id, tokens, cost, seconds, sessions, now))?;
            }
            db.prepare_cached("INSERT OR REPLACE INTO holders VALUES (?, ?, ?, ?, ?, ?)")?
                .execute((&id, agent, draw.serial, to_json(&draw.spent.most(counted)), &halted, now))?;
            if db.prepare_cached("DELETE FROM spending WHERE start < ?")?.execute([now - 2 * DAY])? > 0 {
                db.execute("DELETE FROM slices WHERE updated < ?", [now - 2 * DAY])?;
                db.execute("DELETE FROM accounts WHERE updated < ?", [now - 2 * DAY])?;
                db.execute("DELETE FROM holders WHERE updated < ?", [now - HOLDER_MEMORY])?;
            }
            Ok(Slice { granted, balances })
        })
    }

    /// Every account that was drawn on in the last day.
    pub(crate) fn balances(&self, now: i64) -> Result<Vec<Balance>, Refusal> {
        let db = self.connection.lock();
        let mut list =
            db.prepare_cached("SELECT owner, caps FROM accounts WHERE updated > ? ORDER BY owner")?;
        let accounts: Vec<(String, String)> = list
            .query_map([now - DAY - BUCKET], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        accounts
            .into_iter()
            .map(|(owner, caps)| balance(&db, Account { owner, caps: from_json(&caps)? }, now))
            .collect()
    }

    /// What each owner has spent, and the latest halt of its running sidecars.
    pub(crate) fn reports(
        &self,
        balances: &[Balance],
        now: i64,
    ) -> Result<BTreeMap<String, Report>, Refusal> {
        let report = |balance: &Balance| {
            (balance.account.owner.clone(), Report { spent: balance.spent, halted: None })
        };
        let mut reports: BTreeMap<_, _> = balances.iter().map(report).collect();
        let db = self.connection.lock();
        let mut halts = db.prepare_cached(
            "SELECT agent, halted FROM holders WHERE halted NOT NULL AND updated > ? ORDER BY id",
        )?;
        for row in halts.query_map([now - SILENCE], |row| row.try_into())? {
            let (agent, halted): (String, String) = row?;
            reports.entry(agent).or_default().halted = Some(from_json::<Halted>(&halted)?);
        }
        Ok(reports)
    }
}

fn balance(db: &Connection, account: Account, now: i64) -> Result<Balance, Refusal> {
    let sum = |table: &str, time: &str, from: i64, to: i64| {
        let query =
            format!("SELECT {SUMS} FROM {table} WHERE owner = ? AND {time} > ? AND {time} <= ?");
        db.prepare_cached(&query)?.query_row((&account.owner, from, to), amounts)
    };
    let since = now - DAY - BUCKET;
    let spent = sum("spending", "start", since, i64::MAX)?
        + sum("slices", "updated", since, now - SILENCE)?;
    let held = sum("slices", "updated", now - SILENCE, i64::MAX)?;
    Ok(Balance { account, spent, held })
}

fn columns(amounts: Amounts) -> [i64; 4] {
    Dimension::ALL.map(|dimension| amounts.get(dimension).min(MAX_AMOUNT).cast_signed())
}

fn amounts(row: &Row<'_>) -> rusqlite::Result<Amounts> {
    let column = |index| {
        Ok::<_, rusqlite::Error>(
            row.get::<_, Option<i64>>(index)?.unwrap_or_default().unsigned_abs(),
        )
    };
    Ok(Amounts {
        tokens: column(0)?,
        micro_usd: column(1)?,
        seconds: column(2)?,
        sessions: column(3)?,
    })
}

fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

fn from_json<T: DeserializeOwned>(text: &str) -> Result<T, Refusal> {
    serde_json::from_str(text)
        .map_err(|error| Refusal::Store(format!("the ledger is damaged: {error}")))
}

#[cfg(test)]
mod tests {
    use remit_core::budget::Cap;
    use remit_core::source::Source;
    use uuid::Uuid;

    use super::*;

    fn tokens(tokens: u64) -> Amounts {
        Amounts { tokens, ..Amounts::NONE }
    }

    #[test]
    fn a_shared_cap_holds_across_agents_restarts_and_lost_sidecars_for_a_day() {
        let dir = tempfile::tempdir().unwrap();
        let cap = Cap {
            dimension: Dimension::Tokens,
            limit: 1000,
            rule: Source::new("AgentNamespace", "n").at(""),
        };
        // The store is opened for each draw, as after a restart.
        let draw = |holder: u128, serial, [spent, need, spare]: [u64; 3], now| {
            let shared = Account { owner: "AgentNamespace/n".into(), caps: vec![cap.clone()] };
            let accounts =
                [shared, Account { owner: format!("Agent/n/{holder}"), caps: Vec::new() }];
            let draw = Draw {
                holder: Uuid::from_u128(holder),
                serial,
                spent: tokens(spent),
                need: tokens(need),
                spare: tokens(spare),
                ..Draw::default()
            };
            let slice = Store::open(dir.path()).unwrap().draw(&draw, &accounts, now).ok()?;
            Some((
                slice.granted.tokens,
                slice.balances[0].spent.tokens,
                slice.balances[0].held.tokens,
            ))
        };
        let start = 10 * DAY;
        assert_eq!(draw(1, 1, [0, 600, 500], start), Some((640, 0, 0)));
        assert_eq!(draw(2, 1, [0, 361, 0], start), Some((0, 0, 640)));
        assert_eq!(draw(1, 3, [100, 0, 0], start), Some((0, 100, 0)));
        assert_eq!(draw(1, 2, [50, 600, 0], start), None, "it came late");
        assert_eq!(draw(1, 4, [100, 0, 0], start), Some((0, 100, 0)), "a total is counted once");
        assert_eq!(draw(2, 2, [0, 900, 0], start), Some((900, 100, 0)));
        assert_eq!(
            draw(3, 1, [0, 1, 0], start + SILENCE),
            Some((0, 1000, 0)),
            "what a lost sidecar held is spent"
        );
        assert_eq!(draw(3, 2, [0, 1, 0], start + DAY), Some((0, 1000, 0)));
        assert_eq!(draw(3, 3, [0, 1000, 0], start + DAY + BUCKET), Some((1000, 0, 0)));
    }
}
