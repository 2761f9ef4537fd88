//! The evidence log: an append-only Merkle tree of entries.

use ed25519_dalek::Signer;
use jiff::Timestamp;
use remit_core::evidence::{
    Checkpoint, Consistency, Contents, Entry, Event, Line, MAX_ENTRY, Run, Selection, Settings,
    Signed, Submission, passport::killed_by, uid_of,
};
use remit_protocols::{
    adl::passport,
    merkle::{self, Hash, Tree},
};
use rusqlite::{Connection, OptionalExtension};
use serde_json::{Value, value::RawValue};

use super::Store;
use crate::refusal::Refusal;

/// About how much of an export is read at a time, in bytes.
const PAGE: usize = 128 << 10;

struct Nodes<'a>(&'a Connection);

impl Tree for Nodes<'_> {
    type Error = rusqlite::Error;

    fn complete(&self, level: u32, index: u64) -> rusqlite::Result<Hash> {
        let mut find =
            self.0.prepare_cached("SELECT hash FROM log_nodes WHERE level = ? AND idx = ?")?;
        find.query_row((level, index as i64), |row| row.get(0).map(Hash))
    }
}

impl Nodes<'_> {
    fn size(&self) -> rusqlite::Result<u64> {
        let mut count = self
            .0
            .prepare_cached("SELECT coalesce(max(idx) + 1, 0) FROM log_nodes WHERE level = 0")?;
        count.query_row([], |row| row.get::<_, i64>(0)).map(|size| size as u64)
    }

    /// Adds leaf `index`, and each subtree that it completes.
    fn push(&self, mut index: u64, mut hash: Hash) -> rusqlite::Result<()> {
        for level in 0..=index.trailing_ones() {
            self.0.prepare_cached("INSERT INTO log_nodes VALUES (?, ?, ?)")?.execute((
                level,
                index as i64,
                hash.0,
            ))?;
            if index % 2 == 1 {
                (hash, index) = (merkle::parent(self.complete(level, index - 1)?, hash), index / 2);
            }
        }
        Ok(())
    }

    fn checkpoint(&self) -> rusqlite::Result<Checkpoint> {
        let size = self.size()?;
        Ok(Checkpoint { size, root: self.root(size)?, ts: Timestamp::now() })
    }
}

impl Store {
    /// Logs those that are new, all or none, and signs the passports among them.
    pub(crate) fn log(&self, submissions: &[Submission]) -> Result<(), Refusal> {
        let signed = |mut submission: Submission| {
            if let Event::Revision { passport, .. } = &mut submission.event {
                let key = self.key();
                let sign = |message: &[u8]| key.sign(message).to_bytes();
                *passport = passport::sign(passport.take(), key.verifying_key().as_bytes(), &sign);
            }
            submission
        };
        let submissions: Vec<_> = submissions.iter().cloned().map(signed).collect();
        self.write(|db| submissions.into_iter().try_for_each(|submission| append(db, submission)))
    }

    pub(super) fn signer(&self) -> impl Fn(&[u8]) -> [u8; 64] {
        let key = self.key();
        move |message| key.sign(message).to_bytes()
    }

    pub(crate) fn settings(&self) -> Result<Option<Settings>, Refusal> {
        let body: Option<String> = self
            .connection
            .lock()
            .query_row("SELECT body FROM settings", [], |row| row.get(0))
            .optional()?;
        Ok(body.map(|body| serde_json::from_str(&body)).transpose()?)
    }

    /// The latest passport of `namespace/name`, or that of one revision.
    pub(crate) fn passport(
        &self,
        agent: &str,
        revision: Option<u64>,
    ) -> Result<Option<Value>, Refusal> {
        let find = "SELECT body FROM passports WHERE agent = ?1 AND (?2 IS NULL OR revision = ?2) ORDER BY id DESC LIMIT 1";
        let body: Option<String> = (self.connection.lock())
            .query_row(find, (agent, revision.map(|revision| revision as i64)), |row| row.get(0))
            .optional()?;
        Ok(body.map(|body| serde_json::from_str(&body)).transpose()?)
    }

    /// The log as it stands, with the proof that it begins with its first `earlier` entries.
    pub(crate) fn checkpoint(&self, earlier: u64) -> Result<Consistency, Refusal> {
        let db = self.connection.lock();
        let checkpoint = Nodes(&db).checkpoint()?;
        let proof = Nodes(&db).consistency(earlier, checkpoint.size)?;
        Ok(Consistency { checkpoint: Signed::new(&checkpoint, &self.key())?, earlier: None, proof })
    }

    /// Refuses a namespace or an Agent that nothing was ever logged or recorded of, which is most likely mistyped.
    pub(crate) fn check_known(
        &self,
        namespace: Option<&str>,
        agent: Option<&str>,
    ) -> Result<(), Refusal> {
        let Some(namespace) = namespace else { return Ok(()) };
        let (kind, scope) = agent.map_or(("namespace", namespace.into()), |agent| {
            ("Agent", format!("{namespace}/{agent}"))
        });
        let known = "SELECT 1 FROM log_counts WHERE scope = ?1 UNION ALL SELECT 1 FROM sidecars WHERE namespace = ?2 AND ?1 IN (namespace, agent)";
        match self.connection.lock().prepare_cached(known)?.exists((&scope, namespace))? {
            true => Ok(()),
            false => Err(Refusal::NotFound(format!(
                "nothing was ever recorded of {kind} {scope}; check its spelling"
            ))),
        }
    }

    pub(crate) fn contents(&self, selection: Selection) -> Result<Contents, Refusal> {
        let keys = self.public_keys().into_iter().map(Into::into).collect();
        let db = self.connection.lock();
        Ok(Contents {
            checkpoint: Nodes(&db).checkpoint()?,
            keys,
            gaps: selection.gaps().map(|gaps| run_of(&db, &gaps)).transpose()?.unwrap_or_default(),
            entries: run_of(&db, &selection)?,
            selection,
        })
    }

    /// The next lines of an export of which `done` are written, and how many they are.
    pub(crate) fn lines(&self, contents: &Contents, done: u64) -> Result<(Vec<u8>, u64), Refusal> {
        let Some((selection, rest)) = contents.rest(done) else { return Ok((Vec::new(), 0)) };
        let (db, checkpoint) = (self.connection.lock(), contents.checkpoint);
        let (number, filter) = columns(&selection);
        let page = format!(
            "SELECT idx, entry FROM log WHERE {filter} AND {number} >= ?3 AND {number} < ?4 ORDER BY {number}"
        );
        let mut page = db.prepare_cached(&page)?;
        let mut rows = page.query((
            &selection.namespace,
            &selection.agent,
            rest.first as i64,
            (rest.first + rest.count) as i64,
        ))?;
        let (mut text, mut count) = (Vec::new(), 0);
        while let Some(row) = rows.next()?.filter(|_| text.len() < PAGE) {
            let proof = Nodes(&db).inclusion(row.get::<_, i64>(0)? as u64, checkpoint.size)?;
            serde_json::to_writer(
                &mut text,
                &Line { entry: &RawValue::from_string(row.get(1)?)?, proof },
            )?;
            text.push(b'\n');
            count += 1;
        }
        Ok((text, count))
    }
}

/// Logs a submission unless its key is known, within a transaction that is already open.
pub(super) fn append(db: &Connection, submission: Submission) -> Result<(), Refusal> {
    let Submission { key, namespace, agent, at, event } = submission;
    if db.prepare_cached("SELECT 1 FROM log WHERE key = ?")?.exists([&key])? {
        return Ok(());
    }
    let full_name = agent.as_ref().map(|agent| format!("{namespace}/{agent}"));
    let mut version = None;
    match &event {
        Event::Revision { revision, passport, .. } => {
            let keep = "INSERT INTO passports (agent, revision, at, killed_by, body) VALUES (?, ?, ?, ?, ?)";
            db.execute(
                keep,
                (
                    &full_name,
                    *revision as i64,
                    at.as_microsecond(),
                    killed_by(passport),
                    passport.to_string(),
                ),
            )?;
        }
        Event::Settings(settings) => {
            db.execute("REPLACE INTO settings VALUES (1, ?)", [serde_json::to_string(settings)?])?;
        }
        Event::Change { version, .. } if is_latest(db, version)? => return Ok(()),
        Event::Change { version: written, .. }
        | Event::Admission { version: Some(written), admitted: true, .. } => {
            version = Some(written.clone());
        }
        _ => {}
    }
    let next = |scope: &str| {
        let count = "INSERT INTO log_counts VALUES (?, 1) ON CONFLICT DO UPDATE SET entries = entries + 1 RETURNING entries - 1";
        db.prepare_cached(count)?.query_row([scope], |row| row.get::<_, i64>(0))
    };
    let (index, in_namespace, of_agent) =
        (Nodes(db).size()?, next(&namespace)?, full_name.as_deref().map(next).transpose()?);
    let last = db
        .prepare_cached("SELECT ts FROM log ORDER BY idx DESC LIMIT 1")?
        .query_row([], |row| row.get(0))
        .optional()?;
    let micros = Timestamp::now().as_microsecond().max(last.unwrap_or(0));
    let entry = serde_json::to_string(&Entry {
        v: 1,
        index,
        namespace_index: in_namespace as u64,
        agent_index: of_agent.map(|index| index as u64),
        ts: Timestamp::from_microsecond(micros).unwrap_or(at),
        at,
        namespace: namespace.clone(),
        agent: agent.clone(),
        event,
    })?;
    if entry.len() > MAX_ENTRY {
        return Err(Refusal::Malformed(format!("an entry may be at most {MAX_ENTRY} bytes")));
    }
    Nodes(db).push(index, merkle::leaf(entry.as_bytes()))?;
    let insert =
        "INSERT INTO log VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?9 ->> '$.event.kind', ?8, ?9)";
    db.prepare_cached(insert)?.execute((
        index as i64,
        key,
        micros,
        namespace,
        in_namespace,
        agent,
        of_agent,
        version,
        entry,
    ))?;
    Ok(())
}

/// Whether the last change of its object gave this version. An earlier one may have too, as labels can change back.
fn is_latest(db: &Connection, version: &str) -> Result<bool, Refusal> {
    // '0' is the character after '/'.
    let last = "SELECT version FROM log WHERE version >= ?1 || '/' AND version < ?1 || '0' AND kind = 'Change' ORDER BY +idx DESC LIMIT 1";
    let last: Option<String> =
        db.prepare_cached(last)?.query_row([uid_of(version)], |row| row.get(0)).optional()?;
    Ok(last.as_deref() == Some(version))
}

fn run_of(db: &Connection, selection: &Selection) -> Result<Run, Refusal> {
    let (number, filter) = columns(selection);
    let range = format!(
        "SELECT coalesce(min({number}), 0), count(*) FROM log WHERE {filter} AND ts >= ?3 AND ts < ?4"
    );
    let [since, until] = [(selection.since, i64::MIN), (selection.until, i64::MAX)]
        .map(|(time, or)| time.map_or(or, Timestamp::as_microsecond));
    Ok(db.query_row(&range, (&selection.namespace, &selection.agent, since, until), |row| {
        Ok(Run { first: row.get::<_, i64>(0)? as u64, count: row.get::<_, i64>(1)? as u64 })
    })?)
}

/// The column that numbers a selection's entries, and the condition that finds them.
fn columns(selection: &Selection) -> (&'static str, &'static str) {
    match (&selection.namespace, &selection.agent) {
        (None, _) => ("idx", "true"),
        (Some(_), None) => ("namespace_idx", "namespace = ?1"),
        (Some(_), Some(_)) => ("agent_idx", "namespace = ?1 AND agent = ?2"),
    }
}
