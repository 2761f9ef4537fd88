//! YAML by way of libyaml, which kubectl's parser is also a port of.

use super::{MAX_DEPTH, Unreadable, outline::Node, scalar};
use libyaml_safer::{Event, EventData, Parser, ScalarStyle};
use serde_json::{Map, Value};
use std::{
    collections::{HashMap, HashSet},
    panic::{self, AssertUnwindSafe},
    sync::Once,
};

/// How much the anchors and aliases of one file may copy, roughly in bytes of memory.
const MAX_COPIED: usize = 256 << 20;
const NODE_WEIGHT: usize = 256;

struct Reader<'a> {
    parser: Parser<&'a [u8]>,
    /// Where the last event ended.
    line: usize,
    anchors: HashMap<String, (Node, usize)>,
    /// The weight of all that was built so far, and the part of it that was copied.
    weight: usize,
    copied: usize,
}

pub(super) fn parse(text: &str) -> Result<Vec<Node>, Unreadable> {
    // kubectl ends the last line too, which shows in a block scalar.
    let text = format!("{}\n", text.strip_suffix('\n').unwrap_or(text));
    let is_forbidden = |c: char| c.is_control() && !matches!(c, '\t' | '\r' | '\u{85}');
    if let Some(line) = text.lines().position(|line| line.contains(is_forbidden)) {
        return Err((line + 1, "YAML may not hold control characters".into()));
    }
    let mut parser = Parser::new();
    parser.set_input(text.as_bytes());
    let mut reader = Reader { parser, line: 1, anchors: HashMap::new(), weight: 0, copied: 0 };
    let mut documents = Vec::new();
    loop {
        match reader.event()?.data {
            EventData::StreamEnd => return Ok(documents),
            EventData::DocumentStart { .. } => {
                reader.anchors.clear();
                let root = reader.event()?;
                documents.push(reader.node(root, 0)?);
            }
            _ => {}
        }
    }
}

/// libyaml-safer panics on a tag that a comma follows, as in `[!!str, a]`.
fn catch_parser_panic<T>(parse: impl FnOnce() -> T) -> Option<T> {
    static SILENCE: Once = Once::new();
    SILENCE.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !info.location().is_some_and(|place| place.file().contains("libyaml-safer")) {
                report(info);
            }
        }));
    });
    panic::catch_unwind(AssertUnwindSafe(parse)).ok()
}

impl Reader<'_> {
    fn event(&mut self) -> Result<Event, Unreadable> {
        let event = catch_parser_panic(|| self.parser.parse());
        let event =
            event.ok_or((self.line, "not valid YAML: a tag has no value after it".into()))?;
        event.inspect(|event| self.line = event.end_mark.line as usize + 1).map_err(|error| {
            let line = error.problem_mark().map_or(0, |mark| mark.line as usize) + 1;
            let context = error.context().zip(error.context_mark());
            let context = context.map(|(what, mark)| format!(", {what} at line {}", mark.line + 1));
            (line, format!("not valid YAML: {}{}", error.problem(), context.unwrap_or_default()))
        })
    }

    fn node(&mut self, event: Event, depth: usize) -> Result<Node, Unreadable> {
        let line = event.start_mark.line as usize + 1;
        let too_deep = || (line, format!("nested more than {MAX_DEPTH} deep"));
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        let weight_before = self.weight;
        self.weight += NODE_WEIGHT;
        let (node, anchor) = match event.data {
            EventData::Scalar { anchor, tag, value, style, .. } => {
                self.weight += value.len();
                let value = scalar::resolve(value, style == ScalarStyle::Plain, tag.as_deref());
                (Node::new(value.map_err(|why| (line, why))?, line), anchor)
            }
            EventData::SequenceStart { anchor, .. } => (self.sequence(line, depth)?, anchor),
            EventData::MappingStart { anchor, .. } => (self.mapping(line, depth)?, anchor),
            EventData::Alias { anchor } => {
                let unknown = || {
                    (
                        line,
                        format!(
                            "no anchor &{anchor} comes before *{anchor}; quote text that begins with *"
                        ),
                    )
                };
                let (node, weight) = self.anchors.get(&anchor).cloned().ok_or_else(unknown)?;
                if depth + node.outline.height > MAX_DEPTH {
                    return Err(too_deep());
                }
                self.weight += weight;
                self.count_copy(weight, line)?;
                (node, None)
            }
            _ => return Err((line, "not valid YAML: a value is missing".into())),
        };
        if let Some(anchor) = anchor {
            let weight = self.weight - weight_before;
            self.count_copy(weight, line)?;
            self.anchors.insert(anchor, (node.clone(), weight));
        }
        Ok(node)
    }

    fn count_copy(&mut self, weight: usize, line: usize) -> Result<(), Unreadable> {
        self.copied += weight;
        if self.copied > MAX_COPIED {
            return Err((line, "anchors and aliases expand to more than a million values".into()));
        }
        Ok(())
    }

    fn sequence(&mut self, line: usize, depth: usize) -> Result<Node, Unreadable> {
        let mut list = Node::new(Value::Array(Vec::new()), line);
        loop {
            match self.event()? {
                Event { data: EventData::SequenceEnd, .. } => return Ok(list),
                event => list.push(self.node(event, depth + 1)?),
            }
        }
    }

    fn mapping(&mut self, line: usize, depth: usize) -> Result<Node, Unreadable> {
        let (mut mapping, mut written) =
            (Node::new(Value::Object(Map::new()), line), HashSet::new());
        loop {
            let event = self.event()?;
            let is_merge = match &event.data {
                EventData::MappingEnd => return Ok(mapping),
                EventData::Scalar { value, style, .. } => {
                    value == "<<" && *style == ScalarStyle::Plain
                }
                _ => false,
            };
            let line = event.start_mark.line as usize + 1;
            let key = match self.node(event, depth + 1)?.value {
                Value::String(key) => key,
                key @ (Value::Bool(_) | Value::Number(_)) => key.to_string(),
                _ => return Err((line, "a key must be text, a number or a boolean".into())),
            };
            let event = self.event()?;
            let mut value = self.node(event, depth + 1)?;
            if is_merge {
                // Unlike the YAML specification, kubectl lets a merge replace what came before it.
                mapping
                    .merge(value)
                    .ok_or((line, "<< takes a mapping or a list of them".into()))?;
            } else {
                value.outline.line = line;
                let is_repeated = !written.insert(key.clone());
                mapping.insert(key, value, is_repeated);
            }
        }
    }
}
