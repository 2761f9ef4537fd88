//! The headers that repeat parts of an MCP request for gateways to route by. They must agree with the body.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderMap, HeaderValue};
use remit_core::decision::Refusal;
use remit_core::dlp::Scan;
use remit_core::reason::Reason;
use remit_protocols::json::{Json, Token, Tokens, unescape};

use super::message::Message;

const PARAM: &str = "mcp-param-";
const VERSION_KEY: &str = "io.modelcontextprotocol/protocolVersion";

/// Whether a header is needed is the server's to say. One that is there must be true.
pub(super) fn check(headers: &HeaderMap, message: &Message<'_>) -> Result<(), Refusal> {
    let Some(method) = &message.method else { return Ok(()) };
    for (name, value) in headers.iter().filter(|(name, _)| name.as_str().starts_with("mcp-")) {
        let value = decode(value);
        let is = |json: Option<Json<'_>>| {
            json.zip(value.as_ref()).is_some_and(|(json, value)| same(&json.as_text(), value))
        };
        let agrees = match name.as_str() {
            "mcp-method" => value.as_deref() == Some(method),
            "mcp-name" if method.starts_with("tasks/") => is(message.param("taskId")),
            "mcp-name" if method.starts_with("resources/") => is(message.param("uri")),
            "mcp-name" => is(message.param("name")),
            "mcp-protocol-version" => message
                .param("_meta")
                .and_then(|meta| meta.get(VERSION_KEY))
                .is_none_or(|version| is(Some(version))),
            name => match (name.strip_prefix(PARAM), &value) {
                (Some(argument), Some(value)) => {
                    mirrors(message.param("arguments").unwrap_or(Json::NULL), argument, value)
                }
                (Some(_), None) => false,
                (None, _) => true,
            },
        };
        if !agrees {
            return Err(Refusal::new(
                Reason::HeaderMismatch,
                format_args!("the header {name} does not agree with the body"),
            ));
        }
    }
    Ok(())
}

/// Only the tool's schema says which argument a header repeats: the one of its name, or failing that, any.
fn mirrors(arguments: Json<'_>, name: &str, value: &str) -> bool {
    match arguments.members().find(|(key, _)| key.eq_ignore_ascii_case(name)) {
        Some((_, argument)) => same(&argument.as_text(), value),
        None => Tokens::new(arguments.text()).any(|token| match token {
            Token::String(text) => unescape(text) == value,
            Token::Scalar(text) => same(text, value),
            _ => false,
        }),
    }
}

fn same(in_body: &str, in_header: &str) -> bool {
    in_body == in_header
        || in_body
            .strip_suffix(".0")
            .is_some_and(|whole| whole == in_header && whole.parse::<i64>().is_ok())
}

fn decode(value: &HeaderValue) -> Option<String> {
    let text = value.to_str().ok()?;
    match text.strip_prefix("=?base64?").and_then(|rest| rest.strip_suffix("?=")) {
        Some(encoded) => String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok(),
        None => Some(text.to_owned()),
    }
}

/// Takes the mirrored arguments out of `headers`, so that they can be redacted as the body is.
pub(super) fn take_params(headers: &mut HeaderMap) -> HeaderMap {
    let params: HeaderMap = headers
        .iter()
        .filter(|(name, _)| name.as_str().starts_with(PARAM))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    params.keys().for_each(|name| drop(headers.remove(name)));
    params
}

/// Redacts mirrored arguments, with the rules that the body met.
pub(super) fn redact(params: &mut HeaderMap, scan: &mut Scan) {
    for (name, value) in params.iter_mut() {
        let key = name.as_str().strip_prefix(PARAM).unwrap_or_default();
        let Some(text) = decode(value).and_then(|text| scan.field(key, &text)) else { continue };
        let plain = text.trim() == text && text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        let text =
            if plain { text } else { format!("=?base64?{}?=", BASE64_STANDARD.encode(text)) };
        *value = HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""));
    }
}
