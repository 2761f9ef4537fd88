//! Where a limit came from, so that every refusal can name the object and field to change.

use serde::{Deserialize, Serialize};
use std::fmt;

/// An object that sets limits, such as `AgentNamespace/acme` or `Clearance/L2`.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(transparent)]
pub struct Source(String);

impl Source {
    pub fn new(kind: &str, name: &str) -> Self {
        Self(format!("{kind}/{name}"))
    }

    /// A field of this object.
    pub fn at(&self, field: impl Into<String>) -> Rule {
        Rule { object: self.clone(), field: field.into() }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// An object and one of its fields, shown as `AgentPolicy/careful spec.tools.rules[0]`.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub object: Source,
    pub field: String,
}

impl Rule {
    /// A field beneath this one.
    pub fn join(&self, field: impl fmt::Display) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        self.object.at(format!("{}{dot}{field}", self.field))
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let space = if self.field.is_empty() { "" } else { " " };
        write!(f, "{}{space}{}", self.object, self.field)
    }
}

/// A value and the rule that set it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sourced<T> {
    pub value: T,
    pub rule: Rule,
}

impl<T> Sourced<T> {
    pub fn new(value: T, rule: Rule) -> Self {
        Self { value, rule }
    }
}

/// A field's path within the value that reports it, and what is wrong there.
pub type Problem = (String, String);

/// Puts `prefix` before the path of each problem.
pub fn beneath(prefix: impl fmt::Display, problems: Vec<Problem>) -> impl Iterator<Item = Problem> {
    problems.into_iter().map(move |(field, message)| {
        let dot = if field.is_empty() || field.starts_with('[') { "" } else { "." };
        (format!("{prefix}{dot}{field}"), message)
    })
}
