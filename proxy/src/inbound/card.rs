//! The application's agent card, as callers need to see it.

use axum::body::Body;
use bytes::Bytes;
use http::Response;
use http::header::{CONTENT_LENGTH, ETAG};
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use remit_protocols::attp;
use remit_protocols::json::Json;
use serde_json::{Value, json};

use crate::gate::Terms;

const MAX_CARD: usize = 256 << 10;

/// `host` is what the caller named, if it came over TLS.
pub(super) async fn present(
    terms: &Terms,
    response: Response<Body>,
    host: Option<&str>,
) -> Result<Response<Body>, Refusal> {
    if !response.status().is_success() {
        return Ok(response);
    }
    let (mut head, body) = response.into_parts();
    let (mut card, whole) = match read(terms, body).await {
        Ok(read) => read,
        // It could claim any level.
        Err((unread, _)) if terms.enforces() => return Err(unread),
        Err((_, body)) => return Ok(Response::from_parts(head, body)),
    };
    let own = terms.papers();
    let own = own.map(|own| attp::card_extension(own.passport.trust_level, &own.passport.issuer));
    if card.pointer("/signatures/0").is_some() {
        let listed = card.pointer("/capabilities/extensions").and_then(Value::as_array);
        let is_false = |claim: &Value| is_attp(claim) && Some(claim) != own.as_ref();
        if !terms.enforces() || !listed.into_iter().flatten().any(is_false) {
            return Ok(Response::from_parts(head, whole.into()));
        }
        card.as_object_mut().and_then(|card| card.remove("signatures"));
    }
    host.into_iter().for_each(|host| secure(&mut card, host));
    own.into_iter().for_each(|own| declare(&mut card, own));
    head.headers.remove(CONTENT_LENGTH);
    head.headers.remove(ETAG);
    Ok(Response::from_parts(head, card.to_string().into()))
}

async fn read(terms: &Terms, body: Body) -> Result<(Value, Bytes), (Refusal, Body)> {
    let whole = terms.read_response(body).await?;
    let card = Some(&whole).filter(|whole| whole.len() <= MAX_CARD && Json::parse(whole).is_ok());
    match card.and_then(|whole| serde_json::from_slice::<Value>(whole).ok()) {
        Some(card) if card.is_object() => Ok((card, whole)),
        _ => {
            let why = "the agent's card is not one JSON object of at most 256 KiB";
            Err((Refusal::new(Reason::UpstreamUnavailable, why), whole.into()))
        }
    }
}

fn is_attp(extension: &Value) -> bool {
    extension.get("uri").and_then(Value::as_str) == Some(attp::CARD_EXTENSION)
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
        listed.retain(|other| !is_attp(other));
        listed.push(extension);
    }
}
