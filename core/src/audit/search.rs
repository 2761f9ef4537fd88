//! A question about audit records, and one page of its answer: `GET /v1/audit/search`.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::{Decision, Record};
use crate::pattern::Glob;

#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Search {
    pub namespace: Option<String>,
    /// A name, or `namespace/name`.
    pub agent: Option<String>,
    pub decision: Option<Decision>,
    pub action: Option<Glob>,
    /// Finds the records that follow this one too.
    #[schemars(with = "Option<String>")]
    pub event: Option<Uuid>,
    #[schemars(with = "Option<String>")]
    pub since: Option<Timestamp>,
    #[schemars(with = "Option<String>")]
    pub until: Option<Timestamp>,
    /// [`Found::reached`] of the page before, to go on towards newer or older records.
    pub after: Option<i64>,
    pub before: Option<i64>,
}

impl Search {
    /// Namespace and agent are those of a whole chain, and are not judged here.
    pub fn finds(&self, record: &Record) -> bool {
        let entry = &record.entry;
        self.decision.is_none_or(|decision| decision == entry.decision)
            && self.action.as_ref().is_none_or(|action| action.matches(&entry.tool))
            && self.event.is_none_or(|id| id == record.event_id || Some(id) == entry.follows)
            && self.since.is_none_or(|since| since <= record.ts)
            && self.until.is_none_or(|until| record.ts < until)
    }
}

#[derive(Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Found {
    #[schemars(with = "Vec<serde_json::Map<String, serde_json::Value>>")]
    pub records: Vec<Box<RawValue>>,
    /// How far this page got, and where the store ends.
    pub reached: i64,
    pub newest: i64,
    pub more: bool,
}
