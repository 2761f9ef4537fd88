//! Checks an evidence export line by line. All that it remembers is a hash for each passport and each chain.

use std::collections::HashSet;

use ed25519_dalek::VerifyingKey;
use remit_protocols::{
    adl::{Key, digest_of, record},
    merkle::{self, Hash},
};
use serde::Serialize;

use super::{Checkpoint, Contents, Entry, Event, Line, Selection, Session, Signed};

#[derive(Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub checkpoint: Checkpoint,
    pub selection: Selection,
    pub entries: u64,
    pub sessions: u64,
    /// ATTP envelopes that were allowed, and those of them that have a receipt.
    pub envelopes: u64,
    pub receipts: u64,
    /// Sessions whose sidecar was lost, or that have no enforcement record.
    pub incomplete_sessions: u64,
    /// Sessions whose passport was logged before the export begins.
    pub unbound_sessions: u64,
    /// How often the log itself says that submissions did not reach it, or may not have.
    pub gaps: u64,
    /// How many of those submissions were counted.
    pub lost: u64,
}

pub struct Verifier {
    contents: Contents,
    keys: Vec<Key>,
    passports: HashSet<[u8; 32]>,
    summary: Summary,
    chains: crate::payment::Chains,
}

/// What `check` gives with the first key that it accepts, or else its complaint about the first.
pub fn by_any<T>(keys: &[Key], check: impl Fn(&Key) -> Result<T, String>) -> Result<T, String> {
    let mut verdicts = keys.iter().map(check);
    let first = verdicts.next().ok_or("there is no key to check it with")?;
    first.or_else(|why| verdicts.find_map(Result::ok).ok_or(why))
}

/// A passport as that of one revision of an entry's Agent.
fn binding(entry: &Entry, revision: u64, digest: &str) -> [u8; 32] {
    let agent = entry.agent.as_deref().unwrap_or_default();
    let Hash(hash) =
        merkle::leaf(format!("{}/{agent}/{revision}/{digest}", entry.namespace).as_bytes());
    hash
}

impl Verifier {
    /// Starts from an export's first line.
    pub fn new(first_line: &[u8], trusted: Option<&[VerifyingKey]>) -> Result<Self, String> {
        let (contents, _): (Contents, _) = Signed::open_first_line(first_line, trusted)?;
        let summary = Summary {
            checkpoint: contents.checkpoint,
            selection: contents.selection.clone(),
            entries: 0,
            sessions: 0,
            envelopes: 0,
            receipts: 0,
            incomplete_sessions: 0,
            unbound_sessions: 0,
            gaps: 0,
            lost: 0,
        };
        let keys = contents.keys.iter().map(|key| key.to_bytes()).collect();
        Ok(Self { contents, keys, passports: HashSet::new(), summary, chains: Default::default() })
    }

    /// Takes the next line, and gives its entry if it is proved and in its place.
    pub fn feed(&mut self, text: &[u8]) -> Result<Entry, String> {
        let entry = self.place(text)?;
        self.summary.entries += 1;
        match &entry.event {
            Event::Revision { revision, passport, .. } => {
                self.passports.insert(binding(&entry, *revision, &digest_of(passport)));
            }
            Event::Session(session) => self.session(&entry, session)?,
            Event::Gap { lost, .. } => {
                self.summary.gaps += 1;
                self.summary.lost = self.summary.lost.saturating_add(lost.unwrap_or(0));
            }
            Event::Agreement { receipt, keys, .. } => {
                crate::atn::verify::logged(receipt, keys)
                    .map_err(|why| format!("its receipt {why}"))?;
            }
            Event::Envelope(decided) => {
                self.chains.follow(decided)?;
                self.summary.envelopes += u64::from(decided.chain.is_some());
            }
            Event::Receipt { receipt } => {
                // The log's own proof vouches for the key.
                remit_protocols::attp::Receipt::open(receipt, None)?;
                self.summary.receipts += 1;
            }
            _ => {}
        }
        Ok(entry)
    }

    pub fn finish(self) -> Result<Summary, String> {
        let (found, promised) = (
            self.summary.entries,
            self.contents.gaps.count.saturating_add(self.contents.entries.count),
        );
        if found < promised {
            return Err(format!("the export was cut off after {found} of its {promised} entries"));
        }
        Ok(self.summary)
    }

    fn place(&self, text: &[u8]) -> Result<Entry, String> {
        let unreadable =
            |error| format!("this line is damaged, and is no entry with its proof: {error}");
        let line: Line<'_> = serde_json::from_slice(text).map_err(unreadable)?;
        let entry: Entry = serde_json::from_str(line.entry.get()).map_err(unreadable)?;
        let (Checkpoint { root, size, .. }, leaf) =
            (self.contents.checkpoint, merkle::leaf(line.entry.get().as_bytes()));
        if !merkle::includes(root, size, entry.index, leaf, &line.proof) {
            return Err("this entry is not in the log: it was altered or made up".into());
        }
        let (selection, rest) = (self.contents.rest(self.summary.entries))
            .ok_or("this line was added after the export's last entry")?;
        match (selection.number(&entry), rest.first) {
            (Some(number), due) if number == due => Ok(entry),
            (Some(number), due) => Err(format!(
                "this is entry {number} of {selection}, and entry {due} is due: a line is missing, repeated or moved"
            )),
            (None, _) if self.summary.entries < self.contents.gaps.count => {
                Err("a Gap is due here: a line is missing or moved".into())
            }
            (None, _) => {
                Err(format!("this entry is not about {selection}: it was inserted or moved"))
            }
        }
    }

    fn session(&mut self, entry: &Entry, session: &Session) -> Result<(), String> {
        self.summary.sessions += 1;
        self.summary.incomplete_sessions +=
            u64::from(session.incomplete || session.record.is_none());
        let Some(sealed) = &session.record else { return Ok(()) };
        let (header, _) = by_any(&self.keys, |key| record::open(sealed, Some(key)))
            .map_err(|why| format!("this session's enforcement record: {why}"))?;
        let revision = session.revision;
        if !self.passports.contains(&binding(entry, revision, &header.subject.passport_digest)) {
            if self.contents.entries.first == 0 {
                return Err(format!(
                    "this session's enforcement record is not bound to the passport of its Agent's revision {revision}"
                ));
            }
            self.summary.unbound_sessions += 1;
        }
        Ok(())
    }
}
