use serde::{Deserialize, Serialize};
use std::fmt;

const MICROS_PER_DOLLAR: u64 = 1_000_000;
/// Every micro-dollar up to here survives a trip through a JSON float.
const MAX_DOLLARS: u32 = 1_000_000_000;

/// An amount of money, written as a number of dollars and held as whole micro-dollars.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "f64")]
pub struct Usd(u64);

impl Usd {
    pub const fn dollars(dollars: u32) -> Self {
        Self(dollars as u64 * MICROS_PER_DOLLAR)
    }

    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub const fn micros(self) -> u64 {
        self.0
    }

    fn as_f64(self) -> f64 {
        self.0 as f64 / MICROS_PER_DOLLAR as f64
    }
}

impl TryFrom<f64> for Usd {
    type Error = String;

    fn try_from(dollars: f64) -> Result<Self, String> {
        if !(0.0..=f64::from(MAX_DOLLARS)).contains(&dollars) {
            return Err(format!("{dollars} is not between 0 and {MAX_DOLLARS} dollars"));
        }
        let amount = Self((dollars * MICROS_PER_DOLLAR as f64).round() as u64);
        if amount.as_f64() != dollars {
            return Err(format!("{dollars} has more than six decimal places"));
        }
        Ok(amount)
    }
}

impl Serialize for Usd {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.is_multiple_of(MICROS_PER_DOLLAR) {
            serializer.serialize_u64(self.0 / MICROS_PER_DOLLAR)
        } else {
            serializer.serialize_f64(self.as_f64())
        }
    }
}

impl fmt::Display for Usd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_f64().fmt(f)
    }
}

impl schemars::JsonSchema for Usd {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Usd".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"type": "number", "minimum": 0, "maximum": MAX_DOLLARS})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_dollars_exactly() {
        for (json, micros) in [
            ("0", 0),
            ("2.5", 2_500_000),
            ("0.07", 70_000),
            ("999999999.999999", 999_999_999_999_999),
        ] {
            let amount: Usd = serde_json::from_str(json).unwrap();
            assert_eq!(
                (amount, serde_json::to_string(&amount).unwrap().as_str()),
                (Usd(micros), json)
            );
        }
    }

    #[test]
    fn refuses_what_it_cannot_hold() {
        for json in ["-1", "1e10", "0.0000001", "\"5\""] {
            assert!(serde_json::from_str::<Usd>(json).is_err(), "{json}");
        }
    }
}
