//! The runs of the webhook and the operator. They hold entries in memory, so one that ends unannounced leaves a gap.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use parking_lot::Mutex;
use remit_core::evidence::{Delivery, Submission, Writer};
use remit_transport::random;
use rusqlite::OptionalExtension;
use uuid::Uuid;

use super::Store;
use crate::refusal::Refusal;

/// Several times as long as a journal waits between two deliveries.
const SILENCE: Duration = Duration::from_secs(45);

/// When each run was last heard. In memory, so that a cluster at rest causes no writes.
pub(crate) struct Writers {
    started: Instant,
    heard: Mutex<HashMap<Uuid, Instant>>,
}

impl Writers {
    pub(crate) fn new() -> Self {
        Self { started: Instant::now(), heard: Mutex::default() }
    }

    pub(crate) fn hear(&self, run: Uuid) {
        let mut heard = self.heard.lock();
        heard.retain(|_, at| at.elapsed() < SILENCE);
        heard.insert(run, Instant::now());
    }

    pub(crate) fn is_running(&self, run: Uuid) -> bool {
        self.heard.lock().get(&run).unwrap_or(&self.started).elapsed() < SILENCE
    }
}

impl Store {
    /// Logs the submissions that this run has not delivered before.
    pub(crate) fn receive(
        &self,
        writer: Writer,
        delivery: Delivery,
        submissions: &[Submission],
    ) -> Result<(), Refusal> {
        let run = delivery.run.to_string();
        let known: Option<i64> = (self.connection.lock())
            .query_row("SELECT sent FROM log_writers WHERE run = ?", [&run], |row| row.get(0))
            .optional()?;
        let repeated = known.map_or(0, |sent| (sent as u64).saturating_sub(delivery.sent));
        let new = submissions.get(repeated as usize..).unwrap_or_default();
        if known.is_none() || !new.is_empty() {
            self.log(new)?;
            let note = "INSERT INTO log_writers VALUES (?, ?, ?, ?) ON CONFLICT (run) DO UPDATE SET sent = excluded.sent, at = excluded.at";
            let sent = delivery.sent.saturating_add(submissions.len() as u64) as i64;
            let row =
                (&run, serde_json::to_string(&writer)?, sent, Timestamp::now().as_microsecond());
            self.write(|db| Ok(db.execute(note, row)?))?;
        }
        if delivery.last {
            self.write(|db| Ok(db.execute("DELETE FROM log_writers WHERE run = ?", [&run])?))?;
        }
        Ok(())
    }

    /// Logs a gap for each run that has fallen silent.
    pub(crate) fn note_gaps(&self, is_running: impl Fn(Uuid) -> bool) -> Result<(), Refusal> {
        let runs: Vec<(String, String, i64)> =
            (self.connection.lock().prepare_cached("SELECT run, writer, at FROM log_writers")?)
                .query_map([], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?
                .collect::<Result<_, _>>()?;
        for (run, writer, at) in
            runs.into_iter().filter(|(run, ..)| !run.parse().is_ok_and(&is_running))
        {
            let at = Timestamp::from_microsecond(at).unwrap_or_default();
            let gap = Submission::gap(
                random::uuid()?.to_string(),
                serde_json::from_str(&writer)?,
                None,
                at,
            );
            self.write(|db| match db.execute("DELETE FROM log_writers WHERE run = ?", [run])? {
                0 => Ok(()),
                _ => super::log::append(db, gap),
            })?;
        }
        Ok(())
    }
}
