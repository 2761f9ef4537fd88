//! What is waiting to be reconciled. An object that is asked for many times is reconciled once.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use jiff::Timestamp;
use kube::runtime::scheduler::{ScheduleRequest, Scheduler, scheduler};
use remit_crds::{Key, Kind};
use tokio::time::Instant;

/// A timer far ahead is set again from time to time, because the wall clock can move against the monotonic one.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub(crate) type Schedule = Scheduler<Key, UnboundedReceiver<ScheduleRequest<Key>>>;
pub(crate) type Schedules = Vec<Schedule>;

pub(crate) struct Queue(BTreeMap<Kind, UnboundedSender<ScheduleRequest<Key>>>);

impl Queue {
    /// Each kind has a schedule of its own, so that many Agents never hold up an AgentNamespace.
    pub(crate) fn new() -> (Self, Schedules) {
        let channel = |kind| {
            let (sender, receiver) = unbounded();
            ((kind, sender), scheduler(receiver))
        };
        let (senders, schedules) = Kind::ALL.into_iter().map(channel).unzip();
        (Self(senders), schedules)
    }

    pub(crate) fn add(&self, key: Key) {
        self.add_after(key, Duration::ZERO);
    }

    pub(crate) fn add_at(&self, key: Key, moment: Timestamp) {
        self.add_after(key, moment.duration_since(Timestamp::now()).try_into().unwrap_or_default());
    }

    pub(crate) fn add_after(&self, key: Key, wait: Duration) {
        if let Some(sender) = self.0.get(&key.kind) {
            // Sending fails only once the controllers have stopped.
            sender
                .unbounded_send(ScheduleRequest {
                    message: key,
                    run_at: Instant::now() + wait.min(LONGEST_WAIT),
                })
                .ok();
        }
    }
}
