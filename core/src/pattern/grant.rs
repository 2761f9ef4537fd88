use super::{MAX_PATTERN_BYTES, split_parameter};
use crate::text_type::{ParseError, text_type};
use std::{cmp::Ordering, fmt, str::FromStr};

/// Actions of these kinds are granted only by a pattern that spells the prefix.
const RESERVED_PREFIXES: [&str; 2] = ["method:", "hosted:"];

/// A pattern that grants: a literal, with `{name}` for the rest of a path segment and one `*` at
/// the end. That is narrow enough for subset and intersection to be exact.
#[derive(Clone, Debug)]
pub struct Grant {
    text: String,
    segments: Vec<Segment>,
}

text_type!(Grant, max = MAX_PATTERN_BYTES);

/// What stands between two slashes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Segment {
    prefix: String,
    tail: Tail,
}

/// What may follow a segment's prefix, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Tail {
    Nothing,
    RestOfSegment,
    Anything,
}

impl Segment {
    fn covers(&self, prefix: &str, tail: Tail) -> bool {
        match self.tail {
            Tail::Nothing => tail == Tail::Nothing && prefix == self.prefix,
            Tail::RestOfSegment if tail == Tail::Nothing && prefix.is_empty() => false,
            _ => tail <= self.tail && prefix.starts_with(&self.prefix),
        }
    }

    fn intersect(&self, other: &Self) -> Option<Self> {
        let longer = if self.prefix.len() >= other.prefix.len() { self } else { other };
        let tail = self.tail.min(other.tail);
        (self.covers(&longer.prefix, tail) && other.covers(&longer.prefix, tail))
            .then(|| Self { prefix: longer.prefix.clone(), tail })
    }
}

fn reserved_prefix(text: &str) -> Option<&'static str> {
    RESERVED_PREFIXES.into_iter().find(|prefix| text.starts_with(prefix))
}

impl Grant {
    /// The pattern `*`.
    pub fn everything() -> Self {
        Self {
            text: "*".into(),
            segments: vec![Segment { prefix: String::new(), tail: Tail::Anything }],
        }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether `value` matches as it is spelled.
    pub fn matches(&self, value: &str) -> bool {
        reserved_prefix(value) == reserved_prefix(&self.text)
            && self.covers_segments(value.split('/').map(|segment| (segment, Tail::Nothing)))
    }

    /// Whether this matches everything that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        reserved_prefix(&other.text) == reserved_prefix(&self.text)
            && self.covers_segments(
                other.segments.iter().map(|segment| (segment.prefix.as_str(), segment.tail)),
            )
    }

    fn covers_segments<'a>(&self, mut theirs: impl Iterator<Item = (&'a str, Tail)>) -> bool {
        self.segments
            .iter()
            .all(|ours| theirs.next().is_some_and(|(prefix, tail)| ours.covers(prefix, tail)))
            && (self.is_open() || theirs.next().is_none())
    }

    fn is_open(&self) -> bool {
        self.segments.last().is_some_and(|segment| segment.tail == Tail::Anything)
    }

    /// The pattern that matches what both do, unless that is nothing.
    pub fn intersect(&self, other: &Self) -> Option<Self> {
        if other.covers(self) {
            return Some(self.clone());
        }
        if self.covers(other) {
            return Some(other.clone());
        }
        let (short, long) =
            if self.segments.len() <= other.segments.len() { (self, other) } else { (other, self) };
        if reserved_prefix(&self.text) != reserved_prefix(&other.text)
            || (short.segments.len() < long.segments.len() && !short.is_open())
        {
            return None;
        }
        let shared =
            short.segments.iter().zip(&long.segments).map(|(ours, theirs)| ours.intersect(theirs));
        let rest = long.segments.iter().skip(short.segments.len()).cloned().map(Some);
        let segments: Vec<Segment> = shared.chain(rest).collect::<Option<_>>()?;
        let spelled = segments.iter().map(|Segment { prefix, tail }| match tail {
            Tail::Nothing => prefix.clone(),
            Tail::RestOfSegment => format!("{prefix}{{name}}"),
            Tail::Anything => format!("{prefix}*"),
        });
        Some(Self { text: spelled.collect::<Vec<_>>().join("/"), segments })
    }
}

impl FromStr for Grant {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let error = |hint| Err(ParseError::new(text, "a pattern that grants", hint));
        if text.is_empty() {
            return error("write * to match everything");
        }
        if text.strip_suffix('*').unwrap_or(text).contains('*') {
            return error("* may stand only at the end; to leave things out, use deny");
        }
        let mut segments = Vec::new();
        for (index, segment) in text.split('/').enumerate() {
            let (prefix, tail) = match (segment.strip_suffix('*'), split_parameter(segment)) {
                (Some(prefix), _) => (prefix, Tail::Anything),
                (None, Some((prefix, _))) if index > 0 => (prefix, Tail::RestOfSegment),
                _ => (segment, Tail::Nothing),
            };
            if prefix.contains(['{', '}']) {
                return error("{name} may stand only at the end of a path segment");
            }
            segments.push(Segment { prefix: prefix.to_owned(), tail });
        }
        Ok(Self { text: text.to_owned(), segments })
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

// Two patterns that differ only in what they call a parameter are the same pattern.
impl Ord for Grant {
    fn cmp(&self, other: &Self) -> Ordering {
        self.segments.cmp(&other.segments)
    }
}

impl PartialOrd for Grant {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Grant {
    fn eq(&self, other: &Self) -> bool {
        self.segments == other.segments
    }
}

impl Eq for Grant {}

#[cfg(test)]
mod tests {
    use super::*;

    fn grant(text: &str) -> Grant {
        text.parse().unwrap()
    }

    #[test]
    fn matches_only_as_spelled() {
        let cases = [
            ("search", "search", true),
            ("search", "Search", false),
            ("search", "search/x", false),
            ("get_*", "get_a/b", true),
            ("GET /a/{id}", "GET /a/7", true),
            ("GET /a/{id}", "GET /a/", false),
            ("GET /a/{id}", "GET /a/7/b", false),
            ("GET /a/{id}/*", "GET /a/7/b/c", true),
            ("GET /a/{id}/*", "GET /a/7", false),
            ("*", "method:resources/read", false),
            ("host*", "hosted:mcp", false),
            ("method:*", "method:resources/read", true),
        ];
        for (pattern, value, expected) in cases {
            assert_eq!(grant(pattern).matches(value), expected, "{pattern} on {value}");
        }
    }

    #[test]
    fn intersects() {
        let cases = [
            ("get_*", "get_file", Some("get_file")),
            ("get_*", "list_*", None),
            ("GET /{a}/x", "GET /y/{b}", Some("GET /y/x")),
            ("GET /{a}/x", "GET /v*", Some("GET /v{name}/x")),
            ("*", "hosted:*", None),
        ];
        for (left, right, expected) in cases {
            assert_eq!(
                grant(left).intersect(&grant(right)).as_ref().map(Grant::as_str),
                expected,
                "{left} and {right}"
            );
        }
    }

    #[test]
    fn refuses_wildcards_that_would_make_subsets_inexact() {
        for text in ["", "*delete*", "a**", "{id}", "GET /{id}x", "GET /{id}*", "GET /{}"] {
            assert!(text.parse::<Grant>().is_err(), "{text}");
        }
    }
}
