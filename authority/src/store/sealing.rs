//! Sums each session up as its audit records arrive, and seals it as an ADL enforcement record once it ends.

use jiff::{SignedDuration, Timestamp};
use remit_core::{
    audit::{Decision, Head},
    evidence::{Entry, Event, Session, Submission, passport},
};
use remit_protocols::adl::{
    digest_of,
    record::{self, Action, Header, Outcome, Subject, Window},
};
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::Store;
use crate::refusal::Refusal;

/// Past it an event replaces the last one, so that whatever ended the session is kept.
const MAX_EVENTS: usize = 256;
/// How long calls that an old revision judged may go on adding records.
const OVERLAP: SignedDuration = SignedDuration::from_mins(1);
/// How long a session waits for the operator to send its passport.
const PASSPORT_PATIENCE: SignedDuration = SignedDuration::from_hours(24);

/// The reason of the refusals that follow a halted session's last record.
const AFTER_THE_END: &str = "SessionHalted";

/// Causes of our own, for two ways to end that ADL has no word for.
const KILLED: &str = "on_kill_switch";
const LOST: &str = "on_sidecar_lost";

/// What an audit record says of its session.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Step {
    ts: Timestamp,
    seq: u64,
    event_id: Uuid,
    agent_id: String,
    decision: Decision,
    tool: String,
    reason: Option<String>,
    follows: Option<Uuid>,
    revision: Option<u32>,
    #[serde(default)]
    session: String,
    governance: Option<Governance>,
    outcome: Option<Outcome>,
    /// Another's call to this agent is no part of its conduct.
    inbound: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
struct Governance {
    cause: String,
    action: Action,
    #[serde(flatten)]
    detail: Map<String, Value>,
}

#[derive(Serialize, Deserialize)]
struct Tally {
    agent_id: String,
    first: u64,
    head: Head,
    window: Window,
    calls: u64,
    refused: u64,
    events: Vec<record::Event>,
    outcome: Option<Outcome>,
}

impl Tally {
    fn new(step: &Step) -> Self {
        Self {
            agent_id: step.agent_id.clone(),
            first: step.seq,
            head: Head::default(),
            window: Window { start: step.ts, end: step.ts },
            calls: 0,
            refused: 0,
            events: Vec::new(),
            outcome: None,
        }
    }

    fn add(&mut self, step: Step, line: &[u8]) {
        (self.head, self.window.end, self.outcome) =
            (Head::after(step.seq, line), step.ts.max(self.window.end), step.outcome);
        let names_a_call = !step.tool.is_empty();
        self.calls += u64::from(names_a_call && step.follows.is_none());
        self.refused += u64::from(names_a_call && step.decision == Decision::Deny);
        if let Some(Governance { cause, action, mut detail }) = step.governance {
            detail.insert("eventId".into(), step.event_id.to_string().into());
            self.note(record::Event { cause, action, at: step.ts, detail: Some(detail.into()) });
        }
    }

    fn note(&mut self, event: record::Event) {
        self.events.truncate(MAX_EVENTS - 1);
        self.events.push(event);
    }

    /// Something outside the session ended it.
    fn halt(&mut self, cause: &str, at: Timestamp, detail: Option<Value>) {
        (self.window.end, self.outcome) = (self.window.end.max(at), Some(Outcome::Halted));
        self.note(record::Event {
            cause: cause.into(),
            action: Action::Halt,
            at: self.window.end,
            detail,
        });
    }
}

/// Notes when a sidecar stopped, so that no later kill is taken for the end of its sessions.
pub(super) fn close(db: &Connection, sidecar: &str) -> Result<(), Refusal> {
    let note = "UPDATE unsealed SET closed = ? WHERE sidecar = ? AND closed IS NULL";
    Ok(db.execute(note, (Timestamp::now().as_microsecond(), sidecar)).map(drop)?)
}

/// The rule and the time of the kill that ended a session's revision, or that it ran under.
fn kill_of(db: &Connection, id: i64) -> Result<Option<(String, Timestamp)>, Refusal> {
    // An Agent that is made anew counts its revisions from 1 again, so those before its passport are another's.
    let find = "SELECT p.killed_by, p.at FROM unsealed u JOIN sidecars s ON s.id = u.sidecar
        JOIN passports p ON p.agent = s.agent AND p.revision IN (u.revision, u.revision + 1)
        WHERE u.id = ?1 AND p.killed_by IS NOT NULL AND (u.closed IS NULL OR p.at < u.closed) AND p.id >= (
            SELECT id FROM passports WHERE agent = s.agent AND revision = u.revision
            ORDER BY at > u.started, abs(at - u.started) LIMIT 1
        ) ORDER BY p.id LIMIT 1";
    let read = |row: &rusqlite::Row<'_>| {
        Ok((row.get(0)?, Timestamp::from_microsecond(row.get(1)?).unwrap_or_default()))
    };
    Ok(db.prepare_cached(find)?.query_row([id], read).optional()?)
}

/// Adds the records of a segment to their sessions. A record without a revision belongs to none.
pub(super) fn tally(db: &Connection, sidecar: &str, lines: &[u8]) -> Result<(), Refusal> {
    let save = |(session, revision): &(String, u32), (id, tally): (Option<i64>, Tally)| {
        let row = (
            id,
            sidecar,
            session,
            revision,
            tally.window.start.as_microsecond(),
            tally.outcome.is_some(),
            serde_json::to_string(&tally)?,
        );
        db.prepare_cached("REPLACE INTO unsealed VALUES (?, ?, ?, ?, ?, ?, ?, NULL)")?
            .execute(row)?;
        Ok::<_, Refusal>(())
    };
    let mut open = std::collections::BTreeMap::new();
    for line in lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
        // What a later sidecar writes must not keep its records out of the store.
        let Ok(step) = serde_json::from_slice::<Step>(line) else { continue };
        if step.inbound.is_some() || step.reason.as_deref() == Some(AFTER_THE_END) {
            continue;
        }
        let Some(key) = step.revision.map(|revision| (step.session.clone(), revision)) else {
            continue;
        };
        let (id, mut tally) = match open.remove(&key) {
            Some(found) => found,
            None => {
                let find = "SELECT id, tally FROM unsealed WHERE sidecar = ? AND session = ? AND revision = ? AND NOT has_ended";
                let stored = db.prepare_cached(find)?.query_row((sidecar, &key.0, key.1), |row| {
                    Ok((row.get(0)?, row.get::<_, String>(1)?))
                });
                match stored.optional()? {
                    Some((id, tally)) => (Some(id), serde_json::from_str(&tally)?),
                    None => (None, Tally::new(&step)),
                }
            }
        };
        tally.add(step, line);
        match tally.outcome {
            Some(_) => save(&key, (id, tally))?,
            None => drop(open.insert(key, (id, tally))),
        }
    }
    open.into_iter().try_for_each(|(key, found)| save(&key, found))
}

impl Store {
    /// Seals each session that has ended, that a later revision or a kill has replaced, or whose sidecar is gone.
    pub(crate) fn seal_sessions(
        &self,
        now: Timestamp,
        is_running: impl Fn(Uuid) -> bool,
    ) -> Result<(), Refusal> {
        let states = "SELECT u.id, u.sidecar, u.has_ended OR s.closed OR EXISTS (
                SELECT 1 FROM unsealed later WHERE later.sidecar = u.sidecar AND later.revision > u.revision AND later.started < ?1
            ) OR EXISTS (
                SELECT 1 FROM passports p WHERE p.agent = s.agent AND p.revision = u.revision + 1
                AND p.killed_by IS NOT NULL AND p.at BETWEEN u.started AND ?1
            ) FROM unsealed u JOIN sidecars s ON s.id = u.sidecar ORDER BY u.id";
        let settled = now.as_microsecond() - OVERLAP.as_micros() as i64;
        let states: Vec<(i64, String, bool)> = (self.connection.lock().prepare_cached(states)?)
            .query_map([settled], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?
            .collect::<Result<_, _>>()?;
        let due: Vec<_> = states
            .iter()
            .filter(|(_, sidecar, ended)| *ended || !sidecar.parse().is_ok_and(&is_running))
            .collect();
        due.chunks(64).try_for_each(|some| {
            self.write(|db| {
                some.iter().try_for_each(|(id, _, ended)| self.seal(db, *id, !ended, now))
            })
        })
    }

    fn seal(
        &self,
        db: &Connection,
        id: i64,
        incomplete: bool,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let find = "SELECT s.agent, s.pod, u.revision, u.tally FROM unsealed u JOIN sidecars s ON s.id = u.sidecar WHERE u.id = ?";
        let found = db
            .prepare_cached(find)?
            .query_row([id], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?)))
            .optional()?;
        let Some((agent, pod, revision, tally)): Option<(String, _, u32, String)> = found else {
            return Ok(());
        };
        let mut tally: Tally = serde_json::from_str(&tally)?;
        let last_record = tally.window.end;
        if let Some((rule, at)) = kill_of(db, id)?.filter(|_| tally.outcome.is_none()) {
            tally.halt(KILLED, at, Some(json!({"rule": rule})));
        }
        if incomplete {
            tally.halt(LOST, last_record, None);
        }
        let Tally { agent_id, first, head, window, calls, refused, events, outcome } = tally;
        // An Agent that is made anew counts its revisions from 1 again, so the time decides between two.
        let find = "SELECT body FROM passports WHERE agent = ? AND revision = ? ORDER BY at > ?3, abs(at - ?3) LIMIT 1";
        let passport: Option<String> = db
            .prepare_cached(find)?
            .query_row((&agent, revision, last_record.as_microsecond()), |row| row.get(0))
            .optional()?;
        if passport.is_none() && now.duration_since(window.end) < PASSPORT_PATIENCE {
            return Ok(());
        }
        let session = format!("{agent_id}/{first}");
        let record = passport
            .map(|passport| serde_json::from_str::<Value>(&passport))
            .transpose()?
            .map(|passport| {
                let text = |pointer| {
                    passport.pointer(pointer).and_then(Value::as_str).unwrap_or_default().to_owned()
                };
                let header = Header {
                    governor: text("/cryptographic_identity/did"),
                    subject: Subject { id: text("/id"), passport_digest: digest_of(&passport) },
                    session: session.clone(),
                    tier: passport::tier(&passport),
                    window,
                    iat: now,
                    nonce: None,
                    limits: Some(passport::limits(&passport)),
                    outcome: outcome.unwrap_or(match events.last().map(|event| event.action) {
                        Some(Action::Halt) => Outcome::Halted,
                        Some(Action::Pause) => Outcome::Paused,
                        _ => Outcome::Completed,
                    }),
                };
                record::seal(&header, &events, &self.signer())
            });
        let (namespace, name) = agent.split_once('/').unwrap_or(("", &agent));
        let event = Event::Session(Box::new(Session {
            revision: revision.into(),
            pod,
            agent_id,
            head,
            calls,
            refused,
            incomplete,
            record,
        }));
        db.execute("DELETE FROM unsealed WHERE id = ?", [id])?;
        super::log::append(
            db,
            Submission {
                key: format!("session/{session}"),
                namespace: namespace.into(),
                agent: Some(name.into()),
                at: window.end,
                event,
            },
        )
    }

    /// A sealed session's record, issued again for a counterparty's nonce if there is one.
    pub(crate) fn enforcement_record(
        &self,
        namespace: Option<&str>,
        session: &str,
        nonce: Option<String>,
    ) -> Result<Option<Value>, Refusal> {
        let find =
            "SELECT entry FROM log WHERE key = 'session/' || ?1 AND (?2 IS NULL OR namespace = ?2)";
        let entry: Option<String> = self
            .connection
            .lock()
            .query_row(find, (session, namespace), |row| row.get(0))
            .optional()?;
        let Some(Entry { event: Event::Session(sealed), .. }) =
            entry.map(|entry| serde_json::from_str(&entry)).transpose()?
        else {
            return Ok(None);
        };
        let (Some(record), true) = (&sealed.record, nonce.is_some()) else {
            return Ok(sealed.record);
        };
        let opened =
            |key: &ed25519_dalek::VerifyingKey| record::open(record, Some(key.as_bytes())).ok();
        let (header, events) = (self.public_keys().iter().find_map(opened))
            .ok_or_else(|| Refusal::Store("a stored record is not as it was sealed".into()))?;
        Ok(Some(record::seal(
            &Header { nonce, iat: Timestamp::now(), ..header },
            &events,
            &self.signer(),
        )))
    }
}
