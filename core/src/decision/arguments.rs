//! A call's arguments, and what a rule may ask of them.

use std::{borrow::Cow, cmp::Ordering};

use remit_protocols::json::{Json, Token, Tokens, unescape};
use serde_json::Number;

use super::paths;
use crate::{pattern::fold, policy::ArgumentRule};

/// The most values that one name may stand for, through arrays and look-alike keys.
const MAX_VALUES: usize = 4096;

/// JSON objects of named values: one for a tool call, and the path's, the query's and the body's for HTTP.
#[derive(Clone, Copy, Debug)]
pub struct Arguments<'a>(pub &'a [Json<'a>]);

/// Every value that an upstream might take for one argument.
#[derive(Debug, Default)]
pub(super) struct Found<'a> {
    pub(super) values: Vec<Json<'a>>,
    /// One of them is under the very name, and not only under a look-alike.
    pub(super) as_spelled: bool,
    /// There were more than are kept.
    pub(super) crowded: bool,
    /// Some item of an array on the way lacks it.
    gapped: bool,
}

impl<'a> Arguments<'a> {
    pub const NONE: Arguments<'static> = Arguments(&[]);

    /// Follows a dotted path through objects, and through each item of an array on the way. Null counts as absent.
    pub(super) fn find(self, path: &str) -> Found<'a> {
        let mut found = Found::default();
        self.0.iter().for_each(|part| found.search(*part, path, true));
        found.as_spelled &= !found.gapped;
        found
    }

    /// Whether there is an argument that none of `paths` names or leads through.
    pub(super) fn has_any_but(self, paths: &[&str]) -> bool {
        self.0.iter().any(|part| has_any_but(*part, paths))
    }

    /// Every key and string, at any depth.
    pub(super) fn strings(self) -> impl Iterator<Item = Cow<'a, str>> {
        self.0.iter().flat_map(|part| Tokens::new(part.text())).filter_map(|token| match token {
            Token::Key(text) | Token::String(text) => Some(unescape(text)),
            _ => None,
        })
    }
}

impl<'a> Found<'a> {
    fn search(&mut self, within: Json<'a>, path: &str, as_spelled: bool) {
        for item in within.items() {
            let before = self.values.len();
            self.search(item, path, as_spelled);
            self.gapped |= self.values.len() == before;
        }
        let whole = fold(path);
        let step = path.split_once('.').map(|(first, rest)| (first, fold(first), rest));
        for (key, value) in within.members().filter(|(_, value)| !value.is_null()) {
            let folded = fold(&key);
            if folded == whole && self.values.len() == MAX_VALUES {
                self.crowded = true;
            } else if folded == whole {
                self.as_spelled |= as_spelled && key == path;
                self.values.push(value);
            } else if let Some((first, _, rest)) =
                step.as_ref().filter(|(_, first, _)| *first == folded)
            {
                self.search(value, rest, as_spelled && key == *first);
            }
        }
    }
}

fn has_any_but(value: Json<'_>, paths: &[&str]) -> bool {
    if !value.is_object() {
        return !value.is_array() || value.items().any(|item| has_any_but(item, paths));
    }
    value.members().filter(|(key, _)| !paths.contains(&key.as_ref())).any(|(key, inner)| {
        let deeper: Vec<_> =
            paths.iter().filter_map(|path| path.strip_prefix(&*key)?.strip_prefix('.')).collect();
        deeper.is_empty() || has_any_but(inner, &deeper)
    })
}

impl ArgumentRule {
    /// What is wrong with the values found, as the end of a sentence.
    pub(super) fn check(&self, found: &Found<'_>) -> Result<(), String> {
        if found.crowded {
            return Err(format!("has more than {MAX_VALUES} values"));
        }
        if !found.as_spelled && self.optional != Some(true) {
            return Err("is missing".into());
        }
        found.values.iter().try_for_each(|value| self.check_value(*value))
    }

    fn check_value(&self, value: Json<'_>) -> Result<(), String> {
        let text = value.as_str().unwrap_or_else(|| {
            let mut text = String::new();
            value.write_canonical(&mut |part| text.push_str(part));
            text.into()
        });
        if let Some(most) = self.max_length.filter(|most| text.chars().count() > *most as usize) {
            return Err(format!("is longer than {most} characters"));
        }
        if let Some(pattern) = self.pattern.as_ref().filter(|pattern| !pattern.is_match(&text)) {
            return Err(format!("does not match {pattern}"));
        }
        for (bound, beyond, words) in [
            (&self.minimum, Ordering::Less, "at least"),
            (&self.maximum, Ordering::Greater, "at most"),
        ] {
            if let Some(bound) = bound
                .as_ref()
                .filter(|bound| compare(&text, bound).is_none_or(|order| order == beyond))
            {
                return Err(format!("must be a number of {words} {bound}"));
            }
        }
        if let Some(patterns) = &self.paths {
            let fits =
                |value: Json<'_>| value.as_str().is_some_and(|path| paths::fits(&path, patterns));
            if !(if value.is_array() { value.items().all(fits) } else { fits(value) }) {
                return Err(format!("is outside {}", patterns.join(", ")));
            }
        }
        Ok(())
    }
}

/// Whole numbers are compared exactly. A query string's numbers are text, so text that spells one counts.
fn compare(text: &str, bound: &Number) -> Option<Ordering> {
    if let (Ok(value), Some(bound)) = (text.parse::<i128>(), bound.as_i128()) {
        return Some(value.cmp(&bound));
    }
    text.parse::<f64>().ok().filter(|value| value.is_finite())?.partial_cmp(&bound.as_f64()?)
}
