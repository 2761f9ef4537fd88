//! A request on its way to the application in this pod.

use std::net::SocketAddr;

use axum::body::Body;
use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Response};
use remit_core::decision::Refusal;

use super::route::{Origin, Place};
use super::{Head, head, hygiene};
use crate::gate::Terms;
use crate::upstream::Client;

/// An application behind an ingress builds its links from these.
const KEPT: [&str; 2] = ["forwarded", "x-forwarded-host"];

impl Head {
    /// Keeps the Host that the caller named. With it comes the reason why a server could read it another way, if any.
    pub(crate) fn arriving(request: Parts, application: SocketAddr) -> (Self, Option<Refusal>) {
        let fault = hygiene::check(&request).err();
        let in_target =
            request.uri.authority().and_then(|it| HeaderValue::from_str(it.as_str()).ok());
        let named = in_target.or_else(|| request.headers.get(HOST).cloned());
        let about_its_way =
            request.headers.iter().filter(|(name, _)| KEPT.contains(&name.as_str()));
        let kept: Vec<_> =
            about_its_way.map(|(name, value)| (name.clone(), value.clone())).collect();
        let host = match application {
            SocketAddr::V4(address) => address.ip().to_string(),
            SocketAddr::V6(address) => format!("[{}]", address.ip()),
        };
        let origin = Origin { tls: false, host, port: application.port() };
        let path = request.uri.path().to_owned();
        let mut head = Self::new(request, Place { origin, path, fault: None });
        head.headers.extend(named.map(|host| (HOST, host)).into_iter().chain(kept));
        (head, fault)
    }

    pub(crate) async fn deliver(
        mut self,
        client: &Client,
        body: Body,
        terms: &Terms,
    ) -> anyhow::Result<Response<Body>> {
        let upgrade = self.allow_upgrade();
        Ok(head::splice(upgrade, self.send_with(client, body).await?, terms))
    }
}
