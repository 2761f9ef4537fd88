use super::{scale, split_number};
use crate::text_type::{ParseError, text_type};
use std::{fmt, str::FromStr};

const SECOND: u64 = 1_000_000_000;
/// Nanoseconds in each unit, largest first.
const UNITS: [(&str, u64); 8] = [
    ("d", 86_400 * SECOND),
    ("h", 3_600 * SECOND),
    ("m", 60 * SECOND),
    ("s", SECOND),
    ("ms", 1_000_000),
    ("us", 1_000),
    ("µs", 1_000),
    ("ns", 1),
];

/// A length of time as Go writes it, plus `d` for 24 hours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Duration(u64);

text_type!(Duration, max = 64);

impl Duration {
    pub const fn from_secs(seconds: u32) -> Self {
        Self(seconds as u64 * SECOND)
    }

    pub const fn to_std(self) -> std::time::Duration {
        std::time::Duration::from_nanos(self.0)
    }
}

impl FromStr for Duration {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if text == "0" {
            return Ok(Self(0));
        }
        nanoseconds(text).map(Self).ok_or_else(|| {
            ParseError::new(
                text,
                "a duration",
                "write one such as 30s, 1h30m or 90d, under 584 years",
            )
        })
    }
}

fn nanoseconds(mut text: &str) -> Option<u64> {
    let mut total = 0u64;
    loop {
        let (number, rest) = split_number(text);
        let (unit, rest) =
            rest.split_at(rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len()));
        let (_, length) = UNITS.iter().find(|(name, _)| *name == unit)?;
        total = total.checked_add(scale(number, *length)?)?;
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0 {
            return f.write_str("0s");
        }
        let mut left = self.0;
        for (name, length) in UNITS {
            if left >= length {
                write!(f, "{}{name}", left / length)?;
                left %= length;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_go_durations_and_days() {
        for (text, shown) in
            [("0", "0s"), ("90d", "90d"), ("1.5h", "1h30m"), ("36h", "1d12h"), ("1m.5s", "1m500ms")]
        {
            assert_eq!(text.parse::<Duration>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn refuses_everything_else() {
        for text in ["", "5", "h", "-1h", "1 h", "1w", "1.2.3s", "1h5", "999999999d"] {
            assert!(text.parse::<Duration>().is_err(), "{text}");
        }
    }
}
