//! The registry's stream of server-sent events.

use axum::extract::{FromRequestParts, State};
use axum::http::{HeaderValue, request};
use axum::response::sse::{Event, KeepAlive, Sse};
use futures::{StreamExt, TryStreamExt, stream};
use remit_core::registry::Revocation;
use remit_transport::server::Peer;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Shared;
use super::answers::Events;
use super::openapi::{Input, Operation};
use crate::refusal::Refusal;
use crate::store::Store;

/// Anyone may listen, and each listener costs a query for each event.
const MAX_STRANGERS: usize = 256;
static STRANGERS: Semaphore = Semaphore::const_new(MAX_STRANGERS);

/// A place among the listeners. Whoever shows an SVID needs none, so strangers cannot crowd out sidecars.
pub(super) struct Place {
    _taken: Option<SemaphorePermit<'static>>,
}

impl<S: Sync> FromRequestParts<S> for Place {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut request::Parts, _: &S) -> Result<Self, Refusal> {
        let is_stranger = !matches!(parts.extensions.get(), Some(Peer(Some(_))));
        let taken = is_stranger.then(|| STRANGERS.try_acquire()).transpose();
        let full = |_| {
            Refusal::TooMany(format!(
                "the stream has {MAX_STRANGERS} listeners, which is its limit"
            ))
        };
        Ok(Self { _taken: taken.map_err(full)? })
    }
}

impl Input for Place {}

pub(super) struct LastEventId(Option<i64>);

impl<S: Sync> FromRequestParts<S> for LastEventId {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut request::Parts, _: &S) -> Result<Self, Refusal> {
        let read = |id: &HeaderValue| {
            let id = id.to_str().ok().and_then(|id| id.parse().ok());
            id.ok_or_else(|| Refusal::Malformed("Last-Event-ID is not one of this stream's".into()))
        };
        parts.headers.get("last-event-id").map(read).transpose().map(Self)
    }
}

impl Input for LastEventId {
    fn describe(operation: &mut Operation) {
        operation
            .header("Last-Event-ID", "Start after this event, rather than now. 0 gives them all");
    }
}

pub(super) async fn follow(
    State(authority): Shared,
    place: Place,
    LastEventId(seen): LastEventId,
) -> Result<Events<Revocation>, Refusal> {
    let changed = authority.directory.changed.subscribe();
    let latest = authority.store.with(Store::last_revocation).await?;
    // After a restore the client may be ahead, and then needs everything.
    let start = seen.map_or(latest, |seen| if seen > latest { 0 } else { seen });
    let shutdown = authority.shutdown.clone();
    let batches =
        stream::try_unfold((authority, changed, start), async |(authority, mut changed, last)| {
            loop {
                let events =
                    authority.store.with(move |store| store.revocations_after(last)).await?;
                if let Some(&(last, _)) = events.last() {
                    let event = |(id, data): (i64, Revocation)| {
                        Event::default()
                            .id(id.to_string())
                            .event(&data.kind)
                            .json_data(data)
                            .map_err(|error| Refusal::Store(error.to_string()))
                    };
                    return Ok::<_, Refusal>(Some((
                        stream::iter(events.into_iter().map(event)),
                        (authority, changed, last),
                    )));
                }
                changed.changed().await.ok();
            }
        });
    // An ID at once, so that a client that is cut off before the first event can still catch up.
    let events =
        stream::iter([Ok(Event::default().id(start.to_string()))]).chain(batches.try_flatten());
    let ended = async move {
        shutdown.cancelled().await;
        drop(place);
    };
    let events = Sse::new(events.take_until(ended));
    Ok(Events::new(events.keep_alive(KeepAlive::default())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn strangers_have_a_limit_that_leaves_sidecars_alone() {
        let enter = async |id: Option<&str>| {
            let (mut parts, ()) = axum::http::Request::new(()).into_parts();
            parts.extensions.insert(Peer(id.map(|id| id.parse().unwrap())));
            Place::from_request_parts(&mut parts, &()).await
        };
        let mut places = Vec::new();
        for _ in 0..MAX_STRANGERS {
            places.push(enter(None).await.unwrap());
        }
        assert!(matches!(enter(None).await, Err(Refusal::TooMany(_))));
        assert!(enter(Some("spiffe://test/ns/support/agent/triage")).await.is_ok());
        places.pop();
        assert!(enter(None).await.is_ok());
    }
}
