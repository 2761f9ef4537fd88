//! What a YAML scalar means to kubectl, which reads YAML 1.1: `NO` is false and `010` is eight.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

pub(super) fn resolve(text: String, is_plain: bool, tag: Option<&str>) -> Result<Value, String> {
    match tag.map(|tag| tag.strip_prefix("tag:yaml.org,2002:")) {
        None if is_plain => plain(text),
        Some(Some(tag @ ("null" | "bool" | "int" | "float"))) => match (tag, plain(text)?) {
            ("null", value @ Value::Null)
            | ("bool", value @ Value::Bool(_))
            | ("int" | "float", value @ Value::Number(_)) => Ok(value),
            (_, value) => Err(format!("{value} is not a !!{tag}")),
        },
        Some(Some("binary")) => {
            let bytes = STANDARD.decode(text.split_whitespace().collect::<String>());
            Ok(String::from_utf8_lossy(&bytes.map_err(|_| "!!binary is not base64")?).into())
        }
        _ => Ok(text.into()),
    }
}

fn plain(text: String) -> Result<Value, String> {
    Ok(match text.as_str() {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "y" | "Y" | "yes" | "Yes" | "YES" | "true" | "True" | "TRUE" | "on" | "On" | "ON" => {
            true.into()
        }
        "n" | "N" | "no" | "No" | "NO" | "false" | "False" | "FALSE" | "off" | "Off" | "OFF" => {
            false.into()
        }
        _ if matches!(
            text.trim_start_matches(['+', '-']),
            ".inf" | ".Inf" | ".INF" | ".nan" | ".NaN" | ".NAN"
        ) =>
        {
            return Err(format!("{text} is not a number that Kubernetes can hold"));
        }
        _ => number(&text).unwrap_or_else(|| text.into()),
    })
}

fn number(text: &str) -> Option<Value> {
    if !text.starts_with(|c: char| c.is_ascii_digit() || matches!(c, '+' | '-' | '.')) {
        return None;
    }
    let text = text.replace('_', "");
    integer(&text).map(Into::into).or_else(|| float(text.parse().ok()?))
}

fn integer(text: &str) -> Option<i64> {
    let (sign, magnitude) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    let (radix, digits) = match magnitude.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => (16, digits),
        Some(("0o" | "0O", digits)) => (8, digits),
        Some(("0b" | "0B", digits)) => (2, digits),
        _ if magnitude.starts_with('0') => (8, magnitude),
        _ => (10, magnitude),
    };
    let is_unsigned = !digits.starts_with(['+', '-']);
    i64::from_str_radix(&format!("{sign}{digits}"), radix).ok().filter(|_| is_unsigned)
}

/// On its way to the API server `1.0` becomes `1`, and so fits an integer field.
pub(super) fn float(number: f64) -> Option<Value> {
    const EXACT: f64 = (1_u64 << 53) as f64;
    if number.fract() == 0.0 && number.abs() < EXACT {
        return Some((number as i64).into());
    }
    serde_json::Number::from_f64(number).map(Value::Number)
}
