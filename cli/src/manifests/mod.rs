//! Reads YAML and JSON as kubectl does, and remembers the line of every field.

use anyhow::anyhow;
use serde::Serialize;
use serde_json::Value;
use std::{fmt, path::PathBuf, sync::Arc};

mod files;
mod json;
mod objects;
mod outline;
mod scalar;
#[cfg(test)]
mod tests;
mod write;
mod yaml;

pub(crate) use files::read_text;
pub(crate) use objects::{DefaultNamespace, snapshot};
use outline::{Node, Outline};
pub(crate) use write::{print, to_yaml};

const MAX_DEPTH: usize = 100;

/// One top-level value of a file, or one item of a `List`.
#[derive(Clone, Debug)]
pub(crate) struct Document {
    pub(crate) value: Value,
    file: Arc<str>,
    outline: Outline,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Place {
    file: Arc<str>,
    line: usize,
}

/// Why a file cannot be read, and at which line.
type Unreadable = (usize, String);

/// Every document in the files, folders and standard input (`-`) that `paths` name.
pub(crate) fn read(paths: &[PathBuf]) -> anyhow::Result<Vec<Document>> {
    let mut documents = Vec::new();
    for file in files::expand(paths)? {
        let (name, text) = read_text(&file)?;
        documents.extend(parse(&name, &text)?);
    }
    Ok(documents)
}

/// The documents in `text`, without the empty ones, and with each `List` opened.
pub(crate) fn parse(file: &str, text: &str) -> anyhow::Result<Vec<Document>> {
    let nodes = json::parse(text)
        .map_or_else(|| yaml::parse(text), Ok)
        .map_err(|(line, why)| anyhow!("{file}:{line}: {why}{}", hint(text, line)))?;
    let (file, mut documents) = (Arc::from(file), Vec::new());
    for node in nodes {
        open(node, &file, &mut documents);
    }
    Ok(documents)
}

/// The parser may notice a slip only on the line after it.
fn hint(text: &str, line: usize) -> &'static str {
    let near =
        |slip: fn(&str) -> bool| text.lines().take(line).skip(line.saturating_sub(2)).any(slip);
    if near(|line| line.trim_start_matches(' ').starts_with('\t')) {
        " (indent with spaces, not tabs)"
    } else if near(|line| line.contains('\u{a0}')) {
        " (replace the no-break space with an ordinary one)"
    } else if near(|line| line.starts_with("```")) {
        " (remove the Markdown fence)"
    } else if near(|line| line.contains("{{")) {
        " (if this is a template, render it first)"
    } else {
        ""
    }
}

fn open(Node { mut value, outline }: Node, file: &Arc<str>, documents: &mut Vec<Document>) {
    let item_kind = value.get("kind").and_then(Value::as_str).and_then(|k| k.strip_suffix("List"));
    let Some(item_kind) = item_kind.filter(|_| value.get("items").is_some()).map(String::from)
    else {
        if !value.is_null() {
            documents.push(Document { value, file: file.clone(), outline });
        }
        return;
    };
    let version = value.get("apiVersion").cloned().unwrap_or_default();
    let Some(Value::Array(items)) = value.get_mut("items").map(Value::take) else { return };
    for (mut item, outline) in items.into_iter().zip(outline.into_items("items")) {
        // The API server leaves the kind off the items of a list such as PodList.
        if let Some(fields) = item.as_object_mut().filter(|_| !item_kind.is_empty()) {
            fields.entry("kind").or_insert(item_kind.as_str().into());
            fields.entry("apiVersion").or_insert(version.clone());
        }
        open(Node { value: item, outline }, file, documents);
    }
}

impl Document {
    pub(crate) fn api_version(&self) -> &str {
        self.text("/apiVersion")
    }

    pub(crate) fn kind(&self) -> &str {
        self.text("/kind")
    }

    pub(crate) fn name(&self) -> &str {
        self.text("/metadata/name")
    }

    /// The text at a JSON pointer, or none.
    pub(crate) fn text(&self, pointer: &str) -> &str {
        self.value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
    }

    /// Where a field such as `spec.allow[0].actions` is written, or else its nearest parent.
    pub(crate) fn place(&self, field: &str) -> Place {
        Place { file: self.file.clone(), line: self.outline.line_of(field) }
    }

    /// The fields that are written twice. As with kubectl, only the last of each was kept.
    pub(crate) fn repeated_fields(&self) -> Vec<String> {
        self.outline.repeated("")
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}
