//! Keeps a client's connection busy while its call is held.

use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures::future::{BoxFuture, Either, select};
use futures::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::endpoint::accepted;
use crate::body::Event;
use crate::gate::{Refused, Visit};
use crate::web::{Answer, media_type, rpc_error};
use remit_protocols::json::Json;

/// Under the 5 s that httpx waits for a byte by default.
const INTERVAL: Duration = Duration::from_secs(3);

/// Where a client can be answered once its call has been held.
pub(super) enum Channel {
    /// It takes only one JSON body.
    None,
    /// Its request may be answered with an event stream.
    Events,
    /// The older transport's stream. Such a client may send nothing else, a cancellation included, until it is answered.
    Stream(mpsc::Sender<Bytes>),
}

#[derive(Clone)]
struct Cancelled;

/// Ends the exchange of a request that was cancelled, which MCP says gets no reply.
pub(super) fn no_reply() -> Response<Body> {
    let mut response = accepted();
    response.extensions_mut().insert(Cancelled);
    response
}

/// Gives `answer`. But if `held` first names the request that is waiting, the answer follows in `channel`.
pub(super) async fn while_held(
    visit: Visit,
    answer: BoxFuture<'static, Answer>,
    held: oneshot::Receiver<String>,
    channel: Channel,
) -> Answer {
    let (id, mut answer) = match select(answer, held).await {
        Either::Left((answer, _)) => return answer,
        Either::Right((Err(_), answer)) => return answer.await,
        Either::Right((Ok(id), answer)) => (id, answer),
    };
    match channel {
        Channel::None => answer.await,
        Channel::Events => timeout(INTERVAL, &mut answer)
            .await
            .unwrap_or_else(|_| Ok(with_comments(visit, id, answer))),
        Channel::Stream(stream) => {
            tokio::spawn(async move {
                let failure = tokio::select! {
                    biased;
                    () = stream.closed() => return,
                    answer = answer => match answer {
                        Ok(response) if response.status().is_success() => return,
                        Ok(response) => failed(&visit, response.status()),
                        Err(refused) => refused,
                    },
                };
                stream.send(rpc_error(&id, &failure).into()).await.ok();
            });
            Ok(accepted())
        }
    }
}

/// The client's own request has had its status, so the server's can only be told.
fn failed(visit: &Visit, status: StatusCode) -> Refused {
    let why = Refusal::new(
        Reason::UpstreamUnavailable,
        format_args!("the server answered the approved call with {status}"),
    );
    visit.terms.refuse(&visit.subject("method:tools/call"), why)
}

fn with_comments(visit: Visit, id: String, answer: BoxFuture<'static, Answer>) -> Response<Body> {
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
    response
}

async fn as_events(visit: &Visit, id: &str, answer: Answer) -> Body {
    let message = match answer {
        Ok(response) if response.extensions().get::<Cancelled>().is_some() => return Body::empty(),
        Ok(response) if media_type(response.headers()) == "text/event-stream" => {
            return response.into_body();
        }
        Ok(response) => {
            let status = response.status();
            match axum::body::to_bytes(response.into_body(), visit.terms.body_limit()).await {
                Ok(reply) if answers(&reply, id) => reply,
                _ => Bytes::from(rpc_error(id, &failed(visit, status))),
            }
        }
        Err(refused) => rpc_error(id, &refused).into(),
    };
    Event::message(message).encode().into()
}

fn answers(reply: &[u8], id: &str) -> bool {
    let answered = Json::parse(reply).ok().and_then(|reply| reply.get("id"));
    answered
        .zip(Json::parse(id.as_bytes()).ok())
        .is_some_and(|(answered, asked)| answered.as_text() == asked.as_text())
}
