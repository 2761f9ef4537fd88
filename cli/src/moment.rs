//! Times on the command line.

use jiff::Timestamp;
use remit_core::units::Duration;

/// Reads `2027-01-05T10:00:00Z`, a day that begins at midnight UTC, or how long ago, such as `7d`.
pub(crate) fn parse(text: &str) -> Result<Timestamp, &'static str> {
    let day = || format!("{text}T00:00:00Z").parse().ok();
    let ago = || Timestamp::now().checked_sub(text.parse::<Duration>().ok()?.to_std()).ok();
    text.parse()
        .ok()
        .or_else(day)
        .or_else(ago)
        .ok_or("write 2027-01-05T10:00:00Z, 2027-01-05, or an age such as 7d")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_without_a_zone_is_not_guessed_at() {
        assert_eq!(parse("2027-01-05"), parse("2027-01-05T01:00:00+01:00"));
        assert!(parse("2d").unwrap() < parse("47h").unwrap());
        assert!(parse("2027-01-05T10:00:00").is_err() && parse("05/01/2027").is_err());
    }
}
