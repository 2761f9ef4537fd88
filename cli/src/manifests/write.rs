//! Writes YAML that kubectl reads back the same. A YAML 1.2 library would leave `no` unquoted.

use super::scalar;
use crate::outcome::{Output, print_json, print_line};
use serde_json::{Value, json};

/// Prints manifests as YAML documents, or as a JSON `List`.
pub(crate) fn print(objects: &[Value], output: Output) -> std::io::Result<()> {
    if output.is_json() {
        return print_json(&json!({"apiVersion": "v1", "kind": "List", "items": objects}));
    }
    print_line(objects.iter().map(to_yaml).collect::<Vec<_>>().join("---\n").trim_end())
}

pub(crate) fn to_yaml(value: &Value) -> String {
    lines(value).into_iter().map(|line| line + "\n").collect()
}

fn lines(value: &Value) -> Vec<String> {
    match value {
        Value::Object(fields) if !fields.is_empty() => {
            fields.iter().flat_map(|(key, value)| field(key, value)).collect()
        }
        Value::Array(items) if !items.is_empty() => {
            let marked =
                |(i, line): (usize, String)| format!("{} {line}", if i == 0 { '-' } else { ' ' });
            items.iter().flat_map(|item| lines(item).into_iter().enumerate().map(marked)).collect()
        }
        Value::String(text) => vec![text_scalar(text)],
        other => vec![other.to_string()],
    }
}

fn field(key: &str, value: &Value) -> Vec<String> {
    let is_block =
        value.as_object().is_some_and(|fields| !fields.is_empty()) || value.get(0).is_some();
    let (key, lines) = (text_scalar(key), lines(value));
    if !is_block {
        return vec![format!("{key}: {}", lines.concat())];
    }
    std::iter::once(format!("{key}:")).chain(lines.iter().map(|line| format!("  {line}"))).collect()
}

fn text_scalar(text: &str) -> String {
    let is_word = text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
    if is_word && scalar::resolve(text.into(), true, None).is_ok_and(|value| value.is_string()) {
        return text.into();
    }
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => {
            format!("\\u{:04x}", c as u32)
        }
        c if c.is_control() => format!("\\u{:04x}", c as u32),
        c => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
