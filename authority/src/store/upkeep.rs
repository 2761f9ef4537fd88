//! Keeps the store small: merges small segments, and removes what is past its retention.

use jiff::{SignedDuration, Timestamp};
use remit_core::{audit::Head, messages::MAX_SEGMENT};
use rusqlite::Connection;

use super::Store;
use crate::refusal::Refusal;

/// A segment of one record takes three times the room that the record takes in a large one.
const WORTH_MERGING: u32 = 16;
/// Until then a segment may be shipped again, or be read by `remit audit tail`.
const SETTLED: SignedDuration = SignedDuration::from_mins(5);
const LEVEL: i32 = 3;

impl Store {
    /// Does nothing while an export is being read, since that goes by segments.
    pub(crate) fn tidy(&self, now: Timestamp) -> Result<(), Refusal> {
        let Ok(_alone) = self.readers.try_write() else { return Ok(()) };
        let ago = |span| now.checked_sub(span).unwrap_or(Timestamp::UNIX_EPOCH);
        if let Some(settings) = self.settings()? {
            let [audit, compliance] =
                [settings.audit_retention_seconds, settings.compliance_retention_seconds].map(
                    |seconds| {
                        ago(SignedDuration::from_secs(seconds.try_into().unwrap_or(i64::MAX)))
                    },
                );
            self.expire_audit(audit)?;
            self.pseudonymise(audit)?;
            self.write(|db| expire_evidence(db, compliance))?;
        }
        self.write(|db| super::payments::expire(db, now))?;
        let crowded = "SELECT sidecar FROM segments WHERE length(signature) > 0 GROUP BY sidecar HAVING count(*) > ?";
        for sidecar in self.sidecars_where(crowded, WORTH_MERGING)? {
            while self.write(|db| merge(db, &sidecar, ago(SETTLED)))? {}
        }
        Ok(())
    }

    fn sidecars_where(
        &self,
        query: &str,
        value: impl rusqlite::ToSql,
    ) -> Result<Vec<String>, Refusal> {
        Ok(self
            .connection
            .lock()
            .prepare(query)?
            .query_map([value], |row| row.get(0))?
            .collect::<Result<_, _>>()?)
    }

    /// A chain loses its oldest segments, and remembers the head at which they ended.
    fn expire_audit(&self, before: Timestamp) -> Result<(), Refusal> {
        let aged = "SELECT id FROM sidecars s
            WHERE (SELECT received FROM segments WHERE sidecar = s.id ORDER BY first LIMIT 1) < ?";
        for sidecar in self.sidecars_where(aged, before.to_string())? {
            self.write(|db| {
                let last = "SELECT first, hash, body FROM segments WHERE sidecar = ?1 AND first < coalesce(
                        (SELECT min(first) FROM segments WHERE sidecar = ?1 AND received >= ?2), 1 << 62
                    ) ORDER BY first DESC LIMIT 1";
                let (first, hash, body): (i64, String, Vec<u8>) =
                    db.query_row(last, (&sidecar, before.to_string()), |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?;
                let end = first + count_lines(&zstd::bulk::decompress(&body, MAX_SEGMENT)?);
                db.execute("DELETE FROM segments WHERE sidecar = ? AND first <= ?", (&sidecar, first))?;
                db.execute("REPLACE INTO expired_chains VALUES (?, ?, ?)", (&sidecar, end, hash))?;
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Where what is left of a chain begins, if retention has removed its start.
    pub(crate) fn expired(&self, sidecar: &str) -> Result<Option<Head>, Refusal> {
        let db = self.connection.lock();
        let mut find =
            db.prepare_cached("SELECT records, hash FROM expired_chains WHERE sidecar = ?")?;
        let head = find.query_map([sidecar], |row| {
            Ok(Head { records: row.get::<_, i64>(0)? as u64, hash: row.get(1)? })
        });
        Ok(head?.next().transpose()?)
    }
}

fn expire_evidence(db: &Connection, before: Timestamp) -> Result<(), Refusal> {
    let entries = "DELETE FROM log WHERE idx < coalesce((SELECT idx FROM log WHERE ts >= ? ORDER BY idx LIMIT 1), 1 << 62)";
    let replaced = "DELETE FROM passports AS old
        WHERE EXISTS (SELECT 1 FROM passports WHERE agent = old.agent AND id > old.id AND at < ?)";
    db.execute(entries, [before.as_microsecond()])?;
    db.execute(replaced, [before.as_microsecond()])?;
    Ok(())
}

/// Makes one segment of the oldest run that is not merged yet, and says whether there was one.
fn merge(db: &Connection, sidecar: &str, before: Timestamp) -> Result<bool, Refusal> {
    // The chain's last segment stays, so that it is recognised if it is shipped again.
    let mut unmerged = db.prepare_cached(
        "SELECT first, hash, received, body FROM segments WHERE sidecar = ?1 AND length(signature) > 0 AND received < ?2
         AND first < (SELECT max(first) FROM segments WHERE sidecar = ?1) ORDER BY first",
    )?;
    let mut rows = unmerged.query((sidecar, before.to_string()))?;
    let (mut text, mut run) = (Vec::new(), None::<(i64, i64, String, String)>);
    while let Some(row) = rows.next()? {
        let (first, lines): (i64, _) =
            (row.get(0)?, zstd::bulk::decompress(&row.get::<_, Vec<u8>>(3)?, MAX_SEGMENT)?);
        if run
            .as_ref()
            .is_some_and(|(_, end, ..)| *end != first || text.len() + lines.len() > MAX_SEGMENT)
        {
            break;
        }
        run = Some((
            run.map_or(first, |run| run.0),
            first + count_lines(&lines),
            row.get(1)?,
            row.get(2)?,
        ));
        text.extend(lines);
    }
    drop(rows);
    let Some((start, end, hash, received)) = run else { return Ok(false) };
    db.execute(
        "DELETE FROM segments WHERE sidecar = ? AND first > ? AND first < ?",
        (sidecar, start, end),
    )?;
    db.execute(
        "UPDATE segments SET hash = ?, received = ?, signature = x'', body = ? WHERE sidecar = ? AND first = ?",
        (hash, received, zstd::bulk::compress(&text, LEVEL)?, sidecar, start),
    )?;
    Ok(true)
}

fn count_lines(text: &[u8]) -> i64 {
    text.iter().filter(|&&byte| byte == b'\n').count() as i64
}
