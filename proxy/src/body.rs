//! Bodies: held whole within a shared bound, decompressed, read as events, or filtered as they stream.

mod encoding;
mod events;
mod filter;
mod room;

use std::error::Error;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures::{StreamExt, stream};
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use remit_core::units::Size;
use tokio::time::{Instant, timeout_at};

pub(crate) use self::encoding::Encoding;
pub(crate) use self::events::{Event, Events};
pub(crate) use self::filter::{Filter, drained, filtered, until};
pub(crate) use self::room::{Buffer, Claim, Full, Room};
use crate::gate::Terms;

pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(30);
const RESPONSE_TIME: Duration = Duration::from_secs(900);

/// Why a body could not be inspected.
#[derive(Debug)]
pub(crate) enum Unread {
    Full(Full),
    Slow,
    Broken(axum::Error),
}

impl From<Full> for Unread {
    fn from(full: Full) -> Self {
        Self::Full(full)
    }
}

impl From<axum::Error> for Unread {
    fn from(error: axum::Error) -> Self {
        Self::Broken(error)
    }
}

impl Unread {
    pub(crate) fn of_request(&self, terms: &Terms) -> Refusal {
        match self {
            Self::Full(Full::Body) => {
                Refusal::new(Reason::RequestTooLarge, too_large("request", terms))
            }
            Self::Full(Full::Room) => Refusal::new(
                Reason::Overloaded,
                "too many large bodies are being inspected; try again",
            ),
            Self::Slow => Refusal::new(
                Reason::RequestTimeout,
                format_args!("the request's body took over {} s", REQUEST_TIME.as_secs()),
            ),
            Self::Broken(error) => Refusal::malformed(format_args!("its body is broken: {error}")),
        }
    }

    pub(crate) fn of_response(&self, terms: &Terms) -> Refusal {
        match self {
            Self::Full(Full::Body) => {
                Refusal::new(Reason::ResponseTooLarge, too_large("response", terms))
            }
            Self::Full(Full::Room) => self.of_request(terms),
            Self::Slow => Refusal::new(
                Reason::UpstreamUnavailable,
                "the upstream did not finish its response",
            ),
            Self::Broken(error) => Refusal::new(
                Reason::UpstreamUnavailable,
                format_args!("the upstream's response broke off: {error}"),
            ),
        }
    }
}

fn too_large(part: &str, terms: &Terms) -> String {
    let limit: Size = terms.bundle().max_body_size;
    format!(
        "the {part} is larger than {limit} ({} bytes), the most that is inspected (sidecar.maxBodySize)",
        limit.bytes()
    )
}

impl Terms {
    pub(crate) fn buffer(&self) -> Buffer {
        self.gate.room.buffer(self.body_limit())
    }

    pub(crate) fn events(&self, body: Body) -> Events {
        Events::new(
            body,
            self.gate.room.buffer(self.body_limit().saturating_add("data: ".len())),
            self.buffer(),
        )
    }

    /// The whole of a request's body. With an error comes the body as it was, for Monitor mode to send on.
    pub(crate) async fn read_request(&self, body: Body) -> Result<Bytes, (Refusal, Body)> {
        self.read(body, REQUEST_TIME)
            .await
            .map_err(|(unread, body)| (unread.of_request(self), body))
    }

    /// As [`Self::read_request`].
    pub(crate) async fn read_response(&self, body: Body) -> Result<Bytes, (Refusal, Body)> {
        self.read(body, RESPONSE_TIME)
            .await
            .map_err(|(unread, body)| (unread.of_response(self), body))
    }

    async fn read(&self, body: Body, time: Duration) -> Result<Bytes, (Unread, Body)> {
        if body.size_hint().lower() > self.bundle().max_body_size.bytes() {
            return Err((Full::Body.into(), body));
        }
        let (deadline, mut buffer, mut chunks) =
            (Instant::now() + time, self.buffer(), body.into_data_stream());
        let (unread, last) = loop {
            match timeout_at(deadline, chunks.next()).await {
                Ok(None) => return Ok(buffer.take()),
                Ok(Some(Ok(chunk))) => match buffer.push(&chunk) {
                    Ok(()) => {}
                    Err(full) => break (full.into(), Ok(chunk)),
                },
                Ok(Some(Err(error))) => {
                    break (axum::Error::new(error.to_string()).into(), Err(error));
                }
                Err(_) => break (Unread::Slow, Ok(Bytes::new())),
            }
        };
        Err((unread, Body::from_stream(stream::iter([Ok(buffer.take()), last]).chain(chunks))))
    }
}

/// An error of this type among the causes of one that hyper has wrapped.
pub(crate) fn cause<'a, T: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    std::iter::successors(Some(error), |error| (*error).source())
        .find_map(|error| error.downcast_ref())
}
