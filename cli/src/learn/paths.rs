//! From HTTP requests to patterns. A segment becomes a parameter only on evidence that it varies.

use std::collections::{BTreeMap, BTreeSet};

use remit_core::catalogue::Upstream;
use remit_core::pattern::Grant;

/// How many different words make a parameter: beneath a plural such as `/users`, and elsewhere.
const MANY_MEMBERS: usize = 8;
const MANY_WORDS: usize = 32;
/// Nobody reviews more patterns than this for one upstream, so the busiest subtrees then end in `*`.
const MAX_PATTERNS: usize = 100;
const DEEPEST_SUBTREE: usize = 8;
const CROWDED_SUBTREE: usize = 16;

/// Whether an action is a method and a path.
pub(super) fn is_request(action: &str) -> bool {
    action.split_once(" /").is_some_and(|(method, _)| {
        !method.is_empty() && method.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'-')
    })
}

/// Whether a pattern spells out what looks like an ID.
pub(super) fn has_fixed_id(pattern: &str) -> bool {
    is_request(pattern) && pattern.split('/').skip(2).any(|segment| id_prefix(segment).is_some())
}

struct Path<'a> {
    action: &'a str,
    /// The first is the method.
    segments: Vec<String>,
    /// The segments of the catalogue's pattern for it.
    template: Vec<&'a str>,
}

/// A pattern for each request.
pub(super) fn generalise<'a>(
    upstream: &'a Upstream,
    requests: impl Iterator<Item = &'a str>,
) -> BTreeMap<&'a str, String> {
    let described = upstream.actions.iter().flat_map(|class| &class.patterns);
    let templates: Vec<(&str, Grant)> = described
        .map(|pattern| pattern.as_str())
        .filter(|pattern| pattern.contains('{'))
        .filter_map(|pattern| Some((pattern, pattern.parse().ok()?)))
        .collect();
    let path = |action: &'a str| {
        let template = templates.iter().find(|(_, grant)| grant.matches(action));
        Path {
            action,
            segments: action.split('/').map(String::from).collect(),
            template: template.map(|(text, _)| text.split('/').collect()).unwrap_or_default(),
        }
    };
    let mut paths: Vec<_> = requests.map(path).collect();
    let mut levels: Vec<(Vec<&mut Path<'_>>, usize)> = vec![(paths.iter_mut().collect(), 1)];
    while let Some((mut siblings, depth)) = levels.pop() {
        siblings.retain(|path| depth < path.segments.len());
        merge_siblings(&mut siblings, depth);
        let mut children: BTreeMap<String, Vec<_>> = BTreeMap::new();
        for path in siblings {
            children.entry(path.segment(depth).to_owned()).or_default().push(path);
        }
        levels.extend(children.into_values().map(|group| (group, depth + 1)));
    }
    prune(&mut paths);
    paths.into_iter().map(|path| (path.action, path.segments.join("/"))).collect()
}

/// What a segment could become, and how many different values it takes to show that.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    parameter: String,
    evidence: usize,
    /// Words count together only for one method and length of path. IDs are IDs under any.
    shape: Option<(String, usize)>,
}

impl Path<'_> {
    fn segment(&self, depth: usize) -> &str {
        self.segments.get(depth).map_or("", String::as_str)
    }

    fn candidate(&self, depth: usize) -> Option<Candidate> {
        let segment = self.segment(depth);
        // A parameter runs to the segment's end, and would take `7:delete` along with `7:cancel`.
        if segment.is_empty() || segment.contains(':') {
            return None;
        }
        let described = self.template.get(depth).filter(|part| part.ends_with('}'));
        let known = described.map(|part| (*part).to_owned());
        // The first segment names what an API offers, so a guess there would grant all of it.
        if known.is_none() && depth == 1 {
            return None;
        }
        if let Some(parameter) = known.or_else(|| Some(format!("{}{{id}}", id_prefix(segment)?))) {
            return Some(Candidate { parameter, evidence: 2, shape: None });
        }
        Some(Candidate {
            parameter: "{name}".into(),
            evidence: if self.segment(depth - 1).ends_with('s') {
                MANY_MEMBERS
            } else {
                MANY_WORDS
            },
            shape: Some((self.segment(0).into(), self.segments.len())),
        })
    }
}

fn merge_siblings(siblings: &mut [&mut Path<'_>], depth: usize) {
    let mut values: BTreeMap<Candidate, BTreeSet<String>> = BTreeMap::new();
    for path in siblings.iter() {
        if let Some(candidate) = path.candidate(depth) {
            values.entry(candidate).or_default().insert(path.segment(depth).into());
        }
    }
    let varies = |it: &Candidate| values.get(it).is_some_and(|seen| seen.len() >= it.evidence);
    for path in siblings {
        let parameter = path.candidate(depth).filter(varies).map(|it| it.parameter);
        if let (Some(parameter), Some(segment)) = (parameter, path.segments.get_mut(depth)) {
            *segment = parameter;
        }
    }
}

/// Replaces crowded subtrees with `*`, the deepest first, until few enough patterns are left. Never the root.
fn prune(paths: &mut [Path<'_>]) {
    for depth in (2..=DEEPEST_SUBTREE).rev() {
        let patterns: BTreeSet<&[String]> = paths.iter().map(|path| &*path.segments).collect();
        let mut sizes: BTreeMap<Vec<String>, usize> = BTreeMap::new();
        for pattern in patterns.iter().filter(|pattern| pattern.len() > depth) {
            *sizes.entry(pattern.iter().take(depth).cloned().collect()).or_default() += 1;
        }
        let mut crowded: Vec<_> = sizes.into_iter().map(|(root, size)| (size, root)).collect();
        crowded.retain(|(size, _)| *size > CROWDED_SUBTREE);
        crowded.sort_unstable();
        let (mut left, mut pruned) = (patterns.len(), BTreeSet::new());
        while let Some((size, root)) = crowded.pop().filter(|_| left > MAX_PATTERNS) {
            left -= size - 1;
            pruned.insert(root);
        }
        for Path { segments, .. } in paths.iter_mut().filter(|path| path.segments.len() > depth) {
            if segments.get(..depth).is_some_and(|root| pruned.contains(root)) {
                segments.truncate(depth);
                segments.push("*".into());
            }
        }
    }
}

/// For a segment that looks like an ID, what comes before the part that varies: `cus_`, or nothing.
fn id_prefix(segment: &str) -> Option<&str> {
    let is_word = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_alphabetic());
    let stem = segment.rsplit_once('.').filter(|(_, ending)| is_word(ending));
    let stem = stem.map_or(segment, |(stem, _)| stem);
    if is_id(stem) {
        return Some("");
    }
    let (kind, rest) = stem.split_once(['_', '-'])?;
    stem.get(..=kind.len()).filter(|_| is_word(kind) && is_id(rest))
}

/// A number, a date, a UUID, a hash, or a token whose letters and digits look random.
fn is_id(text: &str) -> bool {
    let all = |test: fn(&u8) -> bool, also: &[u8]| {
        text.bytes().all(|byte| test(&byte) || also.contains(&byte))
    };
    let kinds: Vec<_> =
        text.bytes().map(|byte| (byte.is_ascii_digit(), byte.is_ascii_uppercase())).collect();
    let switches = kinds.chunk_by(PartialEq::eq).count().saturating_sub(1);
    kinds.iter().any(|(is_digit, _)| *is_digit)
        && (all(u8::is_ascii_digit, b"-.")
            || (text.len() >= 7 && all(u8::is_ascii_hexdigit, b"-"))
            || (text.len() >= 10 && switches >= 4 && all(u8::is_ascii_alphanumeric, b"")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use serde_json::json;

    fn upstream() -> Upstream {
        let actions = json!([{"match": ["GET /repos/{owner}/{repo}"]}]);
        let entry = json!({"name": "u", "protocol": "HTTP", "url": "http://u", "actions": actions});
        serde_json::from_value(entry).unwrap()
    }

    fn patterns(requests: &[String]) -> String {
        let upstream = upstream();
        let learned = generalise(&upstream, requests.iter().map(String::as_str));
        Vec::from_iter(learned.into_values().collect::<BTreeSet<_>>()).join(", ")
    }

    #[test]
    fn only_what_varied_becomes_a_parameter() {
        for (requests, expected) in [
            ("GET /issues/1, GET /issues/2", "GET /issues/{id}"),
            ("GET /accounts/42/cards/1, GET /accounts/42/cards/2", "GET /accounts/42/cards/{id}"),
            ("GET /a/1, GET /a/2, POST /a/2/notes", "GET /a/{id}, POST /a/{id}/notes"),
            ("GET /a/1, GET /b/2", "GET /a/1, GET /b/2"),
            ("GET /v1/users, GET /v2/users", "GET /v1/users, GET /v2/users"),
            ("GET /1.1/users, GET /2/users", "GET /1.1/users, GET /2/users"),
            ("POST /1, POST /2", "POST /1, POST /2"),
            ("GET /t/OPS-7, GET /t/OPS-19, GET /t/SEC-1", "GET /t/OPS-{id}, GET /t/SEC-1"),
            ("GET /c/cus_NffrFeUfNV2Hib, GET /c/cus_9s6XKzkNRiz8i3", "GET /c/cus_{id}"),
            ("GET /r/2027-01-05.csv, GET /r/2027-01-06.csv", "GET /r/{id}"),
            ("GET /j/0b1c2d3e-4f50-4a6b-8c7d-9e0f1a2b3c4d, GET /j/ab12cd3", "GET /j/{id}"),
            ("GET /x/oauth2, GET /x/sha256-sums", "GET /x/oauth2, GET /x/sha256-sums"),
            ("POST /j/1:cancel, POST /j/2:cancel", "POST /j/1:cancel, POST /j/2:cancel"),
            ("GET /repos/acme/site, GET /repos/acme/docs", "GET /repos/acme/{repo}"),
            ("GET /, GET /a/, GET /a/1, GET /a/2", "GET /, GET /a/, GET /a/{id}"),
        ] {
            let requests: Vec<_> = requests.split(", ").map(String::from).collect();
            assert_eq!(patterns(&requests), expected);
        }
    }

    #[test]
    fn words_become_a_parameter_only_in_numbers() {
        let named = |prefix: &str, count: u8| {
            (0..count).map(|n| format!("{prefix}/{}", "x".repeat(1 + usize::from(n)))).collect()
        };
        let left = |requests: Vec<String>| patterns(&requests).split(", ").count();
        assert_eq!([7, 8].map(|count| left(named("GET /users", count))), [7, 1]);
        assert_eq!([31, 32].map(|count| left(named("GET /api", count))), [31, 1]);
        assert_eq!(left(named("GET ", 150)), 150);
        let mut mixed: Vec<String> = named("GET /users", 8);
        mixed.push("DELETE /users/x".into());
        assert_eq!(patterns(&mixed), "DELETE /users/x, GET /users/{name}");
    }

    #[test]
    fn a_crowded_subtree_ends_in_a_star_and_spares_the_rest() {
        let word = |n: usize| "x".repeat(n + 1);
        let page =
            |n: usize| format!("GET /wiki/{}/{}/{}", word(n % 6), word(n / 6 % 6), word(n / 36));
        let mut requests: Vec<_> = (0..216).map(page).collect();
        requests.extend(["GET /health", "PUT /wiki/x"].map(String::from));
        let learned = patterns(&requests);
        assert!(
            learned.split(", ").count() <= MAX_PATTERNS && learned.contains("x/*"),
            "{learned}"
        );
        assert!(learned.starts_with("GET /health, ") && learned.ends_with(", PUT /wiki/x"));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]
        #[test]
        fn each_pattern_matches_its_request(requests in prop::collection::vec("(GET|PUT) (/(a|bs|é|x-|x_)?[0-9.]{0,2}){1,4}", 0..300)) {
            let upstream = upstream();
            for (request, pattern) in generalise(&upstream, requests.iter().map(String::as_str)) {
                prop_assert!(pattern.parse::<Grant>().unwrap().matches(request), "{pattern}");
            }
        }
    }
}
