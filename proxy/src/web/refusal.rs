//! A refusal in the caller's own protocol, so that its SDK raises it and does not retry in vain.

use axum::body::Body;
use http::header::{ACCEPT, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use remit_core::catalogue::Protocol;
use remit_core::reason::Reason;
use serde_json::{Value, json};

use super::media_type;
use crate::gate::Refused;

/// MCP's own code for headers that disagree with the body.
const HEADER_MISMATCH: i32 = -32020;
const GRPC_ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// For a request that belongs to no upstream.
pub(crate) fn guess_protocol(headers: &HeaderMap) -> Protocol {
    let accepts = |kind| {
        headers
            .get(ACCEPT)
            .and_then(|value| value.to_str().ok())
            .is_some_and(|value| value.contains(kind))
    };
    if media_type(headers).starts_with("application/grpc") {
        Protocol::Grpc
    } else if accepts("text/event-stream") && accepts("application/json") {
        Protocol::Mcp
    } else {
        Protocol::Http
    }
}

pub(crate) fn respond(protocol: Protocol, refused: &Refused) -> Response<Body> {
    let status =
        StatusCode::from_u16(refused.reason.http_status()).unwrap_or(StatusCode::FORBIDDEN);
    if let (Protocol::Http, Some(value)) = (protocol, &refused.fallback) {
        return Response::new(value.to_string().into());
    }
    let body = match protocol {
        Protocol::Grpc => {
            let mut response = Response::new(Body::empty());
            *response.headers_mut() = grpc_status(refused);
            response
                .headers_mut()
                .insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
            return response;
        }
        Protocol::Mcp | Protocol::A2a => rpc_error("null", refused),
        Protocol::GraphQl => {
            json!({"errors": [{"message": refused.message, "extensions": refused.data}]})
                .to_string()
        }
        _ => provider_error(refused),
    };
    let mut response = json_response(status, body);
    response.headers_mut().extend(refused.retry_after.map(|seconds| (RETRY_AFTER, seconds.into())));
    response
}

/// The fields that the model providers' SDKs read, beside Remit's own.
pub(crate) fn provider_error(refused: &Refused) -> String {
    let mut error = refused.data.as_object().cloned().unwrap_or_default();
    let (reason, code) = (json!(refused.reason), json!(refused.reason.http_status()));
    let read_by_sdks = [
        ("message", json!(refused.message)),
        ("code", code),
        ("type", reason.clone()),
        ("status", reason),
    ];
    error.extend(read_by_sdks.map(|(key, value)| (key.to_owned(), value)));
    json!({"error": error}).to_string()
}

pub(crate) fn json_response(status: StatusCode, body: String) -> Response<Body> {
    let mut response = Response::new(Body::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// A JSON-RPC error. `id` is JSON, as the request wrote it. A degradation's `value` makes it a result.
pub(crate) fn rpc_error(id: &str, refused: &Refused) -> String {
    if let Some(value) = refused.fallback.as_ref().filter(|_| id != "null") {
        let result =
            json!({"content": [{"type": "text", "text": value}], "resultType": "complete"});
        return format!(r#"{{"jsonrpc":"2.0","id":{id},"result":{result}}}"#);
    }
    let code = if refused.reason == Reason::HeaderMismatch {
        HEADER_MISMATCH
    } else {
        refused.reason.rpc_code()
    };
    let error = json!({"code": code, "message": refused.message, "data": refused.data});
    format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{error}}}"#)
}

/// The trailers of a refused gRPC call.
pub(crate) fn grpc_status(refused: &Refused) -> HeaderMap {
    let status = match refused.reason.http_status() {
        _ if refused.reason == Reason::ResponseTooLarge => "8",
        400 => "3",
        408 => "4",
        413 | 429 => "8",
        500.. => "14",
        _ => "7",
    };
    let data = |key| refused.data.get(key).and_then(Value::as_str);
    let fields = [
        ("grpc-status", Some(status)),
        ("grpc-message", Some(refused.message.as_str())),
        ("remit-reason", data("reason")),
        ("remit-rule", data("rule")),
        ("remit-event-id", data("eventId")),
        ("remit-attp-code", data("attpCode")),
    ];
    let value =
        |text| HeaderValue::try_from(utf8_percent_encode(text, GRPC_ESCAPED).to_string()).ok();
    fields
        .into_iter()
        .filter_map(|(name, text)| Some((http::HeaderName::from_static(name), value(text?)?)))
        .collect()
}
