//! Bodies that are watched while they stream. Trailers pass, and a refusal travels as the body's error.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use http::HeaderMap;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, SizeHint};

use crate::gate::Refused;

const DRAIN_TIME: Duration = Duration::from_secs(5);

/// Sees each chunk, and says what is sent in its place.
pub(crate) trait Filter: Send + 'static {
    fn chunk(&mut self, chunk: Bytes) -> Result<Bytes, Refused>;

    /// What was held back.
    fn end(&mut self) -> Result<Bytes, Refused> {
        Ok(Bytes::new())
    }

    fn trailers(&mut self, trailers: HeaderMap) -> Result<HeaderMap, Refused> {
        Ok(trailers)
    }
}

pub(crate) fn filtered(body: Body, filter: impl Filter) -> Body {
    if body.is_end_stream() {
        return body;
    }
    let frames = stream::unfold(Some((body, filter)), |state| async move {
        let (mut body, mut filter) = state?;
        let (data, trailers, more) =
            match body.frame().await.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(chunk))) => (filter.chunk(chunk).map_err(axum::Error::new), None, true),
                Some(Ok(Err(last))) => {
                    (filter.end().map_err(axum::Error::new), last.into_trailers().ok(), false)
                }
                Some(Err(error)) => (Err(error), None, false),
                None => (filter.end().map_err(axum::Error::new), None, false),
            };
        let trailers = trailers
            .filter(|_| data.is_ok())
            .map(|all| filter.trailers(all).map(Frame::trailers).map_err(axum::Error::new));
        let next = (more && data.is_ok()).then_some((body, filter));
        let data = Some(data)
            .filter(|data| !data.as_ref().is_ok_and(Bytes::is_empty))
            .map(|data| data.map(Frame::data));
        Some((stream::iter(data.into_iter().chain(trailers)), next))
    });
    Body::new(StreamBody::new(frames.flatten()))
}

/// A body that fails as soon as `cut` is ready.
pub(crate) fn until(body: Body, cut: BoxFuture<'static, Refused>) -> Body {
    Body::new(Until { body, cut: Some(cut) })
}

struct Until {
    body: Body,
    /// None once it has been ready.
    cut: Option<BoxFuture<'static, Refused>>,
}

impl HttpBody for Until {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        match self.cut.as_mut().map(|cut| cut.as_mut().poll(cx)) {
            None => Poll::Ready(None),
            Some(Poll::Pending) => Pin::new(&mut self.body).poll_frame(cx),
            Some(Poll::Ready(refused)) => {
                self.cut = None;
                Poll::Ready(Some(Err(axum::Error::new(refused))))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A request's body that is read on for a while if it is dropped early, because a client that is cut off while it
/// sends never sees the refusal.
pub(crate) fn drained(body: Body) -> Body {
    if body.is_end_stream() { body } else { Body::new(Drained(body)) }
}

struct Drained(Body);

impl HttpBody for Drained {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.0).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl Drop for Drained {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) =
            (self.0.is_end_stream(), tokio::runtime::Handle::try_current())
        {
            let chunks = std::mem::take(&mut self.0)
                .into_data_stream()
                .take_while(|chunk| std::future::ready(chunk.is_ok()));
            runtime.spawn(async { tokio::time::timeout(DRAIN_TIME, chunks.count()).await });
        }
    }
}
