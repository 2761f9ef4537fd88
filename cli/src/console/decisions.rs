//! The newest decisions that match a search, and then those that follow.

use axum::extract::{Query, State};
use remit_core::audit::{Decision, Found, Record, Search};
use serde::Deserialize;
use serde_json::json;

use super::api::{Answer, Shared, Shown};

const MAX_SHOWN: usize = 200;
/// Of the authority's, for one request. `remit audit search` goes further back.
const MAX_PAGES: usize = 16;

#[derive(Deserialize)]
pub(super) struct Question {
    /// Each word must occur in the record.
    #[serde(default)]
    words: String,
    verdict: Option<Verdict>,
    agent: Option<String>,
    /// The `cursor` of the answer before.
    after: Option<i64>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Allowed,
    /// Only Monitor mode let it through.
    Monitored,
    Held,
    Refused,
}

impl Question {
    fn finds(&self, record: &Record) -> bool {
        let entry = &record.entry;
        let verdict = match entry.decision {
            Decision::Allow if entry.monitored => Verdict::Monitored,
            Decision::Allow => Verdict::Allowed,
            Decision::Hold => Verdict::Held,
            Decision::Deny => Verdict::Refused,
        };
        let ids = [Some(record.event_id), entry.follows, entry.hold_id].into_iter().flatten();
        let named =
            [&entry.upstream, &entry.host, &entry.reason, &entry.rule, &entry.session, &entry.user];
        let parts = named.into_iter().flatten().chain([&record.agent, &entry.tool]).cloned();
        let text = Vec::from_iter(parts.chain(ids.map(String::from))).join(" ").to_lowercase();
        // The end of a session is recorded too, and decides nothing.
        let is_decision = !entry.tool.is_empty() || entry.reason.is_some();
        is_decision
            && self.verdict.is_none_or(|wanted| wanted == verdict)
            && self.words.split_whitespace().all(|word| text.contains(&word.to_lowercase()))
    }
}

pub(super) async fn find(State(console): Shared, Query(question): Query<Question>) -> Answer {
    let auditor = console.auditor().await?;
    let (namespace, agent) = (auditor.namespace.clone(), question.agent.clone());
    let mut search = Search { namespace, agent, after: question.after, ..Search::default() };
    let (mut records, mut cursor, mut more) = (Vec::new(), None, false);
    for _ in 0..MAX_PAGES {
        let found: Found = auditor.json("audit/search", &search).await?;
        for line in &found.records {
            records.extend(Some(serde_json::from_str(line.get())?).filter(|it| question.finds(it)));
        }
        if question.after.is_some() {
            (cursor, search.after) = (Some(found.reached), Some(found.reached));
        } else {
            (cursor, search.before) = (cursor.or(Some(found.newest)), Some(found.reached));
        }
        more = found.more;
        if !more || records.len() >= MAX_SHOWN {
            break;
        }
    }
    records.sort_by_key(|record: &Record| std::cmp::Reverse((record.ts, record.seq)));
    more |= records.len() > MAX_SHOWN;
    records.truncate(MAX_SHOWN);
    Ok(Shown(json!({"records": records, "cursor": cursor, "more": more})))
}
