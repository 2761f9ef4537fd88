use std::{borrow::Cow, ops::Range};

/// One piece of JSON, as it was written. Keys and strings keep their quotes and escapes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Open(&'a str),
    Close(&'a str),
    Key(&'a str),
    String(&'a str),
    /// A number, `true`, `false` or `null`.
    Scalar(&'a str),
}

/// The pieces of text that is known to be JSON.
#[derive(Debug)]
pub struct Tokens<'a> {
    rest: &'a str,
}

impl<'a> Tokens<'a> {
    /// Text that is not JSON gives pieces that mean nothing, but never a panic.
    pub fn new(text: &'a str) -> Self {
        Self { rest: text }
    }

    /// The whole of the next value, unless its container ends here.
    pub(super) fn value(&mut self) -> Option<&'a str> {
        let from = self.rest;
        let first = match self.next()? {
            Token::String(text) | Token::Scalar(text) => return Some(text),
            Token::Open(text) => text,
            Token::Close(_) | Token::Key(_) => return None,
        };
        let mut depth = 1_usize;
        while depth > 0 {
            match self.next()? {
                Token::Open(_) => depth += 1,
                Token::Close(_) => depth -= 1,
                _ => {}
            }
        }
        from.get(range_in(from, first).start..from.len() - self.rest.len())
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let separates = |byte: u8| byte == b',' || byte == b':' || byte.is_ascii_whitespace();
        let rest = self.rest.get(self.rest.bytes().position(|byte| !separates(byte))?..)?;
        let first = rest.bytes().next()?;
        let length = match first {
            b'{' | b'[' | b'}' | b']' => 1,
            b'"' => string_length(rest)?,
            _ => rest
                .bytes()
                .position(|byte| separates(byte) || byte == b'}' || byte == b']')
                .unwrap_or(rest.len()),
        };
        let (text, rest) = rest.split_at_checked(length)?;
        self.rest = rest;
        Some(match first {
            b'{' | b'[' => Token::Open(text),
            b'}' | b']' => Token::Close(text),
            b'"' if rest.trim_ascii_start().starts_with(':') => Token::Key(text),
            b'"' => Token::String(text),
            _ => Token::Scalar(text),
        })
    }
}

fn string_length(text: &str) -> Option<usize> {
    text.match_indices('"').skip(1).map(|(at, _)| at).find_map(|at| {
        let backslashes = text.get(..at)?.bytes().rev().take_while(|&byte| byte == b'\\').count();
        (backslashes % 2 == 0).then_some(at + 1)
    })
}

/// Where `part`, a slice of `whole`, lies in it.
pub fn range_in(whole: &str, part: &str) -> Range<usize> {
    let start = part.as_ptr().addr().wrapping_sub(whole.as_ptr().addr());
    start..start.saturating_add(part.len())
}

/// The content of a quoted JSON string. Half a surrogate pair, which JavaScript can write, becomes U+FFFD.
pub fn unescape(quoted: &str) -> Cow<'_, str> {
    let mut rest = quoted.get(1..quoted.len().saturating_sub(1)).unwrap_or_default();
    if !rest.contains('\\') {
        return Cow::Borrowed(rest);
    }
    let mut text = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\\') {
        text.push_str(rest.get(..at).unwrap_or_default());
        rest = rest.get(at..).unwrap_or_default();
        if code_unit(rest).is_some() {
            let units = std::iter::from_fn(|| {
                let unit = code_unit(rest)?;
                rest = rest.get(6..)?;
                Some(unit)
            });
            text.extend(
                char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)),
            );
            continue;
        }
        let mut chars = rest.chars();
        text.extend(chars.nth(1).map(|escaped| match escaped {
            'b' => '\u{8}',
            'f' => '\u{c}',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            other => other,
        }));
        rest = chars.as_str();
    }
    Cow::Owned(text + rest)
}

fn code_unit(text: &str) -> Option<u16> {
    u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok()
}
