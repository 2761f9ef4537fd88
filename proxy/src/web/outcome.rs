//! What an HTTP response says of a signed action. An amount is given back only if the upstream surely did not act.

use axum::body::Body;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};
use remit_core::catalogue::Protocol;
use remit_core::payment::Outcome;
use remit_protocols::json::Json;

use super::{Answer, decoded};
use crate::gate::{Subject, Visit};

const RECEIPT_HEADER: &str = "remit-receipt";
/// Statuses that come before a server acts. Others, such as 406 and 409, can also come after.
const DECLINED: [u16; 9] = [400, 401, 402, 403, 404, 405, 415, 422, 429];

/// Settles the calls of a request by its answer, and adds their receipts to it.
pub(super) async fn conclude(visit: &Visit, calls: &[Subject], answer: Answer) -> Answer {
    let slips: Vec<_> = calls.iter().filter_map(|call| call.slip.as_ref()).collect();
    if slips.is_empty() {
        return answer;
    }
    let (mut answer, protocol) = (answer, visit.upstream().protocol);
    let outcome = match &mut answer {
        Err(refused) => refused.unsent.then_some(Outcome::Unsent),
        // Each call has a reply of its own to come.
        Ok(response) if protocol == Protocol::Mcp && response.status().is_success() => {
            return answer;
        }
        Ok(response) if protocol == Protocol::GraphQl => of_graphql(visit, response).await,
        Ok(response) if protocol == Protocol::A2a => {
            let is_error =
                |body: Bytes| Json::parse(&body).is_ok_and(|it| it.get("error").is_some());
            let failed = peek(visit, response).await.is_some_and(is_error);
            of_status(response.status()).filter(|_| !failed)
        }
        Ok(response) if response.headers().get("grpc-status").is_some_and(|code| code != "0") => {
            None
        }
        // Of a batch, some calls may have run before the one that was declined.
        Ok(response) => {
            of_status(response.status()).filter(|it| *it == Outcome::Executed || calls.len() == 1)
        }
    };
    slips.iter().for_each(|slip| slip.conclude(outcome));
    let receipts = futures::future::join_all(slips.iter().map(|slip| slip.receipt())).await;
    if let Ok(response) = &mut answer {
        response.headers_mut().remove(RECEIPT_HEADER);
        // Clients refuse a head that is much longer than one receipt makes it.
        if let [Some(receipt)] = &receipts[..] {
            let value = HeaderValue::try_from(BASE64URL.encode(receipt.to_string()));
            response
                .headers_mut()
                .extend(value.map(|it| (http::HeaderName::from_static(RECEIPT_HEADER), it)));
        }
    }
    answer
}

fn of_status(status: StatusCode) -> Option<Outcome> {
    match status.is_success() {
        true => Some(Outcome::Executed),
        false => DECLINED.contains(&status.as_u16()).then_some(Outcome::Declined),
    }
}

/// The body, unless it is a stream of events or cannot be held. The response keeps it in any case.
async fn peek(visit: &Visit, response: &mut Response<Body>) -> Option<Bytes> {
    if super::media_type(response.headers()) == "text/event-stream" {
        return None;
    }
    let (mut head, body) = std::mem::take(response).into_parts();
    let whole = match decoded(&mut head, body) {
        Ok(body) => visit.terms.read_response(body).await,
        Err(undecoded) => Err(undecoded),
    };
    let (whole, body) = match whole {
        Ok(whole) => (Some(whole.clone()), whole.into()),
        Err((_, body)) => (None, body),
    };
    *response = Response::from_parts(head, body);
    whole
}

/// GraphQL reports errors in its body, whatever the status. Only one without `data` and paths came before anything ran.
async fn of_graphql(visit: &Visit, response: &mut Response<Body>) -> Option<Outcome> {
    let by_status = of_status(response.status())?;
    let whole = peek(visit, response).await?;
    let Ok(json) = Json::parse(&whole) else {
        return Some(by_status).filter(|it| *it == Outcome::Declined);
    };
    let errors = |result| Json::get(result, "errors").into_iter().flat_map(Json::items);
    let succeeded = |result: Json<'_>| {
        result.get("data").is_some_and(Json::is_object)
            && result.get("errors").is_none_or(|errors| errors.items().next().is_none())
    };
    let never_ran = json.is_object()
        && json.get("data").is_none()
        && errors(json).all(|error| error.get("path").is_none())
        && (by_status == Outcome::Declined || errors(json).next().is_some());
    if succeeded(json) || (json.items().next().is_some() && json.items().all(succeeded)) {
        Some(by_status).filter(|it| *it == Outcome::Executed)
    } else {
        never_ran.then_some(Outcome::Declined)
    }
}
