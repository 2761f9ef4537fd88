//! An amount, read digit by digit. No float is involved, so nothing is rounded down.

use remit_protocols::json::Json;

use super::MICROS_PER_CENT;
use crate::units::Usd;

/// With the largest unit, this many digits still fit the arithmetic.
const MAX_DIGITS: usize = 23;
pub const MOST_AMOUNT: Usd = Usd::dollars(1_000_000_000);

/// `value` times `unit`, rounded up to a micro-dollar. The error ends a sentence about the argument.
///
/// A form has only text, so a string of plain digits counts as a number.
pub(crate) fn dollars(value: Json<'_>, unit: Usd) -> Result<Usd, &'static str> {
    const NO_NUMBER: &str = "is not a number in plain digits";
    const TOO_LARGE: &str = "is more than a billion dollars";
    let text = value.as_text();
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) if value.is_number() => (mantissa, exponent),
        _ => (&*text, "0"),
    };
    let unsigned = mantissa.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, "0"));
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|it| it.is_ascii_digit());
    if !is_digits(whole) || !is_digits(fraction) {
        return Err(NO_NUMBER);
    }
    if unsigned != mantissa {
        return Err("is negative");
    }
    let fraction = fraction.trim_end_matches('0');
    let digits = format!("{whole}{fraction}");
    let digits = digits.trim_start_matches('0');
    // Some payment services take zero to mean the whole of a charge.
    if digits.is_empty() {
        return Err("is zero");
    }
    let out_of_range = "has too many digits";
    let exponent: i16 = exponent.parse().map_err(|_| out_of_range)?;
    let digits: u128 =
        digits.parse().ok().filter(|_| digits.len() <= MAX_DIGITS).ok_or(out_of_range)?;
    let places = i32::try_from(fraction.len()).map_err(|_| out_of_range)? - i32::from(exponent);
    let scaled = digits.checked_mul(unit.micros().into()).ok_or(TOO_LARGE)?;
    let least = u128::from(unit.micros().min(MICROS_PER_CENT));
    let micros = match 10_u128.checked_pow(places.unsigned_abs()) {
        power if places <= 0 => power.and_then(|power| scaled.checked_mul(power)),
        Some(power) if scaled / power >= least => Some(scaled.div_ceil(power)),
        _ => return Err("is so small that it could be taken for zero"),
    };
    let amount = micros.and_then(|micros| micros.try_into().ok()).map(Usd::from_micros);
    amount.filter(|amount| *amount <= MOST_AMOUNT).ok_or(TOO_LARGE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amount_is_exact_or_rounded_up_and_anything_doubtful_is_refused() {
        let (dollar, cent) = (1_000_000, 10_000);
        let no_number = Err("is not a number in plain digits");
        let too_large = Err("is more than a billion dollars");
        let too_small = Err("is so small that it could be taken for zero");
        for (json, unit, expected) in [
            ("2500", cent, Ok(25_000_000)),
            ("19.99", dollar, Ok(19_990_000)),
            (r#""0019.990""#, dollar, Ok(19_990_000)),
            ("1.5E2", dollar, Ok(150_000_000)),
            ("100.00000000000000000001", dollar, Ok(100_000_001)),
            ("0.01", dollar, Ok(10_000)),
            ("1", 1, Ok(1)),
            ("0.0099999999", dollar, too_small),
            ("0.4", cent, too_small),
            ("1e-300", dollar, too_small),
            ("1000000000", dollar, Ok(1_000_000_000_000_000)),
            ("1000000000.01", dollar, too_large),
            ("18446744073709551617", 1, too_large),
            ("1e400", cent, too_large),
            ("1e99999", cent, Err("has too many digits")),
            ("340282366920938463463374607431768211457", 1, Err("has too many digits")),
            ("-5", dollar, Err("is negative")),
            (r#""-0.01""#, dollar, Err("is negative")),
            ("0.00", dollar, Err("is zero")),
            (r#""1e3""#, dollar, no_number),
            (r#""1,000""#, dollar, no_number),
            (r#"" 5""#, dollar, no_number),
            (r#""0x10""#, dollar, no_number),
            (r#""NaN""#, dollar, no_number),
            (r#""٥""#, dollar, no_number),
            (r#""""#, dollar, no_number),
            ("true", dollar, no_number),
            ("[5]", dollar, no_number),
            (r#"{"value":5}"#, dollar, no_number),
        ] {
            let read = dollars(Json::parse(json.as_bytes()).unwrap(), Usd::from_micros(unit));
            assert_eq!(read.map(Usd::micros), expected, "{json}");
        }
    }
}
