//! Finds audit records, a bounded page at a time, in the order in which they arrived.

use remit_core::{
    audit::{Found, Record, Search},
    messages::MAX_SEGMENT,
};
use serde_json::value::RawValue;

use super::Store;
use crate::refusal::Refusal;

/// A page ends once it has looked through this many rows, or this many bytes of records.
const PAGE_ROWS: i64 = 4096;
const PAGE_BYTES: usize = 8 << 20;

impl Store {
    /// Goes forward from `search.after`, or else back from `search.before` or the end.
    pub(crate) fn search(&self, search: &Search) -> Result<Found, Refusal> {
        let ends = "SELECT coalesce((SELECT min(rowid) FROM segments), 1), coalesce((SELECT max(rowid) FROM segments), 0)";
        let (oldest, newest): (i64, i64) =
            self.connection.lock().query_row(ends, [], |row| Ok((row.get(0)?, row.get(1)?)))?;
        let (mut next, step) = match search.after {
            Some(after) => (after.saturating_add(1).max(oldest), 1),
            None => {
                (search.before.map_or(newest, |before| before.saturating_sub(1).min(newest)), -1)
            }
        };
        let (mut records, mut read, start) = (Vec::new(), 0, next);
        while (oldest..=newest).contains(&next)
            && (next - start).abs() < PAGE_ROWS
            && read < PAGE_BYTES
        {
            let lines = self.lines_at(next, search)?;
            read += lines.len();
            let mut matching = Vec::new();
            for line in lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
                if search.finds(&serde_json::from_slice::<Record>(line)?) {
                    matching.push(serde_json::from_slice::<Box<RawValue>>(line)?);
                }
            }
            records.append(&mut matching);
            next += step;
        }
        Ok(Found { records, reached: next - step, newest, more: (oldest..=newest).contains(&next) })
    }

    /// The records of one segment, unless its sidecar or its time rules them all out.
    fn lines_at(&self, row: i64, search: &Search) -> Result<Vec<u8>, Refusal> {
        let find = "SELECT body FROM segments g JOIN sidecars s ON s.id = g.sidecar WHERE g.rowid = ?1
            AND (?2 IS NULL OR s.namespace = ?2) AND (?3 IS NULL OR s.agent IN (?3, s.namespace || '/' || ?3))
            AND (?4 IS NULL OR unixepoch(g.received) >= ?4)";
        // A sidecar's clock may be ahead of ours.
        let since = search.since.map(|since| since.as_second() - 300);
        let body: Option<Vec<u8>> = (self.connection.lock().prepare_cached(find)?)
            .query_map((row, &search.namespace, &search.agent, since), |row| row.get(0))?
            .next()
            .transpose()?;
        Ok(body
            .map(|body| zstd::bulk::decompress(&body, MAX_SEGMENT))
            .transpose()?
            .unwrap_or_default())
    }
}
