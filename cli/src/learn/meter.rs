//! The highest use in each window that a cap is counted over.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;
use remit_core::audit::Record;
use uuid::Uuid;

pub(super) const DAY: i64 = 86_400;
/// The ledger counts a day in steps of this many seconds.
const STEP: i64 = 300;

/// What a call counts as.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Model,
    Tool,
    /// It belongs to no session.
    Connection,
}

/// Amounts by the second at which they fell.
#[derive(Default)]
pub(super) struct Series(BTreeMap<i64, u64>);

impl Series {
    fn add(&mut self, second: i64, amount: u64) {
        let sum = self.0.entry(second).or_default();
        *sum = sum.saturating_add(amount);
    }

    fn add_to_day(&mut self, at: Timestamp, amount: u64) {
        self.add(at.as_second() - at.as_second() % STEP, amount);
    }

    /// The most within any `width` seconds, both ends included.
    fn peak(&self, width: i64) -> u64 {
        let (mut oldest, mut sum, mut peak) = (self.0.iter().peekable(), 0_u128, 0);
        for (second, amount) in &self.0 {
            sum += u128::from(*amount);
            while let Some((_, gone)) = oldest.next_if(|(old, _)| second - **old > width) {
                sum -= u128::from(*gone);
            }
            peak = sum.max(peak);
        }
        u64::try_from(peak).unwrap_or(u64::MAX)
    }

    pub(super) fn busiest_day(&self) -> u64 {
        self.peak(DAY + STEP)
    }
}

#[derive(Default)]
pub(super) struct Session {
    pub(super) tokens: u64,
    pub(super) micro_usd: u64,
    pub(super) model_calls: u64,
    pub(super) tool_calls: u64,
}

#[derive(Default)]
pub(super) struct Meter {
    /// Of each pod.
    calls: HashMap<String, Series>,
    pub(super) tokens: Series,
    pub(super) micro_usd: Series,
    /// By pod and session. A pod's own session has no key.
    sessions: HashMap<(String, Option<String>), Session>,
    /// The most input tokens in one call, by upstream and model.
    pub(super) largest_input: BTreeMap<(String, String), u64>,
    /// When each model call began and was charged.
    began: HashMap<Uuid, Timestamp>,
    charged: HashMap<Uuid, Timestamp>,
}

impl Meter {
    pub(super) fn count(&mut self, record: &Record, used: Use) {
        self.calls.entry(record.agent_id.clone()).or_default().add(record.ts.as_second(), 1);
        match used {
            Use::Connection => {}
            Use::Tool => self.session(record).tool_calls += 1,
            Use::Model => {
                self.session(record).model_calls += 1;
                self.began.insert(record.event_id, record.ts);
            }
        }
    }

    pub(super) fn charge(&mut self, record: &Record) {
        let entry = &record.entry;
        let (Some(charge), Some(upstream)) = (entry.usage, &entry.upstream) else { return };
        self.tokens.add_to_day(record.ts, charge.tokens.total());
        self.micro_usd.add_to_day(record.ts, charge.micro_usd);
        let session = self.session(record);
        session.tokens = session.tokens.saturating_add(charge.tokens.total());
        session.micro_usd = session.micro_usd.saturating_add(charge.micro_usd);
        let largest = self.largest_input.entry((upstream.clone(), entry.tool.clone())).or_default();
        *largest = charge.tokens.all_input().max(*largest);
        self.charged.extend(entry.follows.map(|call| (call, record.ts)));
    }

    fn session(&mut self, record: &Record) -> &mut Session {
        // An ID is the key and a time, so one that starts with the time is a pod's later session.
        let id = record.entry.session.clone().filter(|id| !id.starts_with('@'));
        self.sessions.entry((record.agent_id.clone(), id)).or_default()
    }

    pub(super) fn busiest_minute(&self) -> u64 {
        self.calls.values().map(|pod| pod.peak(60)).max().unwrap_or_default()
    }

    /// The most in one session, unless some of it fell in a pod's own, which has no natural end.
    pub(super) fn largest_session(&self, amount: fn(&Session) -> u64) -> Option<u64> {
        let used = self.sessions.iter().filter(|(_, session)| amount(session) > 0);
        let keyed = used.map(|((_, key), session)| key.as_ref().map(|_| amount(session)));
        keyed.collect::<Option<Vec<_>>>().map(|all| all.into_iter().max().unwrap_or_default())
    }

    /// The most model calls that were in flight together.
    pub(super) fn most_at_once(&self) -> u64 {
        let spans =
            self.charged.iter().filter_map(|(call, end)| Some((*self.began.get(call)?, *end)));
        let mut changes: Vec<_> = spans.flat_map(|(start, end)| [(start, 1), (end, -1)]).collect();
        changes.sort_unstable();
        let levels = changes.iter().scan(0_i64, |level, (_, change)| {
            *level += change;
            Some(*level)
        });
        levels.fold(1, i64::max).unsigned_abs()
    }
}
