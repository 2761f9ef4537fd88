//! The Trust Authority's memory. It follows the track records in the store, and passes each change on: to leases,
//! to the operator and to metrics.

mod challenges;
mod footing;
mod throttle;

use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry};
use remit_core::messages::AgentName;
use remit_core::trust::{Anomaly, Change, Notice, TrackRecord, TrustStatus};

pub(crate) use self::challenges::Challenges;
pub(crate) use self::throttle::Throttle;
use crate::leases::Leases;
use crate::refusal::Refusal;
use crate::store::Store;
use crate::store::trust::{Bookmark, Holder};

/// A demotion reaches the sidecars this soon after its cause is stored.
pub(crate) const FOLLOW_EVERY: Duration = Duration::from_millis(200);
/// How often records are looked at for what time alone has changed.
const ADVANCE_SECONDS: i64 = 30;
/// Of those that wait for the operator. The evidence log has them all.
const MAX_NOTICES: usize = 1000;

/// Held by whoever follows the store.
#[derive(Default)]
struct Follower {
    records: HashMap<AgentName, TrackRecord>,
    bookmark: Bookmark,
    /// Of the bundles that the footings were last taken from.
    generation: u64,
    advanced: i64,
}

/// For the operator.
#[derive(Default)]
struct Outbox {
    statuses: HashMap<AgentName, TrustStatus>,
    notices: Vec<(AgentName, Notice)>,
}

pub(crate) struct Trust {
    follower: Mutex<Follower>,
    outbox: Mutex<Outbox>,
    pub(crate) challenges: Challenges,
    pub(crate) throttle: Throttle,
    scores: IntGaugeVec,
    levels: IntGaugeVec,
    anomalies: IntCounterVec,
    changes: IntCounterVec,
}

impl Trust {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let gauge = |name: &str, help: &str| {
            let gauge = IntGaugeVec::new(Opts::new(name, help), &["agent"])?;
            registry.register(Box::new(gauge.clone())).map(|()| gauge)
        };
        let counter = |name: &str, help: &str, label| {
            let counter = IntCounterVec::new(Opts::new(name, help), &["agent", label])?;
            registry.register(Box::new(counter.clone())).map(|()| counter)
        };
        Ok(Self {
            follower: Mutex::default(),
            outbox: Mutex::default(),
            challenges: Challenges::default(),
            throttle: Throttle::default(),
            scores: gauge("remit_trust_score", "An Agent's trust score, from 0 to 100.")?,
            levels: gauge("remit_trust_level", "The level in force, from 0 to 4.")?,
            anomalies: counter("remit_trust_anomalies_total", "Anomalies flagged.", "rule")?,
            changes: counter(
                "remit_trust_changes_total",
                "Promotions, demotions, failed challenges, suspensions and reviews.",
                "change",
            )?,
        })
    }

    pub(crate) fn statuses(&self) -> Vec<(AgentName, TrustStatus)> {
        self.outbox.lock().statuses.iter().map(|(agent, status)| (agent.clone(), *status)).collect()
    }

    pub(crate) fn take_notices(&self) -> Vec<(AgentName, Notice)> {
        std::mem::take(&mut self.outbox.lock().notices)
    }

    /// Brings the records up to date with the bundles and the time, and all else with the records. It blocks.
    pub(crate) fn follow(
        &self,
        store: &Store,
        leases: &Leases,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut follower = self.follower.lock();
        let (generation, is_due) = (
            leases.generation(),
            now.as_second().abs_diff(follower.advanced) >= ADVANCE_SECONDS as u64,
        );
        let revisit = is_due || generation != follower.generation;
        // A store that takes no writes must not hold up the news of what it has.
        let written = if revisit { follower.revisit(store, leases, now) } else { Ok(()) };
        let news = store.trust_news(follower.bookmark)?;
        follower.bookmark = news.bookmark;
        for (holder, record) in news.records {
            let Holder::Agent(agent) = holder else { continue };
            leases.set_grant(&agent, record.grant());
            self.report(&agent, leases.in_force(&agent).map(|_| record.status(now)));
            follower.records.insert(agent, record);
        }
        news.notices.into_iter().for_each(|(agent, notice)| self.announce(agent, notice));
        if revisit && written.is_ok() {
            (follower.generation, follower.advanced) = (generation, now.as_second());
            for (agent, record) in &follower.records {
                self.report(agent, leases.in_force(agent).map(|_| record.status(now)));
            }
        }
        written
    }

    /// `None` for an Agent that has been deleted.
    fn report(&self, agent: &AgentName, status: Option<TrustStatus>) {
        let (name, statuses) = (agent.to_string(), &mut self.outbox.lock().statuses);
        let Some(status) = status else {
            if statuses.remove(agent).is_some() {
                self.scores.remove_label_values(&[&name]).ok();
                self.levels.remove_label_values(&[&name]).ok();
                for rule in Anomaly::ALL {
                    self.anomalies.remove_label_values(&[&name, &format!("{rule:?}")]).ok();
                }
            }
            return;
        };
        self.scores.with_label_values(&[&name]).set(status.score.into());
        self.levels.with_label_values(&[&name]).set(status.level as i64);
        if statuses.insert(agent.clone(), status).is_none() {
            // From zero, or `increase` would miss an Agent's first anomaly.
            for rule in Anomaly::ALL {
                self.anomalies.with_label_values(&[&name, &format!("{rule:?}")]);
            }
        }
    }

    fn announce(&self, agent: Option<AgentName>, notice: Notice) {
        let name = agent.as_ref().map(ToString::to_string).unwrap_or_default();
        match notice.change {
            Change::Anomaly(rule) => {
                self.anomalies.with_label_values(&[name, format!("{rule:?}")]).inc()
            }
            change => self.changes.with_label_values(&[name, change.reason()]).inc(),
        }
        let notices = &mut self.outbox.lock().notices;
        notices.extend(agent.filter(|_| notices.len() < MAX_NOTICES).map(|agent| (agent, notice)));
    }
}

impl Follower {
    /// Writes the records whose footing has changed or for which a step is due, and no others.
    fn revisit(&self, store: &Store, leases: &Leases, now: Timestamp) -> Result<(), Refusal> {
        let changes =
            footing::of_all(&leases.all_issued()).into_iter().filter(|(agent, footing)| {
                self.records.get(agent).is_none_or(|record| {
                    let mut revisited = record.clone();
                    revisited.set_footing(footing.clone(), now);
                    revisited != *record
                })
            });
        let changes = changes.map(|(agent, footing)| (Holder::Agent(agent), footing)).collect();
        store.amend_records(changes, now, |record, footing| record.set_footing(footing, now))
    }
}

#[cfg(test)]
mod tests;
