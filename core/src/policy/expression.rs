use std::{
    fmt,
    str::FromStr,
    sync::{Arc, OnceLock},
};

use regex::bytes::{Regex, RegexBuilder};

use crate::dlp::Beginnings;
use crate::text_type::{ParseError, text_type};

const MAX_COMPILED_BYTES: usize = 4 << 20;

/// A regular expression that runs in linear time: no look-around and no back-references.
#[derive(Clone, Debug)]
pub struct Expression(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    regex: Regex,
    /// Only streams need this.
    beginnings: OnceLock<Beginnings>,
}

text_type!(Expression, max = 1024);

impl Expression {
    pub fn is_match(&self, text: &str) -> bool {
        self.0.regex.is_match(text.as_bytes())
    }

    pub(crate) fn regex(&self) -> &Regex {
        &self.0.regex
    }

    pub(crate) fn beginnings(&self) -> &Beginnings {
        self.0.beginnings.get_or_init(|| Beginnings::of(self.0.regex.as_str()))
    }
}

impl FromStr for Expression {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let regex =
            RegexBuilder::new(text).size_limit(MAX_COMPILED_BYTES).build().map_err(|error| {
                // The library draws the pattern over several lines, and names the cause in the last.
                let error = error.to_string();
                let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                ParseError::new(text, "a usable regular expression", cause)
            })?;
        Ok(Self(Arc::new(Compiled { regex, beginnings: OnceLock::new() })))
    }
}

impl fmt::Display for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.regex().as_str())
    }
}

impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.regex().as_str() == other.regex().as_str()
    }
}

impl Eq for Expression {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_needs_backtracking_is_refused_by_name() {
        for (text, cause) in
            [("a(?=b)", "look-around"), (r"(a)\1", "backreferences"), ("(", "unclosed group")]
        {
            let error = text.parse::<Expression>().unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains('\n'), "{error}");
        }
    }
}
