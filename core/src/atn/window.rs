use std::{fmt, str::FromStr};

use jiff::Timestamp;

use crate::{
    mandate::Hours,
    text_type::{ParseError, text_type},
};

const MINUTES_PER_DAY: i64 = 24 * 60;

/// A `time_window`: a mandate's hours, or several with commas, since two that cross midnight may meet twice a day.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Window(Vec<Hours>);

text_type!(Window, max = 1024);

impl Window {
    pub fn contains(&self, moment: Timestamp) -> bool {
        self.0.iter().any(|hours| hours.contains(moment))
    }

    /// When all of them hold in the 24 hours from `now`, written in UTC. `None` if that is never.
    pub(super) fn meet(all: &[&Self], now: Timestamp) -> Option<Self> {
        let first = now.as_second().div_euclid(60);
        let is_open = |minute: i64| {
            let next = first + (minute - first).rem_euclid(MINUTES_PER_DAY);
            Timestamp::from_second(next * 60)
                .is_ok_and(|moment| all.iter().all(|window| window.contains(moment)))
        };
        let mut spans: Vec<(i64, i64)> = Vec::new();
        for minute in (0..MINUTES_PER_DAY).filter(|minute| is_open(*minute)) {
            match spans.last_mut() {
                Some((_, end)) if *end == minute => *end += 1,
                _ => spans.push((minute, minute + 1)),
            }
        }
        if let [(0, morning), .., (_, end @ MINUTES_PER_DAY)] = &mut spans[..] {
            *end = *morning;
            spans.remove(0);
        }
        let time = |minute: i64| format!("{:02}:{:02}", minute / 60, minute % 60);
        let hours = spans.iter().map(|(start, end)| format!("{}-{} UTC", time(*start), time(*end)));
        hours.collect::<Vec<_>>().join(", ").parse().ok()
    }
}

impl From<Hours> for Window {
    fn from(hours: Hours) -> Self {
        Self(vec![hours])
    }
}

impl FromStr for Window {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.split(',').map(|hours| hours.trim().parse()).collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Hours::to_string).collect::<Vec<_>>().join(", "))
    }
}
