//! ATTP's six anomaly rules, and the habits that they compare an action with. Times are Unix seconds.

use std::collections::{BTreeMap, VecDeque};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DAY, HOUR, MINUTE};
use crate::units::Usd;

/// The history that a rule needs before it speaks.
const LEAST_PAYMENTS: u64 = 20;
const LEAST_CALLS: u64 = 100;
const LEAST_FOR_VELOCITY: i64 = 7 * DAY;
const LEAST_FOR_HOURS: i64 = 14 * DAY;

const WINDOW_MINUTES: i64 = 5;
const HOURS_REMEMBERED: i64 = 90 * DAY;
const PROBE_STEPS: usize = 5;
const PROBE_WINDOW: i64 = 10 * MINUTE;
const PROBE_GROWTH: u64 = 10;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum Anomaly {
    Magnitude,
    Velocity,
    Hours,
    Counterparty,
    Probing,
    SelfDealing,
    /// Three of the others at once.
    Critical,
}

impl Anomaly {
    pub const ALL: [Self; 7] = [
        Self::Magnitude,
        Self::Velocity,
        Self::Hours,
        Self::Counterparty,
        Self::Probing,
        Self::SelfDealing,
        Self::Critical,
    ];

    /// What it takes from the bonus.
    pub(super) fn penalty(self) -> f64 {
        match self {
            Self::Critical => 20.0,
            Self::Probing => 15.0,
            _ => 5.0,
        }
    }
}

pub(super) type Found = Vec<(Anomaly, String)>;

/// A payment that has been decided.
#[derive(Clone, Copy, Debug)]
pub struct Payment {
    pub cents: u64,
    /// False if it was refused.
    pub counted: bool,
    /// It names a counterparty that the agent has never paid.
    pub to_stranger: bool,
    /// Its counterparty is the agent's principal, or another of that principal's agents.
    pub to_sibling: bool,
}

/// When an agent calls, how often, and how much among its own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Calls {
    count: u64,
    first: i64,
    /// The calls of each recent minute.
    minutes: BTreeMap<i64, u64>,
    /// The most in five minutes, of windows that ended before the current one began.
    peak: u64,
    velocity_flagged: i64,
    /// When it last called in each hour of the day, in UTC.
    hours: [i64; 24],
    among_siblings: u64,
    self_dealing_flagged: i64,
}

impl Calls {
    pub(super) fn note(&mut self, at: i64, to_sibling: bool) -> Found {
        // After so long away it has no habits left to compare with.
        if self.hours.iter().all(|last| at - last > HOURS_REMEMBERED) {
            self.first = at;
        }
        self.count += 1;
        self.among_siblings += u64::from(to_sibling);
        let history = (self.count > LEAST_CALLS).then_some(at - self.first);
        let found = [
            (Anomaly::Velocity, self.velocity(at, history >= Some(LEAST_FOR_VELOCITY))),
            (Anomaly::Hours, self.hour(at, history >= Some(LEAST_FOR_HOURS))),
            (Anomaly::SelfDealing, self.self_dealing(at, to_sibling && history.is_some())),
        ];
        found.into_iter().filter_map(|(rule, why)| Some((rule, why?))).collect()
    }

    fn window_ending(&self, minute: i64) -> u64 {
        self.minutes.range(minute - WINDOW_MINUTES + 1..=minute).map(|(_, calls)| calls).sum()
    }

    fn velocity(&mut self, at: i64, judged: bool) -> Option<String> {
        let minute = at.div_euclid(MINUTE);
        *self.minutes.entry(minute).or_default() += 1;
        let latest = self.minutes.last_key_value().map_or(minute, |(latest, _)| *latest);
        let ended = self.minutes.range(..=latest - WINDOW_MINUTES);
        self.peak = ended.map(|(end, _)| self.window_ending(*end)).fold(self.peak, u64::max);
        self.minutes.retain(|minute, _| latest - minute < 2 * WINDOW_MINUTES);
        let (calls, peak) = (self.window_ending(latest), self.peak);
        // One burst is one anomaly.
        let is_new = at - self.velocity_flagged > 2 * WINDOW_MINUTES * MINUTE;
        (judged && is_new && calls > 2 * peak).then(|| {
            self.velocity_flagged = at;
            format!("it made {calls} calls in five minutes, and never more than {peak} before")
        })
    }

    fn hour(&mut self, at: i64, judged: bool) -> Option<String> {
        let hour = (at.rem_euclid(DAY) / HOUR) as usize;
        // The hours on either side count too, so that summer time or a late run is no anomaly.
        let near = [23, 0, 1].into_iter().filter_map(|step| self.hours.get((hour + step) % 24));
        let is_usual = near.max().is_some_and(|last| at - last <= HOURS_REMEMBERED);
        if let Some(last) = self.hours.get_mut(hour) {
            *last = at.max(*last);
        }
        (judged && !is_usual).then(|| {
            format!("it called after {hour:02}:00 UTC, over an hour from when it has in the last 90 days")
        })
    }

    fn self_dealing(&mut self, at: i64, judged: bool) -> Option<String> {
        let (own, all) = (self.among_siblings, self.count);
        (judged && own * 10 > all && at - self.self_dealing_flagged >= DAY).then(|| {
            self.self_dealing_flagged = at;
            format!("{own} of its {all} calls went to agents of its own principal")
        })
    }
}

/// What an agent pays, in cents.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Amounts {
    count: u64,
    mean: f64,
    /// Welford's sum of squared deviations.
    squares: f64,
    largest: u64,
    /// The times and amounts of its latest tries, each larger than the one before.
    rising: VecDeque<(i64, u64)>,
}

impl Amounts {
    pub(super) fn note(&mut self, at: i64, payment: Payment) -> Found {
        let (amount, mut found) = (payment.cents as f64, Found::new());
        if self.count >= LEAST_PAYMENTS {
            let deviation = (self.squares / self.count as f64).sqrt();
            let why = |what| {
                format!(
                    "a payment of {} USD {what} its mean of {} USD",
                    usd(payment.cents),
                    usd(self.mean as u64)
                )
            };
            if amount > self.mean + 3.0 * deviation {
                found.push((Anomaly::Magnitude, why("is over three standard deviations above")));
            }
            if payment.to_stranger && amount > 2.0 * self.mean {
                found.push((Anomaly::Counterparty, why("to a new counterparty is over twice")));
            }
        }
        found.extend(self.probing(at, payment.cents).map(|why| (Anomaly::Probing, why)));
        // What was refused is no part of what is usual.
        if payment.counted {
            let step = amount - self.mean;
            self.count += 1;
            self.mean += step / self.count as f64;
            self.squares += step * (amount - self.mean);
            self.largest = self.largest.max(payment.cents);
        }
        found
    }

    fn probing(&mut self, at: i64, cents: u64) -> Option<String> {
        match self.rising.back() {
            // Trying an amount again does not break the pattern.
            Some(&(_, last)) if cents == last => return None,
            Some(&(_, last)) if cents < last => self.rising.clear(),
            _ => {}
        }
        self.rising.retain(|(then, _)| at - then <= PROBE_WINDOW);
        if self.rising.len() == 4 * PROBE_STEPS {
            self.rising.remove(1);
        }
        self.rising.push_back((at, cents));
        let (steps, &(_, first)) = (self.rising.len(), self.rising.front()?);
        // A busy agent's amounts rise five times in a row by chance, but seldom to its largest ever.
        (steps >= PROBE_STEPS && cents / PROBE_GROWTH >= first && cents >= self.largest).then(
            || {
                self.rising.clear();
                format!(
                    "its payments rose in {steps} steps from {} to {} USD within ten minutes",
                    usd(first),
                    usd(cents)
                )
            },
        )
    }
}

fn usd(cents: u64) -> Usd {
    Usd::from_micros(cents.saturating_mul(10_000))
}
