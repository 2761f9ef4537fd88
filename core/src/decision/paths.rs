//! File paths in arguments. They are judged as text: the sidecar cannot see the server's links.

use crate::pattern::{Glob, fold};

const MAX_PATH_BYTES: usize = 4096;

/// The segments of a path without `.`, and without `..` wherever something stands before it.
fn resolve(path: &str) -> Vec<&str> {
    let mut segments = Vec::new();
    for segment in path.split('/').filter(|segment| !matches!(*segment, "" | ".")) {
        match segment {
            ".." if segments.last().is_some_and(|last| *last != "..") || path.starts_with('/') => {
                _ = segments.pop()
            }
            _ => segments.push(segment),
        }
    }
    segments
}

/// Whether a path fits one of the patterns, both as it is spelled and as a lenient server would decode it.
pub(super) fn fits(path: &str, patterns: &[String]) -> bool {
    path.len() <= MAX_PATH_BYTES
        && !path.contains('\0')
        && patterns
            .iter()
            .any(|pattern| matches(path, pattern) && matches(&fold(path), &fold(pattern)))
}

/// Whether a server might take `text` for a path that fits, whether or not it begins at the root.
pub(super) fn might_fit(text: &str, pattern: &str) -> bool {
    let rooted = |path: &str| format!("/{}", fold(path).trim());
    let path =
        text.split_once("://").map_or(text, |(_, rest)| rest.trim_start_matches(|c| c != '/'));
    matches(&rooted(path), &rooted(pattern))
}

fn matches(path: &str, pattern: &str) -> bool {
    let segments = resolve(path);
    if path.starts_with('/') != pattern.starts_with('/') || segments.first() == Some(&"..") {
        return false;
    }
    // How many segments the pattern so far can have taken.
    let mut taken = vec![0];
    for part in resolve(pattern) {
        let glob = part.parse::<Glob>().ok();
        let fits = |at: &usize| {
            glob.as_ref()
                .zip(segments.get(*at))
                .is_some_and(|(glob, segment)| glob.matches(segment))
        };
        taken = match (part, taken.first()) {
            ("**", Some(&least)) => (least..=segments.len()).collect(),
            _ => taken.into_iter().filter(fits).map(|at| at + 1).collect(),
        };
    }
    taken.contains(&segments.len())
}

/// Which of the protected paths `text` names, whole or as a word of a command or a URL.
pub(super) fn names_protected(text: &str, protected: &[String]) -> Option<usize> {
    let protected: Vec<String> = protected.iter().map(|path| fold(path)).collect();
    let protected: Vec<_> = protected
        .iter()
        // Whose home `~` is, and where a relative path starts, only the server knows.
        .map(|path| (resolve(path.strip_prefix('~').unwrap_or(path)), path.starts_with('/')))
        .collect();
    let named_by = |word: &str| {
        let folded = fold(word);
        let segments = resolve(&folded);
        protected.iter().position(|(path, absolute)| match path.as_slice() {
            [] => folded.starts_with(if *absolute { '/' } else { '~' }),
            [top] if *absolute => {
                folded.starts_with(['/', '.']) && segments.iter().find(|s| **s != "..") == Some(top)
            }
            _ => segments.windows(path.len()).any(|window| window == path),
        })
    };
    let separates =
        |c: char| c.is_whitespace() || c.is_control() || "\"'`=;:|&<>(),?#*".contains(c);
    let words = text
        .split(separates)
        .filter(|word| word.contains(['/', '\\', '.', '%']) || !word.is_ascii());
    // Padding can make a word of any length, so each is read, but a long text is no path as a whole.
    words.chain((text.len() <= MAX_PATH_BYTES).then_some(text)).find_map(named_by)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_must_fit_after_it_is_resolved() {
        let patterns = ["/docs/**".to_owned(), "/logs/*/app-*.txt".to_owned()];
        for path in ["/docs", "/docs/a/b.md", "/tmp/../docs/./a", "//docs//a", "/logs/x/app-1.txt"]
        {
            assert!(fits(path, &patterns), "{path}");
        }
        let climbing = ["/docs/../etc", "/docs/%2e%2e/etc", r"/docs/..\etc", "/docs/．．/etc"];
        for path in
            climbing.into_iter().chain(["/docsx", "/Docs/a", "docs/a", "/logs/x/y/app-1.txt", ""])
        {
            assert!(!fits(path, &patterns), "{path}");
        }
        assert!(!fits("../a", &["**".to_owned()]));
    }

    #[test]
    fn a_protected_path_is_found_however_it_is_written() {
        let protected = ["~/.ssh", "/etc/shadow", "/data"].map(String::from);
        for (text, expected) in [
            ("~/.ssh/id_rsa", Some(0)),
            ("/home/ada/x/../.SSH", Some(0)),
            ("ls\ncat $HOME/.ssh/config|wc", Some(0)),
            ("file:///etc/./shadow", Some(1)),
            ("../../etc%2fshadow", Some(1)),
            ("/data/x", Some(2)),
            ("/srv/data/x, the data, /etc/shadows and my.ssh", None),
        ] {
            assert_eq!(names_protected(text, &protected), expected, "{text}");
        }
    }
}
