//! The application's agent card, as callers need to see it.

use axum::body::Body;
use http::header::{CONTENT_LENGTH, ETAG};
use http::{Response, StatusCode};
use remit_protocols::attp;
use serde_json::{Value, json};

use crate::gate::Terms;

const MAX_CARD: usize = 256 << 10;

/// `host` is what the caller named, if it came over TLS. A card that is signed or unreadable goes on as it is.
pub(super) async fn present(
    terms: &Terms,
    response: Response<Body>,
    host: Option<&str>,
) -> Response<Body> {
    if response.status() != StatusCode::OK {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let whole = match terms.read_response(body).await {
        Ok(whole) => whole,
        Err((_, body)) => return Response::from_parts(head, body),
    };
    let is_signed = |card: &Value| card.pointer("/signatures/0").is_some();
    let card = Some(&whole).filter(|whole| whole.len() <= MAX_CARD);
    let card = card.and_then(|whole| serde_json::from_slice::<Value>(whole).ok());
    let Some(mut card) = card.filter(|card| card.is_object() && !is_signed(card)) else {
        return Response::from_parts(head, whole.into());
    };
    host.into_iter().for_each(|host| secure(&mut card, host));
    if let Some(own) = terms.papers() {
        declare(&mut card, attp::card_extension(own.passport.trust_level, &own.passport.issuer));
    }
    head.headers.remove(CONTENT_LENGTH);
    head.headers.remove(ETAG);
    Response::from_parts(head, card.to_string().into())
}

/// The application knows nothing of the TLS in front of it, so it names itself with `http://`.
fn secure(card: &mut Value, host: &str) {
    let upgrade = |holder: &mut Value| {
        let Some(Value::String(url)) = holder.get_mut("url") else { return };
        let rest = url.strip_prefix("http://").and_then(|rest| rest.strip_prefix(host));
        if let Some(path) = rest.filter(|path| path.is_empty() || path.starts_with('/')) {
            *url = format!("https://{host}{path}");
        }
    };
    upgrade(card);
    for list in ["supportedInterfaces", "additionalInterfaces"] {
        card.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten().for_each(upgrade);
    }
}

/// Puts an extension among the card's capabilities, in place of any that the application claims under its name.
fn declare(card: &mut Value, extension: Value) {
    let capabilities =
        card.as_object_mut().map(|card| card.entry("capabilities").or_insert(json!({})));
    let listed = capabilities
        .and_then(Value::as_object_mut)
        .map(|it| it.entry("extensions").or_insert(json!([])));
    if let Some(listed) = listed.and_then(Value::as_array_mut) {
        listed.retain(|other| other.get("uri") != extension.get("uri"));
        listed.push(extension);
    }
}
