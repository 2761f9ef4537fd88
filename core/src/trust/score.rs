//! The score: five dimensions of equal weight, a bounded bonus, and dormancy. Times are on the record's own clock.

use serde::{Deserialize, Serialize};

use super::api::{Flagged, Part};
use super::{Anomaly, Attested, DAY};

/// Less than one anomaly costs, so that no volume of calls banks enough to hide one.
const MOST_BONUS: f64 = 4.0;
const LEAST_BONUS: f64 = -100.0;
/// So that a burst of calls does not pay off a penalty either.
const MOST_GAINED_IN_A_DAY: f64 = 5.0;
const FOR_SUCCESS: f64 = 0.5;

/// About how many calls the success rate and the baseline remember.
const LONG_MEMORY: u64 = 1000;
const SHORT_MEMORY: u64 = 100;
const LEAST_FOR_CONSISTENCY: u64 = 20;
const FULL_TENURE_DAYS: u32 = 90;
const FLAGS_REMEMBERED: i64 = 90 * DAY;
const MAX_FLAGS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Score {
    calls: u64,
    /// The share of its latest calls that succeeded.
    success: f32,
    /// The shares of its calls by kind, over the long memory and the short.
    baseline: [f32; 16],
    lately: [f32; 16],
    active_days: u32,
    last_active: i64,
    bonus: f64,
    gained_today: f64,
    flags: Vec<(i64, Flagged)>,
}

/// Moves a mean towards `value`. It is the plain mean until there are `memory` values.
fn follow(mean: &mut f32, value: bool, count: u64, memory: u64) {
    *mean += (f32::from(value) - *mean) / count.min(memory) as f32;
}

impl Score {
    pub(super) fn new(now: i64) -> Self {
        Self { last_active: now, ..Self::default() }
    }

    /// `kind` is any number that is the same for calls that are alike.
    pub(super) fn note_call(&mut self, now: i64, kind: usize, succeeded: bool) {
        if self.calls == 0 || now.div_euclid(DAY) > self.last_active.div_euclid(DAY) {
            self.active_days += 1;
            self.gained_today = 0.0;
        }
        self.last_active = self.last_active.max(now);
        self.calls += 1;
        follow(&mut self.success, succeeded, self.calls, LONG_MEMORY);
        for (shares, memory) in
            [(&mut self.baseline, LONG_MEMORY), (&mut self.lately, SHORT_MEMORY)]
        {
            let own = kind % shares.len();
            for (index, share) in shares.iter_mut().enumerate() {
                follow(share, index == own, self.calls, memory);
            }
        }
    }

    pub(super) fn reward(&mut self) {
        if self.gained_today < MOST_GAINED_IN_A_DAY && self.bonus < MOST_BONUS {
            self.gained_today += FOR_SUCCESS;
            self.bonus += FOR_SUCCESS;
        }
    }

    pub(super) fn penalise(&mut self, points: f64) {
        self.bonus = (self.bonus - points).max(LEAST_BONUS);
    }

    pub(super) fn flag(&mut self, now: i64, flagged: Flagged) {
        self.penalise(flagged.rule.penalty());
        self.flags.push((now, flagged));
        self.flags.drain(..self.flags.len().saturating_sub(MAX_FLAGS));
    }

    /// Those of the last `seconds`, the latest first.
    pub(super) fn flags_within(&self, now: i64, seconds: i64) -> impl Iterator<Item = &Flagged> {
        self.flags.iter().rev().take_while(move |(at, _)| now - at <= seconds).map(|(_, flag)| flag)
    }

    pub(super) fn flags(&self, now: i64) -> impl Iterator<Item = &Flagged> {
        self.flags_within(now, FLAGS_REMEMBERED)
    }

    /// Each from 0 to 100.
    fn dimensions(&self, now: i64, code: Attested) -> [f64; 5] {
        let attestation = match code {
            Attested::Provenance => 100.0,
            Attested::Signature => 50.0,
            Attested::Nothing => 0.0,
        };
        // As if one more call had succeeded and one had failed, so that a first call decides nothing.
        let calls = self.calls.min(LONG_MEMORY) as f64;
        let success = 100.0 * (f64::from(self.success) * calls + 1.0) / (calls + 2.0);
        let overlap: f32 = self.baseline.iter().zip(self.lately).map(|(a, b)| a.min(b)).sum();
        let consistency =
            if self.calls < LEAST_FOR_CONSISTENCY { 50.0 } else { 100.0 * f64::from(overlap) };
        let tenure = 100.0 * f64::from(self.active_days) / f64::from(FULL_TENURE_DAYS);
        let history = 100.0 - self.flags(now).map(|flag| 2.0 * flag.rule.penalty()).sum::<f64>();
        [attestation, success, consistency, tenure, history]
            .map(|value| value.clamp(0.0, 100.0).round())
    }

    fn idle_days(&self, now: i64) -> i64 {
        (now - self.last_active).max(0) / DAY
    }

    fn dormancy(&self, now: i64) -> f64 {
        (-10 * (self.idle_days(now) / 30).min(3)) as f64
    }

    pub(super) fn value(&self, now: i64, code: Attested) -> u8 {
        let raw = self.dimensions(now, code).iter().sum::<f64>() / 5.0;
        (raw + self.bonus + self.dormancy(now)).clamp(0.0, 100.0) as u8
    }

    pub(super) fn parts(&self, now: i64, code: Attested) -> Vec<Part> {
        let attestation = match code {
            Attested::Provenance => "admission verifies its images' provenance",
            Attested::Signature => "admission verifies a signature, but no provenance",
            Attested::Nothing => "admission does not verify its images, or does not enforce that",
        };
        let consistency = match self.calls {
            ..LEAST_FOR_CONSISTENCY => {
                format!("it has no baseline before {LEAST_FOR_CONSISTENCY} calls")
            }
            _ => "how far its latest calls are of the kinds that it usually makes".into(),
        };
        let critical = self.flags(now).filter(|flag| flag.rule == Anomaly::Critical).count();
        let reasons = [
            ("code attestation", attestation.into()),
            (
                "execution success",
                format!(
                    "{:.0}% of its latest {} calls succeeded",
                    100.0 * self.success,
                    self.calls.min(LONG_MEMORY)
                ),
            ),
            ("behavioural consistency", consistency),
            (
                "operational tenure",
                format!(
                    "active on {} of the {FULL_TENURE_DAYS} days that count",
                    self.active_days.min(FULL_TENURE_DAYS)
                ),
            ),
            (
                "anomaly history",
                format!(
                    "{} flagged in 90 days, {critical} of them critical",
                    self.flags(now).count()
                ),
            ),
            (
                "bonus",
                format!(
                    "successes add up to {MOST_BONUS}; limits, anomalies and failed challenges take away"
                ),
            ),
            ("dormancy", format!("idle for {} days", self.idle_days(now))),
        ];
        let points = self
            .dimensions(now, code)
            .map(|value| value / 5.0)
            .into_iter()
            .chain([self.bonus, self.dormancy(now)]);
        let part =
            |((name, why), points): ((&str, String), f64)| Part { name: name.into(), points, why };
        reasons.into_iter().zip(points).map(part).collect()
    }
}
