//! JSON, which YAML covers only nearly: not objects one after another, nor surrogate pairs.

use super::{MAX_DEPTH, outline::Node, scalar};
use serde::de::{Deserializer as _, MapAccess, Visitor};
use serde_json::{Deserializer, Map, Value, value::RawValue};

/// `None` unless all of `text` is JSON objects. Whatever else it is, the YAML reader will say.
pub(super) fn parse(text: &str) -> Option<Vec<Node>> {
    if !text.trim_start().starts_with('{') {
        return None;
    }
    let newlines = text.match_indices('\n').map(|(_, newline)| newline.as_ptr().addr());
    let lines = Lines(newlines.collect());
    Deserializer::from_str(text).into_iter().map(|raw| lines.node(raw.ok()?, 0)).collect()
}

/// The address of each newline. A raw value borrows from the text, so its address gives its line.
struct Lines(Vec<usize>);

impl Lines {
    fn of(&self, raw: &RawValue) -> usize {
        self.0.partition_point(|&newline| newline < raw.get().as_ptr().addr()) + 1
    }

    fn node(&self, raw: &RawValue, depth: usize) -> Option<Node> {
        let (json, line) = (raw.get(), self.of(raw));
        if depth > MAX_DEPTH {
            None
        } else if json.starts_with('{') {
            let mut object = Node::new(Value::Object(Map::new()), line);
            for (key, value) in Deserializer::from_str(json).deserialize_map(Fields).ok()? {
                let mut value = self.node(value, depth + 1)?;
                value.outline.line = self.of(key);
                let key: String = serde_json::from_str(key.get()).ok()?;
                let is_repeated = object.value.get(&key).is_some();
                object.insert(key, value, is_repeated);
            }
            Some(object)
        } else if json.starts_with('[') {
            let mut list = Node::new(Value::Array(Vec::new()), line);
            for item in serde_json::from_str::<Vec<&RawValue>>(json).ok()? {
                list.push(self.node(item, depth + 1)?);
            }
            Some(list)
        } else {
            let value: Value = serde_json::from_str(json).ok()?;
            Some(Node::new(
                if value.is_f64() { scalar::float(value.as_f64()?)? } else { value },
                line,
            ))
        }
    }
}

struct Fields;

impl<'de> Visitor<'de> for Fields {
    type Value = Vec<(&'de RawValue, &'de RawValue)>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
