use super::{scale, split_number};
use crate::text_type::ParseError;
use serde::{Deserialize, Serialize, de::Error};
use std::{fmt, str::FromStr};

/// Bytes in each unit, largest first.
const UNITS: [(&str, u64); 11] = [
    ("Pi", 1 << 50),
    ("P", 1_000_000_000_000_000),
    ("Ti", 1 << 40),
    ("T", 1_000_000_000_000),
    ("Gi", 1 << 30),
    ("G", 1_000_000_000),
    ("Mi", 1 << 20),
    ("M", 1_000_000),
    ("Ki", 1 << 10),
    ("k", 1_000),
    ("", 1),
];

/// A number of bytes, written as a Kubernetes quantity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Size(u64);

impl Size {
    pub const fn from_bytes(bytes: u64) -> Self {
        Self(bytes)
    }

    pub const fn bytes(self) -> u64 {
        self.0
    }
}

impl FromStr for Size {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (number, suffix) = split_number(text);
        let named = UNITS.iter().find(|(name, _)| *name == suffix).map(|(_, bytes)| *bytes);
        let unit =
            named.or_else(|| 10u64.checked_pow(suffix.strip_prefix(['e', 'E'])?.parse().ok()?));
        unit.and_then(|unit| scale(number, unit)).map(Self).ok_or_else(|| {
            ParseError::new(text, "a size", "write bytes, or a quantity such as 512Ki, 8Mi or 1G")
        })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exact =
            UNITS.into_iter().find(|(_, bytes)| self.0 >= *bytes && self.0.is_multiple_of(*bytes));
        let (name, bytes) = exact.unwrap_or(("", 1));
        write!(f, "{}{name}", self.0 / bytes)
    }
}

impl Serialize for Size {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(D::Error::custom)
    }
}

impl schemars::JsonSchema for Size {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"x-kubernetes-int-or-string": true})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_quantities() {
        let cases = [
            ("\"8Mi\"", "8Mi"),
            ("1024", "1Ki"),
            ("\"1.5Gi\"", "1536Mi"),
            ("\"2e6\"", "2M"),
            ("0", "0"),
            ("7", "7"),
        ];
        for (json, shown) in cases {
            assert_eq!(serde_json::from_str::<Size>(json).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn refuses_everything_else() {
        for json in ["\"\"", "\"8MB\"", "\"100m\"", "-1", "\"Mi\"", "\"99999999Pi\"", "true"] {
            assert!(serde_json::from_str::<Size>(json).is_err(), "{json}");
        }
    }
}
