//! Audit chains: taking segments in, and reading them out.

use remit_core::audit::{Head, MAX_LINE, Record};
use remit_core::messages::{MAX_SEGMENT, segment_message};
use remit_transport::audit::Segment;
use rusqlite::OptionalExtension;

use super::registry::current_key;
use super::{Sidecar, Store, now};
use crate::refusal::Refusal;

/// A chain as it stood when an export began.
pub(crate) struct Chain {
    pub(crate) sidecar: String,
    pub(crate) agent_id: String,
    pub(crate) agent: String,
    pub(crate) pod: Option<String>,
    pub(crate) head: Head,
    pub(crate) closed: bool,
}

/// What a segment holds: an unbroken run of one sidecar's records.
struct Run {
    start: Head,
    end: Head,
}

impl Run {
    fn read(sidecar: &Sidecar, body: &[u8]) -> Result<Self, String> {
        let text = zstd::bulk::decompress(body, MAX_SEGMENT)
            .map_err(|error| format!("not zstd of at most 1 MiB: {error}"))?;
        let lines = text.strip_suffix(b"\n").ok_or("it does not end with a whole record")?;
        let mut run: Option<Self> = None;
        for line in lines.split(|&byte| byte == b'\n') {
            let record: Record =
                serde_json::from_slice(line).map_err(|error| format!("not a record: {error}"))?;
            if line.len() > MAX_LINE || record.seq >= i64::MAX as u64 {
                return Err(format!("record {} is past a limit", record.seq));
            }
            if record.agent != sidecar.agent
                || !record.agent_id.ends_with(&format!("/{}", sidecar.id))
            {
                return Err(format!("record {} names another sidecar", record.seq));
            }
            let run = run.get_or_insert_with(|| {
                let start = Head { records: record.seq, hash: record.prev_hash.clone() };
                Self { end: start.clone(), start }
            });
            if !run.end.is_followed_by(&record) {
                return Err(format!("record {} does not follow the one before it", record.seq));
            }
            run.end = Head::after(record.seq, line);
        }
        run.ok_or_else(|| "it is empty".to_owned())
    }
}

impl Store {
    /// Adds a segment to its chain, and says how many records were new.
    pub(crate) fn append(&self, sidecar: &Sidecar, segment: &Segment) -> Result<u64, Refusal> {
        let key = current_key(&self.connection.lock(), sidecar)?.ok_or(Refusal::Unregistered)?;
        key.verify_strict(&segment_message(sidecar.id, &segment.body), &segment.signature)
            .map_err(|_| Refusal::Unregistered)?;
        let Run { start, end } = Run::read(sidecar, &segment.body)
            .map_err(|why| Refusal::Malformed(format!("bad segment: {why}")))?;
        let (id, first) = (sidecar.id.to_string(), start.records as i64);
        self.write(|db| {
            let repeat = "SELECT 1 FROM segments WHERE sidecar = ? AND first = ? AND hash = ?";
            if db.prepare_cached(repeat)?.exists((&id, first, &end.hash))? {
                return Ok(0);
            }
            let head = db.prepare_cached("SELECT records, hash FROM sidecars WHERE id = ?")?.query_row([&id], |row| {
                Ok(Head { records: row.get::<_, i64>(0)? as u64, hash: row.get(1)? })
            })?;
            // After a restore from a backup the sidecar is ahead. Its records are kept, and the gap shows in exports.
            let gap = start.records > head.records;
            if !gap && start != head {
                return Err(Refusal::Conflict(format!("record {first} contradicts the stored chain")));
            }
            db.prepare_cached(
                "INSERT INTO segments (sidecar, first, hash, received, signature, body) VALUES (?, ?, ?, ?, ?, ?)",
            )?
            .execute((&id, first, &end.hash, now(), segment.signature.to_bytes(), &segment.body))?;
            db.prepare_cached(
                "UPDATE sidecars SET records = ?, hash = ?, closed = 0, has_gap = has_gap OR ? WHERE id = ?",
            )?
            .execute((end.records as i64, &end.hash, gap, &id))?;
            // A local proxy has no passport to seal a session against.
            if !sidecar.namespace.is_empty() {
                let lines = zstd::bulk::decompress(&segment.body, MAX_SEGMENT)?;
                super::sealing::tally(db, &id, &lines)?;
                super::trust::note_calls(db, &sidecar.agent, &lines, jiff::Timestamp::now())?;
            }
            Ok(end.records - start.records)
        })
    }

    /// Marks a chain as closed, if the store has all `records` of it.
    pub(crate) fn close(&self, sidecar: &Sidecar, records: u64) -> Result<(), Refusal> {
        self.write(|db| {
            let close = "UPDATE sidecars SET closed = (records = ? AND NOT has_gap) WHERE id = ? AND agent = ?";
            match db.execute(close, (records as i64, sidecar.id.to_string(), &sidecar.agent))? {
                0 => Err(Refusal::Unregistered),
                _ => super::sealing::close(db, &sidecar.id.to_string()),
            }
        })
    }

    /// Oldest first. An empty one counts until it is closed, as its sidecar may have been lost with its records.
    pub(crate) fn chains(&self, namespace: Option<&str>) -> Result<Vec<Chain>, Refusal> {
        let db = self.connection.lock();
        let mut query = db.prepare(
            "SELECT id, agent_id, agent, pod, records, hash, closed FROM sidecars
             WHERE (records > 0 OR NOT closed) AND (?1 IS NULL OR namespace = ?1) ORDER BY rowid",
        )?;
        let chains = query.query_map([namespace], |row| {
            Ok(Chain {
                sidecar: row.get(0)?,
                agent_id: row.get(1)?,
                agent: row.get(2)?,
                pod: row.get(3)?,
                head: Head { records: row.get::<_, i64>(4)? as u64, hash: row.get(5)? },
                closed: row.get(6)?,
            })
        })?;
        Ok(chains.collect::<Result<_, _>>()?)
    }

    /// The next segment of `chain` that starts after record `after`: where it starts, and its lines.
    pub(crate) fn segment_after(
        &self,
        chain: &Chain,
        after: i64,
    ) -> Result<Option<(i64, Vec<u8>)>, Refusal> {
        let next = "SELECT first, body FROM segments WHERE sidecar = ? AND first > ? AND first < ? ORDER BY first LIMIT 1";
        let found: Option<(i64, Vec<u8>)> = (self.connection.lock().prepare_cached(next)?)
            .query_row((&chain.sidecar, after, chain.head.records as i64), |row| {
                Ok((row.get(0)?, row.get(1)?))
            })
            .optional()?;
        found
            .map(|(first, body)| Ok((first, zstd::bulk::decompress(&body, MAX_SEGMENT)?)))
            .transpose()
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::{Signer, SigningKey};
    use jiff::Timestamp;
    use remit_core::audit::{Author, Entry};
    use uuid::Uuid;

    use super::*;

    fn sidecar(agent: &str) -> Sidecar {
        Sidecar {
            id: Uuid::max(),
            agent_id: "id".into(),
            namespace: "support".into(),
            agent: agent.into(),
        }
    }

    fn signed(key: u8, text: &[u8]) -> Segment {
        let body = zstd::bulk::compress(text, 1).unwrap();
        Segment {
            signature: SigningKey::from_bytes(&[key; 32])
                .sign(&segment_message(Uuid::max(), &body)),
            body,
        }
    }

    /// A chain of five records, each with its newline.
    fn lines(agent: &str, tool: &str) -> Vec<Vec<u8>> {
        let author =
            Author { agent_id: format!("cluster.local/{}", Uuid::max()), agent: agent.into() };
        let next = |head: &mut Head, _| {
            let entry = Entry { tool: tool.into(), ..Entry::default() };
            let (line, after) =
                head.append(&author, entry, Timestamp::UNIX_EPOCH, Uuid::nil()).unwrap();
            *head = after;
            Some([line, b"\n".to_vec()].concat())
        };
        (0..5).scan(Head::default(), next).collect()
    }

    #[test]
    fn only_a_sidecars_own_unbroken_records_are_stored_and_each_once() {
        let dir = tempfile::tempdir().unwrap();
        let (store, triage) = (Store::open(dir.path()).unwrap(), sidecar("support/triage"));
        let key = SigningKey::from_bytes(&[1; 32]).verifying_key();
        store.register(&triage, None, &key).unwrap();
        assert!(matches!(
            store.register(&sidecar("support/other"), None, &key),
            Err(Refusal::Forbidden(_))
        ));

        let (ours, rewritten) =
            (lines("support/triage", "search"), lines("support/triage", "other"));
        assert_eq!(store.append(&triage, &signed(1, &ours[..2].concat())).unwrap(), 2);
        assert_eq!(store.append(&triage, &signed(1, &ours[..2].concat())).unwrap(), 0);
        for (segment, refusal) in [
            (signed(2, &ours[2]), "not registered with this key"),
            (signed(1, &rewritten[..2].concat()), "contradicts"),
            (signed(1, &rewritten[2]), "contradicts"),
            (signed(1, &[&ours[2][..], &ours[4]].concat()), "does not follow"),
            (signed(1, &lines("support/other", "search")[2]), "another sidecar"),
            (signed(1, b"{}\n"), "not a record"),
            (signed(1, &vec![b'\n'; MAX_SEGMENT + 1]), "at most 1 MiB"),
        ] {
            let error = store.append(&triage, &segment).unwrap_err().to_string();
            assert!(error.contains(refusal), "expected {refusal}, got {error}");
        }

        let closed_at = |records| {
            store.close(&triage, records).map(|()| store.chains(None).unwrap()[0].closed).unwrap()
        };
        assert!(closed_at(2) && !closed_at(3));
        assert_eq!(store.append(&triage, &signed(1, &ours[4])).unwrap(), 1);
        assert!(!closed_at(5), "a chain with a gap is never closed");
        assert!(store.chains(Some("billing")).unwrap().is_empty());
    }
}
