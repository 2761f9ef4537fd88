//! Held calls. One transaction finds an approval and uses it up, so racing copies of a call run once.

use jiff::{SignedDuration, Timestamp};
use remit_core::approval::{
    Ask, Choice, Claim, Claimed, Hold, HoldState, MAX_COMMENT_CHARS, OnTimeout, Phase, Ruling,
};
use remit_core::audit::sha256_hex;
use remit_core::evidence::{Event, Submission};
use remit_core::messages::AgentName;
use remit_transport::random;
use rusqlite::types::{FromSqlError, Type};
use rusqlite::{OptionalExtension, Row, Transaction};
use serde::de::DeserializeOwned;
use serde_json::json;
use uuid::Uuid;

use super::Store;
use crate::refusal::Refusal;

/// How many of one agent's holds may be pending or approved at once.
const MAX_OPEN: u32 = 32;
/// How many of one agent's ended holds are kept, and for how long. The audit log keeps them all.
const MAX_ENDED: u32 = 128;
const KEPT_FOR: SignedDuration = SignedDuration::from_hours(1);
/// The least time that an agent has to send an approved call again.
const LEAST_GRACE: SignedDuration = SignedDuration::from_mins(5);

const OPEN: &str = "phase IN ('Pending', 'Approved')";
const STATE: &str = "id, namespace, agent, phase, ruling, announced";

impl Store {
    pub(crate) fn claim(
        &self,
        agent: &AgentName,
        agent_id: &str,
        claim: &Claim,
        now: Timestamp,
    ) -> Result<Claimed, Refusal> {
        if claim.asks.is_empty() {
            return Err(Refusal::Malformed("a claim needs an ask".into()));
        }
        self.write(|transaction| {
            expire_holds(transaction, now)?;
            let keyed = claim.asks.iter().map(|ask| {
                let key =
                    sha256_hex(json!([agent, claim.call.fingerprint, ask]).to_string().as_bytes());
                Ok((ask, find(transaction, &key, claim, now)?, key))
            });
            let keyed: Vec<_> = keyed.collect::<Result<_, Refusal>>()?;
            for (ask, hold, _) in &keyed {
                if let Some(HoldState {
                    id,
                    phase: phase @ (Phase::Denied | Phase::Expired | Phase::Used),
                    ruling,
                    ..
                }) = hold
                {
                    transaction.execute(
                        "UPDATE holds SET told = 1 WHERE id = ? AND NOT told",
                        [id.to_string()],
                    )?;
                    let comment = ruling.clone().and_then(|ruling| ruling.comment);
                    return Ok(Claimed::Ended {
                        hold: *id,
                        phase: *phase,
                        rule: ask.rule.clone(),
                        comment,
                    });
                }
            }
            let count =
                format!("SELECT count(*) FROM holds WHERE namespace = ? AND agent = ? AND {OPEN}");
            let open: u32 =
                transaction.query_row(&count, [&agent.namespace, &agent.name], |row| row.get(0))?;
            if open as usize + keyed.iter().filter(|(_, hold, _)| hold.is_none()).count()
                > MAX_OPEN as usize
            {
                return Ok(Claimed::Full { limit: MAX_OPEN });
            }
            let (mut holds, mut undecided) = (Vec::new(), Vec::new());
            for (ask, hold, key) in &keyed {
                let id = match hold {
                    Some(hold) => hold.id,
                    None => insert(transaction, Opening { agent, agent_id, claim, ask, key }, now)?,
                };
                holds.push(id);
                undecided.extend(
                    hold.as_ref().is_none_or(|hold| hold.phase == Phase::Pending).then_some(id),
                );
            }
            if !undecided.is_empty() {
                return Ok(Claimed::Pending { holds, undecided });
            }
            for id in &holds {
                let used =
                    "UPDATE holds SET phase = 'Used', told = 1, claimant = ?, due = ? WHERE id = ?";
                transaction.execute(
                    used,
                    (claim.claimant.to_string(), later(now, KEPT_FOR), id.to_string()),
                )?;
            }
            Ok(Claimed::Granted { holds })
        })
    }

    /// Whether each of these is an undecided hold of this agent.
    pub(crate) fn are_pending(
        &self,
        agent: &AgentName,
        holds: &[Uuid],
        now: Timestamp,
    ) -> Result<bool, Refusal> {
        let query = "SELECT count(*) FROM holds WHERE id IN (SELECT value FROM json_each(?)) \
                     AND namespace = ? AND agent = ? AND phase = 'Pending' AND due > ?";
        let values =
            (json!(holds).to_string(), &agent.namespace, &agent.name, now.as_millisecond());
        let pending: u32 = self.connection.lock().query_row(query, values, |row| row.get(0))?;
        Ok(pending as usize == holds.len())
    }

    /// Every hold that is kept, oldest first.
    pub(crate) fn hold_states(&self, now: Timestamp) -> Result<Vec<HoldState>, Refusal> {
        self.write(|transaction| {
            expire_holds(transaction, now)?;
            let mut query =
                transaction.prepare_cached(&format!("SELECT {STATE} FROM holds ORDER BY rowid"))?;
            Ok(query.query_map([], state)?.collect::<Result<_, _>>()?)
        })
    }

    pub(crate) fn hold(&self, id: Uuid) -> Result<Hold, Refusal> {
        self.write(|transaction| whole(transaction, id))
    }

    /// Records a decision, if `entitled` accepts it for this hold. Saying the same again changes nothing.
    pub(crate) fn decide_hold(
        &self,
        id: Uuid,
        ruling: &Ruling,
        entitled: impl FnOnce(&Hold) -> Result<(), String>,
        now: Timestamp,
    ) -> Result<HoldState, Refusal> {
        if ruling
            .comment
            .as_ref()
            .is_some_and(|comment| comment.chars().count() > MAX_COMMENT_CHARS)
        {
            return Err(Refusal::Malformed(format!(
                "a comment may have {MAX_COMMENT_CHARS} characters at most"
            )));
        }
        self.write(|transaction| {
            expire_holds(transaction, now)?;
            let hold = whole(transaction, id)?;
            entitled(&hold).map_err(Refusal::Forbidden)?;
            match hold.state.phase {
                Phase::Pending => settle(transaction, &hold, Some(ruling), now)?,
                _ if hold.state.ruling.as_ref() == Some(ruling) => {}
                phase => return Err(Refusal::Conflict(format!("hold {id} is already {phase:?}"))),
            }
            Ok(whole(transaction, id)?.state)
        })
    }

    pub(crate) fn mark_announced(&self, id: Uuid) -> Result<(), Refusal> {
        self.write(|transaction| {
            Ok(transaction
                .execute("UPDATE holds SET announced = 1 WHERE id = ?", [id.to_string()])
                .map(drop)?)
        })
    }
}

/// The hold that answers for a call: the one that this claimant awaited or used, an open one, one whose end the agent has
/// not heard of, or a denial that has not lapsed. The last keeps an agent from asking until someone gives in.
fn find(
    transaction: &Transaction,
    key: &str,
    claim: &Claim,
    now: Timestamp,
) -> Result<Option<HoldState>, Refusal> {
    let query = format!(
        "SELECT {STATE}, claimant IS ?2 AS own, id IN (SELECT value FROM json_each(?3)) AS awaited FROM holds WHERE key = ?1 \
         AND (own OR awaited OR {OPEN} OR NOT told OR (phase = 'Denied' AND expires > ?4)) ORDER BY own DESC, awaited DESC, rowid DESC"
    );
    let values =
        (key, claim.claimant.to_string(), json!(claim.awaited).to_string(), now.as_millisecond());
    let read = |row: &Row<'_>| {
        let hold = state(row)?;
        Ok(if row.get("own")? { HoldState { phase: Phase::Approved, ..hold } } else { hold })
    };
    Ok(transaction.query_row(&query, values, read).optional()?)
}

struct Opening<'a> {
    agent: &'a AgentName,
    agent_id: &'a str,
    claim: &'a Claim,
    ask: &'a Ask,
    key: &'a str,
}

fn insert(
    transaction: &Transaction,
    Opening { agent, agent_id, claim, ask, key }: Opening<'_>,
    now: Timestamp,
) -> Result<Uuid, Refusal> {
    let id = random::uuid().map_err(|error| Refusal::Store(error.to_string()))?;
    let ended = format!(
        "SELECT id FROM holds WHERE namespace = ?1 AND agent = ?2 AND NOT {OPEN} ORDER BY due DESC LIMIT -1 OFFSET {MAX_ENDED}"
    );
    transaction.execute(
        &format!("DELETE FROM holds WHERE id IN ({ended})"),
        [&agent.namespace, &agent.name],
    )?;
    transaction.execute(
        "INSERT INTO holds (id, namespace, agent, key, phase, due, expires, agent_id, ask, call) VALUES (?1, ?2, ?3, ?4, 'Pending', ?5, ?5, ?6, ?7, ?8)",
        (id.to_string(), &agent.namespace, &agent.name, key, later(now, timeout(ask)), agent_id, json!(ask).to_string(), json!(claim.call).to_string()),
    )?;
    Ok(id)
}

/// Ends the wait of a pending hold, by a ruling or else by its timeout.
fn settle(
    transaction: &Transaction,
    hold: &Hold,
    ruling: Option<&Ruling>,
    now: Timestamp,
) -> Result<(), Refusal> {
    let (phase, lasts) = match (ruling.map(|ruling| ruling.verdict), hold.ask.on_timeout) {
        (Some(Choice::Approve), _) | (None, OnTimeout::Allow) => {
            (Phase::Approved, timeout(&hold.ask).max(LEAST_GRACE))
        }
        (Some(Choice::Deny), _) => (Phase::Denied, hold.expires.duration_since(now).max(KEPT_FOR)),
        (None, OnTimeout::Deny) => (Phase::Expired, KEPT_FOR),
    };
    let values = (
        format!("{phase:?}"),
        ruling.map(|ruling| json!(ruling).to_string()),
        later(now, lasts),
        hold.state.id.to_string(),
    );
    transaction.execute("UPDATE holds SET phase = ?, ruling = ?, due = ? WHERE id = ?", values)?;
    let HoldState { id, agent: AgentName { namespace, name }, .. } = hold.state.clone();
    let event = Event::Approval {
        hold: id.to_string(),
        upstream: hold.call.upstream.clone(),
        action: hold.call.action.clone(),
        verdict: format!("{phase:?}"),
        by: ruling.and_then(|ruling| ruling.by.clone()),
    };
    super::log::append(
        transaction,
        Submission { key: format!("hold/{id}"), namespace, agent: Some(name), at: now, event },
    )
}

/// Moves on every hold whose time has come. It writes nothing when none has.
fn expire_holds(transaction: &Transaction, now: Timestamp) -> Result<(), Refusal> {
    let mut due =
        transaction.prepare_cached(&format!("SELECT {STATE}, due FROM holds WHERE due <= ?"))?;
    loop {
        let read = |row: &Row<'_>| Ok((state(row)?, time(row, "due")?));
        // Each moves on as of when it fell due, so an approval is no fresher for the store having been closed.
        let Some((HoldState { id, phase, .. }, due)) =
            due.query_row([now.as_millisecond()], read).optional()?
        else {
            return Ok(());
        };
        match phase {
            Phase::Pending => settle(transaction, &whole(transaction, id)?, None, due)?,
            Phase::Approved => {
                let unused = "UPDATE holds SET phase = 'Expired', told = 1, due = ? WHERE id = ?";
                transaction.execute(unused, (later(due, KEPT_FOR), id.to_string()))?;
            }
            _ => _ = transaction.execute("DELETE FROM holds WHERE id = ?", [id.to_string()])?,
        }
    }
}

fn whole(transaction: &Transaction, id: Uuid) -> Result<Hold, Refusal> {
    let read = |row: &Row<'_>| {
        Ok(Hold {
            state: state(row)?,
            agent_id: row.get("agent_id")?,
            call: parsed(row, "call")?,
            ask: parsed(row, "ask")?,
            expires: time(row, "expires")?,
        })
    };
    let found = transaction
        .query_row("SELECT * FROM holds WHERE id = ?", [id.to_string()], read)
        .optional()?;
    found.ok_or_else(|| Refusal::NotFound(format!("there is no hold {id}")))
}

fn state(row: &Row<'_>) -> rusqlite::Result<HoldState> {
    let word = |column: &str| row.get::<_, String>(column).map(serde_json::Value::String);
    Ok(HoldState {
        id: serde_json::from_value(word("id")?).map_err(corrupt)?,
        agent: AgentName { namespace: row.get("namespace")?, name: row.get("agent")? },
        phase: serde_json::from_value(word("phase")?).map_err(corrupt)?,
        ruling: parsed(row, "ruling")?,
        announced: row.get("announced")?,
    })
}

fn parsed<T: DeserializeOwned>(row: &Row<'_>, column: &str) -> rusqlite::Result<T> {
    serde_json::from_str(row.get::<_, Option<String>>(column)?.as_deref().unwrap_or("null"))
        .map_err(corrupt)
}

fn time(row: &Row<'_>, column: &str) -> rusqlite::Result<Timestamp> {
    Timestamp::from_millisecond(row.get(column)?).map_err(corrupt)
}

fn corrupt(error: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(0, Type::Text, FromSqlError::other(error).into())
}

fn timeout(ask: &Ask) -> SignedDuration {
    ask.timeout.to_std().try_into().unwrap_or(SignedDuration::MAX)
}

fn later(now: Timestamp, by: SignedDuration) -> i64 {
    now.checked_add(by).unwrap_or(Timestamp::MAX).as_millisecond()
}

#[cfg(test)]
mod tests;
