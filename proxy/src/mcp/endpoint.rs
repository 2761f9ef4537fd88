//! The transport of 2024-11-05: a stream announces where to POST, and every reply comes on that stream.
//!
//! The client is given the upstream's own URL with a handle, so no other path of the server becomes reachable.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use remit_transport::random;
use tokio::sync::mpsc;
use url::Url;

use super::conversation::Conversation;
use crate::gate::Visit;
use crate::web::{Head, Origin};

const HANDLE: &str = "remitEndpoint=";
const WAITING_REFUSALS: usize = 128;

#[derive(Default)]
pub(super) struct Endpoints(Mutex<HashMap<String, Endpoint>>);

#[derive(Clone)]
pub(super) struct Endpoint {
    upstream: String,
    origin: Origin,
    pub(super) url: Url,
    pub(super) conversation: Arc<Conversation>,
    /// Into the stream, where the client waits for replies.
    pub(super) refusals: mpsc::Sender<Bytes>,
}

impl Endpoints {
    /// None if the request has no handle, and an error if its stream has ended.
    pub(super) fn find(&self, visit: &Visit, head: &Head) -> Option<Result<Endpoint, Refusal>> {
        let endpoint = self.0.lock().get(head.query.as_ref()?.strip_prefix(HANDLE)?).cloned();
        let own = endpoint.filter(|endpoint| {
            endpoint.upstream == visit.upstream().name && endpoint.origin == head.origin
        });
        Some(
            own.ok_or_else(|| {
                Refusal::malformed("the stream that announced its endpoint has ended")
            }),
        )
    }
}

/// The answer to a POST whose reply comes in the stream.
pub(super) fn accepted() -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = StatusCode::ACCEPTED;
    response
}

/// A stream's endpoint, which is known for as long as this lives.
pub(super) struct Announcer {
    visit: Visit,
    origin: Origin,
    path: String,
    client_path: String,
    handle: Option<String>,
    sender: mpsc::Sender<Bytes>,
    pub(super) refusals: mpsc::Receiver<Bytes>,
}

impl Announcer {
    pub(super) fn new(visit: &Visit, head: &Head) -> Self {
        let (sender, refusals) = mpsc::channel(WAITING_REFUSALS);
        let (origin, path, client_path) =
            (head.origin.clone(), head.path.clone(), head.client_path.clone());
        Self { visit: visit.clone(), origin, path, client_path, handle: None, sender, refusals }
    }

    /// Remembers what the server announced, and returns what the client is told.
    pub(super) fn announce(
        &mut self,
        announced: &[u8],
        conversation: &Arc<Conversation>,
    ) -> Result<Bytes, Refusal> {
        let base = Url::parse(&self.origin.url(&self.path)).ok();
        let url = base.and_then(|base| {
            base.join(str::from_utf8(announced).ok()?)
                .ok()
                .filter(|url| url.origin() == base.origin())
        });
        let url = url.ok_or_else(|| {
            Refusal::new(
                Reason::MalformedResponse,
                "the server announced an endpoint on another host",
            )
        })?;
        let handle = match &self.handle {
            Some(handle) => handle.clone(),
            None => hex::encode(
                random::bytes::<16>().map_err(|error| Refusal::new(Reason::Overloaded, error))?,
            ),
        };
        let (upstream, origin) = (self.visit.upstream().name.clone(), self.origin.clone());
        let endpoint = Endpoint {
            upstream,
            origin,
            url,
            conversation: conversation.clone(),
            refusals: self.sender.clone(),
        };
        self.visit.terms.gate.conversations.endpoints.0.lock().insert(handle.clone(), endpoint);
        Ok(format!("{}?{HANDLE}{}", self.client_path, self.handle.insert(handle)).into())
    }
}

impl Drop for Announcer {
    fn drop(&mut self) {
        if let Some(handle) = &self.handle {
            self.visit.terms.gate.conversations.endpoints.0.lock().remove(handle);
        }
    }
}
