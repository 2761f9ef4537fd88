//! Checks an export line by line, in constant memory.

use std::fmt;

use ed25519_dalek::VerifyingKey;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{ChainState, Head, Seal, SealLine};

/// The first thing wrong with an export.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Fault {
    pub line: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event_id: Option<Uuid>,
    pub problem: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.event_id {
            Some(id) => write!(f, "line {} (event {id}): {}", self.line, self.problem),
            None => write!(f, "line {}: {}", self.line, self.problem),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub records: u64,
    pub chains: u64,
    /// Chains whose sidecar went silent without closing them.
    pub incomplete_chains: u64,
    /// Records that retention had removed from the start of their chains.
    pub expired_records: u64,
    /// False when no key was given, so that the seals were checked only against the key they carry.
    pub key_trusted: bool,
}

#[derive(Clone, Copy)]
struct Place {
    line: u64,
    event_id: Option<Uuid>,
}

impl Place {
    fn fault(self, problem: impl Into<String>) -> Fault {
        Fault { line: self.line, event_id: self.event_id, problem: problem.into() }
    }
}

/// What ties a record into its chain. The hash covers the rest, which need not be read.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Record {
    event_id: Uuid,
    prev_hash: Option<String>,
    seq: u64,
}

const ALTERED: &str = "this record was altered: its hash is not the one that the next line holds";

pub struct Verifier {
    key: Option<VerifyingKey>,
    head: Head,
    last: Option<Place>,
    /// The earlier of two records whose link is broken. Either may be the altered one; the line after them tells.
    suspect: Option<Place>,
    last_seal: Option<Seal>,
    summary: Summary,
}

impl Verifier {
    pub fn new(key: Option<VerifyingKey>) -> Self {
        let summary = Summary { key_trusted: key.is_some(), ..Summary::default() };
        Self { key, head: Head::default(), last: None, suspect: None, last_seal: None, summary }
    }

    /// Takes the next line, without its line ending.
    pub fn feed(&mut self, line: u64, text: &[u8]) -> Result<(), Fault> {
        let here = Place { line, event_id: None };
        match serde_json::from_slice::<Record>(text) {
            Ok(record) => {
                self.record(Place { line, event_id: Some(record.event_id) }, &record, text)
            }
            Err(error) => match serde_json::from_slice::<SealLine>(text) {
                Ok(seal) => self.seal(here, &seal),
                Err(_) => Err(self
                    .first_of(here.fault(format!("neither an audit record nor a seal: {error}")))),
            },
        }
    }

    pub fn finish(self) -> Result<Summary, Fault> {
        match (self.last, &self.last_seal) {
            (Some(last), _) => {
                Err(self
                    .first_of(last.fault("no seal follows this record: the export was cut off")))
            }
            (None, None) => Err(Place { line: 1, event_id: None }.fault("the export is empty")),
            (None, Some(seal)) if seal.chain != seal.chains => {
                let end =
                    Place { line: self.summary.records + self.summary.chains, event_id: None };
                Err(end.fault(format!(
                    "the export ends after chain {} of {}",
                    seal.chain, seal.chains
                )))
            }
            (None, Some(_)) => Ok(self.summary),
        }
    }

    fn first_of(&self, later: Fault) -> Fault {
        self.suspect.map_or(later, |suspect| suspect.fault(ALTERED))
    }

    /// Blames one end of a broken link, given the hash that the following line holds.
    fn settle(&self, next_holds: &Option<String>) -> Result<(), Fault> {
        match (self.suspect, self.last) {
            (Some(earlier), Some(later)) => Err(if *next_holds == self.head.hash {
                earlier.fault(ALTERED)
            } else {
                later.fault(format!("{ALTERED}; the record before it cannot be vouched for either"))
            }),
            _ => Ok(()),
        }
    }

    fn record(&mut self, here: Place, record: &Record, text: &[u8]) -> Result<(), Fault> {
        self.settle(&record.prev_hash)?;
        if record.seq != self.head.records {
            let (found, due) = (record.seq, self.head.records);
            return Err(here.fault(format!(
                "seq is {found} where {due} is due: a line is missing, repeated or moved"
            )));
        }
        if record.prev_hash != self.head.hash {
            self.suspect = Some(
                self.last
                    .ok_or_else(|| here.fault("the first record of a chain has a prevHash"))?,
            );
        }
        self.head = Head::after(record.seq, text);
        self.last = Some(here);
        self.summary.records += 1;
        Ok(())
    }

    fn skip_expired(&mut self, here: Place, seal: Seal) -> Result<(), Fault> {
        let is_same_export =
            self.last_seal.as_ref().is_none_or(|last| last.export_id == seal.export_id);
        if self.head != Head::default() || seal.chain != self.summary.chains + 1 || !is_same_export
        {
            return Err(here.fault("this seal does not begin the chain that is due"));
        }
        self.summary.expired_records += seal.head.records;
        (self.head, self.last, self.last_seal) = (seal.head.clone(), Some(here), Some(seal));
        Ok(())
    }

    fn seal(&mut self, here: Place, line: &SealLine) -> Result<(), Fault> {
        let (seal, key) = line
            .open()
            .ok_or_else(|| self.first_of(here.fault("the seal's signature is invalid")))?;
        self.settle(&seal.head.hash)?;
        if *self.key.get_or_insert(key) != key {
            return Err(here.fault("the seal was signed by another key"));
        }
        if seal.state == ChainState::Expired {
            return self.skip_expired(here, seal);
        }
        if seal.head.records != self.head.records {
            let (sealed, found) = (seal.head.records, self.head.records);
            return Err(
                here.fault(format!("the seal covers {sealed} records, but {found} come before it"))
            );
        }
        if seal.head.hash != self.head.hash {
            return Err(self.last.unwrap_or(here).fault(ALTERED));
        }
        if self.last_seal.as_ref().is_some_and(|last| last.export_id != seal.export_id) {
            return Err(here.fault("this chain belongs to another export"));
        }
        self.summary.chains += 1;
        if seal.chain != self.summary.chains {
            let (found, due) = (seal.chain, self.summary.chains);
            return Err(here.fault(format!(
                "chain {found} is where {due} is due: a chain is missing or repeated"
            )));
        }
        self.summary.incomplete_chains += u64::from(seal.state == ChainState::Incomplete);
        (self.head, self.last, self.last_seal) = (Head::default(), None, Some(seal));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::SigningKey;
    use jiff::Timestamp;

    use super::*;
    use crate::audit::{Author, Entry};

    /// Two chains of three records: lines 1-3, seal 4, lines 5-7, seal 8.
    fn export(key: &SigningKey) -> Vec<String> {
        let mut lines = Vec::new();
        for chain in 1..=2 {
            let author = Author {
                agent_id: format!("cluster.local/{chain}"),
                agent: "support/triage".into(),
            };
            let mut head = Head::default();
            for _ in 0..3 {
                let entry = Entry { tool: "search".into(), ..Entry::default() };
                let (line, next) =
                    head.append(&author, entry, Timestamp::UNIX_EPOCH, Uuid::nil()).unwrap();
                lines.push(String::from_utf8(line).unwrap());
                head = next;
            }
            let seal = Seal {
                agent_id: author.agent_id,
                agent: author.agent,
                pod: None,
                state: if chain == 1 { ChainState::Closed } else { ChainState::Incomplete },
                head,
                export_id: Uuid::nil(),
                exported: Timestamp::UNIX_EPOCH,
                chain,
                chains: 2,
            };
            lines.push(serde_json::to_string(&seal.sign(key).unwrap()).unwrap());
        }
        lines
    }

    fn verify(lines: &[String], key: Option<&SigningKey>) -> Result<Summary, Fault> {
        let mut verifier = Verifier::new(key.map(SigningKey::verifying_key));
        (1..).zip(lines).try_for_each(|(number, line)| verifier.feed(number, line.as_bytes()))?;
        verifier.finish()
    }

    #[test]
    fn an_untouched_export_passes_and_only_its_own_key_vouches_for_it() {
        let (key, other) = (SigningKey::from_bytes(&[1; 32]), SigningKey::from_bytes(&[2; 32]));
        let summary = Summary {
            records: 6,
            chains: 2,
            incomplete_chains: 1,
            expired_records: 0,
            key_trusted: true,
        };
        assert_eq!(verify(&export(&key), Some(&key)), Ok(summary));
        assert!(!verify(&export(&key), None).unwrap().key_trusted);
        assert_eq!(
            verify(&export(&other), Some(&key)).unwrap_err().problem,
            "the seal was signed by another key"
        );
    }

    #[test]
    fn tampering_is_named_by_its_first_line() {
        type Tamper = fn(&mut Vec<String>);
        let cases: [(Tamper, u64, &str); 12] = [
            (|l| l[0] = l[0].replace("DENY", "ALLOW"), 1, "altered"),
            (|l| l[1] = l[1].replace("search", "other"), 2, "altered"),
            (|l| l[2] = l[2].replace("DENY", "ALLOW"), 3, "altered"),
            (|l| l[1] = l[1].replace("prevHash\":\"", "prevHash\":\"0"), 2, "altered"),
            (|l| drop(l.remove(1)), 2, "missing"),
            (|l| l.swap(0, 1), 1, "moved"),
            (|l| drop(l.remove(2)), 3, "covers 3 records, but 2"),
            (|l| l.truncate(6), 6, "cut off"),
            (|l| l.truncate(4), 4, "after chain 1 of 2"),
            (|l| drop(l.drain(..4)), 4, "a chain is missing"),
            (|l| l[7] = l[7].replace("Incomplete", "Closed"), 8, "signature is invalid"),
            (Vec::clear, 1, "empty"),
        ];
        for (tamper, line, problem) in cases {
            let mut lines = export(&SigningKey::from_bytes(&[1; 32]));
            tamper(&mut lines);
            let fault = verify(&lines, None).unwrap_err();
            assert!(
                fault.line == line && fault.problem.contains(problem),
                "expected {line} {problem}, got {fault}"
            );
        }
    }
}
