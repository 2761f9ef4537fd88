//! A manifest with a comment beside some of its values, and its fields in the order people write them.

use std::collections::HashMap;
use std::fmt;

use remit_core::pattern::visible;
use serde_json::{Value, json};

use crate::manifests::to_yaml;

/// Other fields follow these, by name.
const ORDER: &str = "apiVersion kind metadata name namespace description parent principal mode clearance \
    workload upstream protocol url allow deny actions resources effects data callsPerMinute";
/// One long line should not push its neighbours' comments off the screen.
const MAX_COLUMN: usize = 56;

pub(super) struct Manifest {
    pub(super) value: Value,
    /// By JSON pointer.
    pub(super) comments: HashMap<String, String>,
}

type Line<'a> = (String, Option<&'a String>);

impl Manifest {
    /// Writes a value, and the objects on the way to it. `None` removes it, and what that leaves empty.
    pub(super) fn set(&mut self, pointer: &str, value: Option<Value>) {
        fn write(at: &mut Value, path: &[&str], value: Option<Value>) {
            let (Some(fields), [name, rest @ ..]) = (at.as_object_mut(), path) else { return };
            let next = match rest {
                [] => value,
                _ => {
                    let mut inner = fields.remove(*name).unwrap_or(json!({}));
                    write(&mut inner, rest, value);
                    Some(inner).filter(|inner| *inner != json!({}))
                }
            };
            fields.remove(*name);
            fields.extend(next.map(|next| ((*name).to_owned(), next)));
        }
        write(&mut self.value, &pointer.split('/').skip(1).collect::<Vec<_>>(), value);
    }

    fn lines(&self, value: &Value, pointer: &str) -> Vec<Line<'_>> {
        let indented = |first: &str, lines: Vec<_>| {
            let mark = |(index, (text, comment)): (usize, (String, _))| {
                (format!("{}{text}", if index == 0 { first } else { "  " }), comment)
            };
            lines.into_iter().enumerate().map(mark).collect::<Vec<_>>()
        };
        match value {
            Value::Array(items) if is_block(value) => (0..)
                .zip(items)
                .flat_map(|(index, item)| {
                    indented("- ", self.lines(item, &format!("{pointer}/{index}")))
                })
                .collect(),
            Value::Object(fields) if is_block(value) => {
                let mut fields = Vec::from_iter(fields);
                let rank = |name: &str| ORDER.split_whitespace().position(|known| known == name);
                fields.sort_by_key(|(name, _)| rank(name).unwrap_or(usize::MAX));
                let field = |(name, value): (&String, &Value)| {
                    let (pointer, name) = (format!("{pointer}/{name}"), scalar(&json!(name)));
                    let comment = self.comments.get(&pointer);
                    match is_block(value) {
                        true => [
                            vec![(format!("{name}:"), comment)],
                            indented("  ", self.lines(value, &pointer)),
                        ]
                        .concat(),
                        false => vec![(format!("{name}: {}", scalar(value)), comment)],
                    }
                };
                fields.into_iter().flat_map(field).collect()
            }
            _ => vec![(scalar(value), self.comments.get(pointer))],
        }
    }
}

fn is_block(value: &Value) -> bool {
    value.as_object().is_some_and(|fields| !fields.is_empty()) || value.get(0).is_some()
}

/// A reviewer must see every character of what they grant.
fn scalar(value: &Value) -> String {
    let text = to_yaml(value);
    let spelled = |c: char| match visible(c.encode_utf8(&mut [0; 4])) {
        shown if shown.starts_with("\\u") => format!("\\U{:08x}", u32::from(c)),
        shown => shown,
    };
    text.trim_end_matches('\n').chars().map(spelled).collect()
}

/// Text that stays on its line, and that YAML allows in a comment.
pub(super) fn comment(text: &str) -> String {
    visible(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = self.lines(&self.value, "");
        let widths =
            lines.iter().filter(|line| line.1.is_some()).map(|line| line.0.chars().count());
        let column = widths.filter(|width| *width <= MAX_COLUMN).max().unwrap_or_default();
        lines.iter().try_for_each(|(text, said)| match said {
            Some(said) => writeln!(f, "{text:column$}  # {}", comment(said)),
            None => writeln!(f, "{text}"),
        })
    }
}
