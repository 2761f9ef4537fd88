//! Hands a request to the application, with the caller's name on it, and watches over the answer.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use remit_core::catalogue::Protocol;
use remit_core::delegation::DEPTH_HEADER;
use remit_core::serves::{CALLER_HEADER, CLEARANCE_HEADER};
use remit_protocols::{aip, attp};

use super::{Admitted, Door, Link, Visitor, asked, callers, card, still_welcome};
use crate::gate::Task;
use crate::upstream::{Client, Dialer, Lookup};
use crate::web::{Answer, unavailable};
use crate::{a2a, body};

/// The connections to what listens in this pod.
pub(super) struct Application {
    pub(super) http: Client,
    pub(super) grpc: Client,
}

impl Application {
    pub(super) fn new() -> Self {
        let client = || Client::new(None, Dialer::new(&Lookup::default(), None, false));
        Self { http: client(), grpc: client().speaking_http2() }
    }
}

/// CGI and its heirs take `_` in a header's name for `-`, and some of them any punctuation.
fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&str, &str) -> bool) {
    let is_mark = |it: char| !it.is_ascii_alphanumeric();
    let is_unwanted = |name: &str| is_unwanted(name, &name.replace(is_mark, "-"));
    let names: Vec<_> = headers.keys().filter(|name| is_unwanted(name.as_str())).cloned().collect();
    names.iter().for_each(|name| drop(headers.remove(name)));
}

fn is_proof(name: &str) -> bool {
    name == aip::HEADER || attp::is_header(name)
}

/// Removes what only the sidecar may say, and proofs in a spelling that it would not verify.
pub(super) fn drop_claims(headers: &mut HeaderMap) {
    remove_where(headers, |written, read| {
        read.starts_with(CALLER_HEADER) || (written != read && is_proof(read))
    });
}

impl Door {
    /// Without `admitted`, it is a request that only Monitor mode lets in, or one to a port that is no longer served.
    pub(super) async fn deliver(
        &self,
        link: &Link,
        Visitor { terms, mut head, body, subject, .. }: Visitor,
        protocol: Protocol,
        admitted: Option<Admitted>,
    ) -> Answer {
        let lineage = match &admitted {
            Some(admitted) => admitted.calls.first().map(|_| admitted.lineage),
            // Agents further on may enforce, so Monitor mode too keeps the count.
            None => link.svid.as_ref().and_then(|_| asked::lineage(&head, protocol).ok()),
        };
        head.headers.remove(DEPTH_HEADER);
        if link.tls {
            head.headers.insert("x-forwarded-proto", HeaderValue::from_static("https"));
        }
        if let Some(Admitted { caller, .. }) = &admitted {
            let clearance = caller.clearance.to_string();
            for (name, value) in [(CALLER_HEADER, &caller.id), (CLEARANCE_HEADER, &clearance)] {
                value.parse().into_iter().for_each(|value| drop(head.headers.insert(name, value)));
            }
        }
        let body = Body::new(body.map_frame(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                remove_where(trailers, |_, read| read.starts_with(CALLER_HEADER) || is_proof(read));
            }
            frame
        }));
        let card_host = (protocol == Protocol::A2a && a2a::is_card(&head) && admitted.is_some())
            .then(|| head.header(HOST.as_str()).filter(|_| link.tls).map(str::to_owned));
        if card_host.is_some() {
            head.ask_for_plain();
        }
        let mut client = &self.application.http;
        if protocol == Protocol::Grpc {
            head.headers.remove(HOST);
            client = &self.application.grpc;
        }

        let first = admitted.as_ref().and_then(|admitted| admitted.calls.first());
        let agreement = admitted.as_ref().and_then(|admitted| admitted.caller.agreement.clone());
        let max_response = agreement.as_ref().and_then(|agreement| agreement.max_response());
        let mut task = lineage.map(|lineage| self.gate.begin_task(lineage, agreement));
        let subject = first.cloned().unwrap_or(subject);
        let is_detached = admitted.as_ref().is_some_and(|admitted| admitted.is_detached);
        let (gate, port, about) = (self.gate.clone(), link.to.port(), subject.clone());
        let (caller, peers) = (admitted.map(|admitted| admitted.caller), self.peers.clone());
        let mut cut = Box::pin(async move {
            let unwelcome = gate.watch_for(|terms| {
                let checked = match &caller {
                    Some(caller) => still_welcome(&terms, port, caller),
                    None => callers::is_open_to_all(&terms, port),
                };
                checked.err().filter(|_| terms.enforces()).map(|refusal| (terms, refusal))
            });
            let (terms, refusal) = tokio::select! {
                found = unwelcome => found,
                found = callers::downfall(&gate, &*peers, port, caller.as_ref()) => found,
            };
            terms.refuse(&about, refusal)
        });
        let response = tokio::select! {
            biased;
            refused = &mut cut => return Err(refused),
            response = head.deliver(client, body, &terms) => response,
        };
        let mut response = response.map_err(|error| {
            let unsent = error.downcast_ref::<hyper_util::client::legacy::Error>();
            task.iter_mut()
                .for_each(|task| task.is_done = unsent.is_some_and(|it| it.is_connect()));
            terms.refuse(&subject, unavailable(&error))
        })?;
        if let Some(most) = max_response {
            response = super::partners::limit(&terms, &subject, most, response)?;
        }
        if let Some(host) = card_host {
            response = card::present(&terms, response, host.as_deref())
                .await
                .map_err(|unread| terms.refuse(&subject, unread))?;
        }
        let is_detached = is_detached || response.status() == StatusCode::ACCEPTED;
        Ok(response.map(|body| body::until(Body::new(Answering { body, task, is_detached }), cut)))
    }
}

/// An answer. Its task is done once all of it is sent: a caller that hangs up leaves the application at work.
struct Answering {
    body: Body,
    task: Option<Task>,
    is_detached: bool,
}

impl Answering {
    fn finish(&mut self) {
        if let Some(mut task) = self.task.take() {
            task.is_done = !self.is_detached;
        }
    }
}

impl HttpBody for Answering {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = std::task::ready!(Pin::new(&mut self.body).poll_frame(cx));
        let is_last =
            |frame: &Result<Frame<Bytes>, _>| frame.as_ref().is_ok_and(Frame::is_trailers);
        if frame.as_ref().is_none_or(is_last) || self.body.is_end_stream() {
            self.finish();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Answering {
    fn drop(&mut self) {
        if self.body.is_end_stream() {
            self.finish();
        }
    }
}
