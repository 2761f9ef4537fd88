use crate::text_type::{ParseError, text_type};
use jiff::{
    Timestamp,
    tz::{TimeZone, TimeZoneDatabase},
};
use std::{fmt, str::FromStr};

const MINUTES_PER_DAY: i16 = 24 * 60;

/// A daily window such as `22:00-06:00 Europe/Berlin`. It holds its start but not its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hours {
    text: String,
    start: i16,
    end: i16,
    zone: TimeZone,
}

text_type!(Hours, max = 96);

impl Hours {
    pub fn contains(&self, moment: Timestamp) -> bool {
        let time = self.zone.to_datetime(moment).time();
        let minute = i16::from(time.hour()) * 60 + i16::from(time.minute());
        if self.start < self.end {
            (self.start..self.end).contains(&minute)
        } else {
            !(self.end..self.start).contains(&minute)
        }
    }
}

fn minute_of_day(text: &str) -> Option<i16> {
    let two_digits = |text: &str| {
        text.parse::<i16>().ok().filter(|_| text.len() == 2 && !text.starts_with(['+', '-']))
    };
    let (hour, minute) = text.split_once(':')?;
    let (hour, minute) = (two_digits(hour)?, two_digits(minute)?);
    Some(hour * 60 + minute).filter(|total| minute < 60 && *total <= MINUTES_PER_DAY)
}

impl FromStr for Hours {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let error = |hint| ParseError::new(text, "a window of hours", hint);
        let parts = text.split_once(' ').and_then(|(window, zone)| {
            let (start, end) = window.split_once('-')?;
            Some((
                minute_of_day(start).filter(|start| *start < MINUTES_PER_DAY)?,
                minute_of_day(end)?,
                zone,
            ))
        });
        let (start, end, zone) =
            parts.ok_or_else(|| error("write one such as \"06:00-22:00 UTC\""))?;
        if start == end {
            return Err(error("it starts when it ends; leave it out to allow every hour"));
        }
        // The built-in database gives the same answer on a laptop, in the webhook and in the sidecar.
        let zone = TimeZoneDatabase::bundled().get(zone).ok().filter(|zone| !zone.is_unknown());
        let zone = zone
            .ok_or_else(|| error("its zone must be UTC or an IANA name such as Europe/Berlin"))?;
        Ok(Self { text: text.to_owned(), start, end, zone })
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_zones_and_crosses_midnight() {
        let cases = [
            ("06:00-22:00 UTC", "2027-01-01T06:00:00Z", true),
            ("06:00-22:00 UTC", "2027-01-01T22:00:00Z", false),
            ("22:00-06:00 UTC", "2027-01-01T23:30:00Z", true),
            ("22:00-06:00 UTC", "2027-01-01T12:00:00Z", false),
            ("00:00-24:00 UTC", "2027-01-01T23:59:59Z", true),
            ("09:00-17:00 Europe/Berlin", "2027-01-01T07:30:00Z", false),
            ("09:00-17:00 Europe/Berlin", "2027-07-01T07:30:00Z", true),
        ];
        for (hours, moment, inside) in cases {
            assert_eq!(
                hours.parse::<Hours>().unwrap().contains(moment.parse().unwrap()),
                inside,
                "{hours} at {moment}"
            );
        }
    }

    #[test]
    fn refuses_unclear_windows() {
        for text in [
            "06:00-22:00",
            "6:00-22:00 UTC",
            "06:00-06:00 UTC",
            "06:60-22:00 UTC",
            "06:00-22:00 Mars/Base",
        ] {
            assert!(text.parse::<Hours>().is_err(), "{text}");
        }
    }
}
