//! Checks an evidence export line by line, in constant memory.

use ed25519_dalek::VerifyingKey;
use remit_protocols::{adl::record, merkle};
use serde::Serialize;

use super::{Checkpoint, Contents, Entry, Event, Line, Selection, Signed};

#[derive(Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub checkpoint: Checkpoint,
    pub selection: Selection,
    pub entries: u64,
    pub sessions: u64,
    /// Sessions whose sidecar was lost, or that have no enforcement record.
    pub incomplete_sessions: u64,
    /// Submissions that the log itself says never reached it.
    pub lost: u64,
}

pub struct Verifier {
    key: VerifyingKey,
    first: u64,
    promised: u64,
    summary: Summary,
}

impl Verifier {
    /// Starts from an export's first line.
    pub fn new(contents: &Signed, trusted: Option<&VerifyingKey>) -> Result<Self, String> {
        let (Contents { checkpoint, selection, first, entries }, key) = contents.open(trusted)?;
        let summary = Summary {
            checkpoint,
            selection,
            entries: 0,
            sessions: 0,
            incomplete_sessions: 0,
            lost: 0,
        };
        Ok(Self { key, first, promised: entries, summary })
    }

    /// Takes the next line, and gives its entry if it is proved and in its place.
    pub fn feed(&mut self, text: &[u8]) -> Result<Entry, String> {
        let unreadable = |error| format!("not an entry with its proof: {error}");
        let line: Line<'_> = serde_json::from_slice(text).map_err(unreadable)?;
        let entry: Entry = serde_json::from_str(line.entry.get()).map_err(unreadable)?;
        let (Checkpoint { root, size, .. }, leaf) =
            (self.summary.checkpoint, merkle::leaf(line.entry.get().as_bytes()));
        if !merkle::includes(root, size, entry.index, leaf, &line.proof) {
            return Err("this entry is not in the log: it was altered or made up".into());
        }
        let due = self.first.saturating_add(self.summary.entries);
        match self.summary.selection.number(&entry).filter(|_| self.summary.entries < self.promised)
        {
            Some(number) if number == due => self.summary.entries += 1,
            Some(number) => {
                return Err(format!(
                    "entry {number} is where {due} is due: one is missing, repeated or moved"
                ));
            }
            None => return Err("this entry is not one of those that were exported".into()),
        }
        match &entry.event {
            Event::Session(session) => {
                let sealed = session
                    .record
                    .as_ref()
                    .map(|sealed| record::open(sealed, Some(self.key.as_bytes())));
                sealed.transpose().map_err(|why| format!("its enforcement record: {why}"))?;
                self.summary.sessions += 1;
                self.summary.incomplete_sessions +=
                    u64::from(session.incomplete || session.record.is_none());
            }
            Event::Gap { lost } => self.summary.lost = self.summary.lost.saturating_add(*lost),
            _ => {}
        }
        Ok(entry)
    }

    pub fn finish(self) -> Result<Summary, String> {
        if self.summary.entries < self.promised {
            return Err(format!(
                "the export was cut off after {} of its {} entries",
                self.summary.entries, self.promised
            ));
        }
        Ok(self.summary)
    }
}
