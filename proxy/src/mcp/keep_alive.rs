//! Keeps a client's connection busy while its call is held.

use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures::future::{BoxFuture, Either, select};
use futures::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response};
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::message::Message;
use crate::body::Event;
use crate::gate::Visit;
use crate::web::{Answer, media_type, rpc_error};

/// Under the 5 s that httpx waits for a byte by default.
pub(super) const INTERVAL: Duration = Duration::from_secs(3);

/// Gives `answer`. But if `held` first names the request that is waiting, it begins an event stream of comments at once,
/// and the answer follows in that.
pub(super) async fn while_held(
    visit: Visit,
    answer: BoxFuture<'static, Answer>,
    held: oneshot::Receiver<String>,
) -> Answer {
    let (id, answer) = match select(answer, held).await {
        Either::Left((answer, _)) => return answer,
        Either::Right((Err(_), answer)) => return answer.await,
        Either::Right((Ok(id), answer)) => (id, answer),
    };
    let comment = || Body::from(": waiting for approval\n\n");
    let rest = stream::unfold(Some((visit, id, answer)), move |state| async move {
        let (visit, id, mut answer) = state?;
        Some(match timeout(INTERVAL, &mut answer).await {
            Ok(answer) => (as_events(&visit, &id, answer).await, None),
            Err(_) => (comment(), Some((visit, id, answer))),
        })
    });
    let parts = stream::iter([comment()]).chain(rest).flat_map(Body::into_data_stream);
    let mut response = Response::new(Body::from_stream(parts));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    Ok(response)
}

async fn as_events(visit: &Visit, id: &str, answer: Answer) -> Body {
    let message = match answer {
        Ok(response) if media_type(response.headers()) == "text/event-stream" => {
            return response.into_body();
        }
        Ok(response) => {
            let status = response.status();
            match axum::body::to_bytes(response.into_body(), visit.terms.body_limit()).await {
                Ok(reply) if status.is_success() && Message::read_all(&reply).is_ok() => reply,
                // The stream's own status has been sent, so the server's can only be told.
                _ => {
                    let why = Refusal::new(
                        Reason::UpstreamUnavailable,
                        format_args!("the server answered the approved call with {status}"),
                    );
                    Bytes::from(rpc_error(id, &visit.terms.refuse(&visit.subject("POST /"), why)))
                }
            }
        }
        Err(refused) => rpc_error(id, &refused).into(),
    };
    Event::message(message).encode().into()
}
