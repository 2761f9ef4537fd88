//! Levels: promotion is slow and cools, and demotion is instant. Times are on the record's own clock.

use serde::{Deserialize, Serialize};

use super::{DAY, HOUR};
use crate::clearance::Clearance::{self, L0, L1, L2, L3, L4};

const COOLING: i64 = DAY;

/// The level that a score is enough for.
pub(super) fn level_of(score: u8) -> Clearance {
    Clearance::ALL.get(usize::from(score / 20)).copied().unwrap_or(L4)
}

/// An agent's stay at one level.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Rung {
    pub(super) level: Clearance,
    /// When it arrived, or when an anomaly made it start again.
    since: i64,
    pub(super) successes: u64,
    pub(super) attested: bool,
    /// Until then it has the limits of the level below.
    pub(super) cooling_until: Option<i64>,
}

/// Something that a promotion waits for.
pub(super) enum Need {
    Clearance(Clearance),
    Score(u8),
    Time(i64),
    Successes(u64),
    Attestation,
    Review,
}

impl Rung {
    pub(super) fn new(level: Clearance, now: i64) -> Self {
        Self { level, since: now, successes: 0, attested: false, cooling_until: None }
    }

    pub(super) fn in_force(&self) -> Clearance {
        let steps_down = usize::from(self.cooling_until.is_some());
        Clearance::ALL.get((self.level as usize).saturating_sub(steps_down)).copied().unwrap_or(L0)
    }

    /// The next level, with the days and the successful actions that it takes.
    fn next(&self) -> Option<(Clearance, i64, u64)> {
        match self.level {
            L0 => Some((L1, 1, 5)),
            L1 => Some((L2, 7, 20)),
            L2 => Some((L3, 30, 100)),
            L3 => Some((L4, 90, 500)),
            L4 => None,
        }
    }

    /// `None` at the top.
    pub(super) fn needs(&self, now: i64, score: u8, clearance: Clearance) -> Option<Vec<Need>> {
        let (next, days, successes) = self.next()?;
        let wait = self.since + days * DAY - now;
        let needs = [
            (clearance < next).then_some(Need::Clearance(next)),
            (level_of(score) < next).then_some(Need::Score(20 * next as u8)),
            (wait > 0).then_some(Need::Time(wait)),
            successes.checked_sub(self.successes).filter(|more| *more > 0).map(Need::Successes),
            (next == L4 && !self.attested).then_some(Need::Attestation),
        ];
        Some(needs.into_iter().flatten().collect())
    }

    pub(super) fn promote(&mut self, now: i64) {
        if let Some((next, ..)) = self.next() {
            *self = Self { cooling_until: Some(now + COOLING), ..Self::new(next, now) };
        }
    }

    /// L3 is reached by a stay without a critical anomaly, and L4 by one without any.
    pub(super) fn note_anomaly(&mut self, now: i64, is_critical: bool) {
        if self.level == L3 || (self.level == L2 && is_critical) {
            *self = Self { cooling_until: self.cooling_until, ..Self::new(self.level, now) };
        }
    }
}

impl std::fmt::Display for Need {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Clearance(level) => write!(f, "a clearance of {level}"),
            Self::Score(score) => write!(f, "a score of {score}"),
            Self::Time(wait) if wait > 2 * DAY => write!(f, "{} more days", (wait + DAY - 1) / DAY),
            Self::Time(wait) => write!(f, "{} h more", (wait + HOUR - 1) / HOUR),
            Self::Successes(1) => f.write_str("1 more successful call"),
            Self::Successes(more) => write!(f, "{more} more successful calls"),
            Self::Attestation => f.write_str("its principal's word (remit trust attest)"),
            Self::Review => f.write_str("its principal's review (remit trust reinstate)"),
        }
    }
}
