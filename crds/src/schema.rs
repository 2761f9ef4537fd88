//! Holds a spec to its schema. Unlike serde it finds every fault, and unlike the API server it
//! works offline and suggests the field that was meant.

use parking_lot::Mutex;
use regex::Regex;
use remit_core::source::Problem;
use serde_json::{Map, Value};
use std::collections::{BTreeMap, HashSet};

/// A document with more faults than this is not worth reading to its end.
pub(crate) const MAX_PROBLEMS: usize = 100;

/// Checks `value`, and removes its nulls, which the API server takes as fields left out.
pub(crate) fn check(path: &str, value: &mut Value, schema: &Value, problems: &mut Vec<Problem>) {
    if problems.len() >= MAX_PROBLEMS {
        return;
    }
    if let Some(message) = wrong_type(value, schema).or_else(|| out_of_bounds(value, schema)) {
        return problems.push((path.into(), message));
    }
    match value {
        Value::Object(fields) => check_fields(path, fields, schema, problems),
        Value::Array(items) => {
            let keyed = schema["x-kubernetes-list-type"] == "map";
            let mut names = HashSet::new();
            for (index, item) in items.iter_mut().enumerate() {
                check(&format!("{path}[{index}]"), item, &schema["items"], problems);
                if let Some(name) =
                    item["name"].as_str().filter(|name| keyed && !names.insert(name.to_string()))
                {
                    problems.push((
                        format!("{path}[{index}].name"),
                        format!("{} is already in this list", quoted(name)),
                    ));
                }
            }
        }
        _ => {}
    }
}

fn check_fields(
    path: &str,
    fields: &mut Map<String, Value>,
    schema: &Value,
    problems: &mut Vec<Problem>,
) {
    let Some(known) = schema["properties"].as_object() else {
        fields.retain(|_, value| !value.is_null());
        for (name, value) in fields {
            check(&format!("{path}.{name}"), value, &schema["additionalProperties"], problems);
        }
        return;
    };
    fields.retain(|name, value| !value.is_null() || !known.contains_key(name));
    for (name, value) in fields.iter_mut() {
        match known.get(name) {
            Some(schema) => check(&format!("{path}.{name}"), value, schema, problems),
            None if problems.len() < MAX_PROBLEMS => {
                problems.push((
                    format!("{path}.{}", shortened(name)),
                    unknown_field(name, known.keys()),
                ));
            }
            None => return,
        }
    }
    let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    problems.extend(
        required
            .filter(|name| !fields.contains_key(*name))
            .map(|name| (format!("{path}.{name}"), "is required".into())),
    );
}

pub(crate) fn unknown_field(
    name: &str,
    known: impl Iterator<Item = impl AsRef<str>> + Clone,
) -> String {
    match nearest(name, known.clone()) {
        Some(nearest) => format!("is not a known field; did you mean {nearest}?"),
        None => format!("is not a known field; those here are {}", joined(known)),
    }
}

/// The candidate that `name` is most likely a misspelling of.
pub(crate) fn nearest(
    name: &str,
    candidates: impl Iterator<Item = impl AsRef<str>>,
) -> Option<String> {
    let name = shortened(name).to_lowercase();
    let scored = candidates.map(|candidate| {
        (strsim::jaro_winkler(&name, &candidate.as_ref().to_lowercase()), candidate)
    });
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name.as_ref().to_owned())
}

fn wrong_type(value: &Value, schema: &Value) -> Option<String> {
    let whole = value.is_i64();
    let (fits, expected) = match schema["type"].as_str() {
        _ if schema["x-kubernetes-int-or-string"] == true => {
            (whole || value.is_string(), "a whole number or a string")
        }
        Some("object") => (value.is_object(), "an object"),
        Some("array") => (value.is_array(), "a list"),
        Some("string") => (value.is_string(), "a string"),
        Some("boolean") => (value.is_boolean(), "true or false"),
        Some("integer") => (whole, "a whole number"),
        Some("number") => (value.is_number(), "a number"),
        _ => return None,
    };
    let found = match value {
        _ if fits => return None,
        Value::Object(_) => "an object".into(),
        Value::Array(_) => "a list".into(),
        Value::String(text) => quoted(text),
        Value::Bool(_) if expected == "a string" => {
            format!("{value}; YAML reads yes, no, on and off that way unless they are quoted")
        }
        _ => value.to_string(),
    };
    Some(format!("must be {expected}, not {found}"))
}

fn out_of_bounds(value: &Value, schema: &Value) -> Option<String> {
    let (size, unit, least, most) = match value {
        Value::String(text) => {
            (text.chars().count() as f64, " characters", "minLength", "maxLength")
        }
        Value::Array(items) => (items.len() as f64, " entries", "minItems", "maxItems"),
        Value::Object(fields) => {
            (fields.len() as f64, " entries", "minProperties", "maxProperties")
        }
        _ => (value.as_f64()?, "", "minimum", "maximum"),
    };
    let verb = if unit.is_empty() { "is" } else { "has" };
    if let Some(most) = schema[most].as_f64().filter(|most| size > *most) {
        return Some(format!("{verb} {size}{unit}, and the limit is {most}"));
    }
    if let Some(least) = schema[least].as_f64().filter(|least| size < *least) {
        return Some(format!("{verb} {size}{unit}, and the least is {least}"));
    }
    let text = value.as_str()?;
    if schema["format"] == "date-time" && text.parse::<jiff::Timestamp>().is_err() {
        return Some(format!("must be a time such as 2028-01-05T04:00:00Z, not {}", quoted(text)));
    }
    if let Some(choices) = schema["enum"].as_array().filter(|choices| !choices.contains(value)) {
        return Some(format!(
            "must be one of {}, not {}",
            joined(choices.iter().filter_map(Value::as_str)),
            quoted(text)
        ));
    }
    let pattern = schema["pattern"].as_str().filter(|pattern| !matches(pattern, text))?;
    Some(format!("{} does not match {pattern}", quoted(text)))
}

fn matches(pattern: &str, text: &str) -> bool {
    // Only Remit's own schemas supply patterns, so this stays small.
    static COMPILED: Mutex<BTreeMap<String, Option<Regex>>> = Mutex::new(BTreeMap::new());
    let mut compiled = COMPILED.lock();
    let regex = compiled.entry(pattern.to_owned()).or_insert_with(|| Regex::new(pattern).ok());
    regex.as_ref().is_some_and(|regex| regex.is_match(text))
}

fn joined(names: impl Iterator<Item = impl AsRef<str>>) -> String {
    names.map(|name| name.as_ref().to_owned()).collect::<Vec<_>>().join(", ")
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", shortened(text))
}

/// Text from a manifest, made safe to put in a message.
pub(crate) fn shortened(text: &str) -> String {
    const SHOWN: usize = 80;
    let ellipsis = text.chars().nth(SHOWN).map(|_| '…');
    text.chars().take(SHOWN).flat_map(char::escape_debug).chain(ellipsis).collect()
}
