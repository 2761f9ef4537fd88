//! The lines of a value's fields, kept in a tree of the same shape.

use serde_json::Value;
use std::collections::BTreeMap;

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub(super) value: Value,
    pub(super) outline: Outline,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Outline {
    /// For a field, the line of its key.
    pub(super) line: usize,
    pub(super) height: usize,
    is_repeated: bool,
    fields: BTreeMap<String, Outline>,
    items: Vec<Outline>,
}

impl Node {
    pub(super) fn new(value: Value, line: usize) -> Self {
        Self { value, outline: Outline { line, ..Outline::default() } }
    }

    pub(super) fn push(&mut self, item: Node) {
        if let Value::Array(items) = &mut self.value {
            self.outline.height = self.outline.height.max(item.outline.height + 1);
            self.outline.items.push(item.outline);
            items.push(item.value);
        }
    }

    pub(super) fn insert(&mut self, key: String, Node { value, outline }: Node, is_repeated: bool) {
        if let Value::Object(fields) = &mut self.value {
            self.outline.height = self.outline.height.max(outline.height + 1);
            self.outline.fields.insert(key.clone(), Outline { is_repeated, ..outline });
            fields.insert(key, value);
        }
    }

    /// Does what YAML's `<<` does. `None` if `other` is not a mapping or a list of them.
    pub(super) fn merge(&mut self, Node { value, mut outline }: Node) -> Option<()> {
        match value {
            Value::Object(fields) => {
                for (key, value) in fields {
                    let outline = outline.fields.remove(&key)?;
                    self.insert(key, Node { value, outline }, false);
                }
                Some(())
            }
            // The earlier mapping wins, so it goes in last.
            Value::Array(items) if items.iter().all(Value::is_object) => {
                let mut items = items.into_iter().zip(outline.items).rev();
                items.try_for_each(|(value, outline)| self.merge(Node { value, outline }))
            }
            _ => None,
        }
    }
}

impl Outline {
    pub(super) fn into_items(mut self, field: &str) -> Vec<Outline> {
        self.fields.remove(field).map(|list| list.items).unwrap_or_default()
    }

    pub(super) fn line_of(&self, path: &str) -> usize {
        self.step(path).map_or(self.line, |(child, rest)| child.line_of(rest))
    }

    fn step<'a>(&self, path: &'a str) -> Option<(&Outline, &'a str)> {
        if let Some((key, rest)) = path.strip_prefix('[').and_then(|path| path.split_once(']')) {
            let item = key.parse().ok().and_then(|index: usize| self.items.get(index));
            return Some((item.or(self.fields.get(key.trim_matches('"')))?, rest));
        }
        // A key may itself hold dots, as a label's does, so the longest one that fits is taken.
        let path = path.strip_prefix('.').unwrap_or(path);
        let ends =
            std::iter::once(path.len()).chain(path.rmatch_indices(['.', '[']).map(|(at, _)| at));
        ends.map(|end| path.split_at(end))
            .find_map(|(key, rest)| Some((self.fields.get(key)?, rest)))
    }

    pub(super) fn repeated(&self, path: &str) -> Vec<String> {
        let dot = if path.is_empty() { "" } else { "." };
        let fields = self.fields.iter().map(|(key, child)| (format!("{path}{dot}{key}"), child));
        let items = self.items.iter().enumerate().map(|(i, child)| (format!("{path}[{i}]"), child));
        let beneath = fields.chain(items).flat_map(|(path, child)| child.repeated(&path));
        self.is_repeated.then(|| path.to_owned()).into_iter().chain(beneath).collect()
    }
}
