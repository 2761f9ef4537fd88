//! Makes the pod's own probes as the kubelet would. Anyone can ask, so nothing but the verdict comes back.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, ensure};
use axum::body::Body;
use http::header::{ACCEPT, CONNECTION, CONTENT_TYPE, HOST, LOCATION, TE, USER_AGENT};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use percent_encoding::percent_decode_str;
use remit_core::probe::{Check, Probe};
use tokio::net::TcpStream;
use url::Url;

use super::Door;

/// The kubelet gives up at the tenth.
const MAX_REDIRECTS: usize = 10;
const MAX_HEALTH_REPLY: usize = 1024;
/// A `HealthCheckResponse` whose status is `SERVING`, in its frame.
const SERVING: &[u8] = b"\0\0\0\0\x02\x08\x01";

impl Door {
    pub(super) async fn probe(&self, pod: IpAddr, request: Parts) -> Response<Body> {
        // Probes that differ only in their headers are told apart by those.
        let listed = self.guarded.probes.iter().filter(|probe| is_asked(probe, &request));
        let found = listed.max_by_key(|probe| probe.headers.len()).and_then(|probe| {
            let (port, check) = Check::read(&probe.path)?;
            self.guarded.ports.contains(&port).then_some((probe, SocketAddr::new(pod, port), check))
        });
        let status = match found {
            None => Ok(StatusCode::NOT_FOUND),
            Some((probe, at, Check::Http(path))) => {
                self.get(at, path, probe, &request.headers).await
            }
            Some((_, at, Check::Tcp)) => {
                TcpStream::connect(at).await.map(|_| StatusCode::OK).map_err(Into::into)
            }
            Some((_, at, Check::Grpc(service))) => self.check_health(at, service).await,
        };
        let mut response = Response::new(Body::empty());
        *response.status_mut() = status.unwrap_or_else(|error| {
            tracing::info!(
                probe = request.uri.path(),
                error = format!("{error:#}"),
                "a probe failed"
            );
            StatusCode::SERVICE_UNAVAILABLE
        });
        response
    }

    /// Follows redirects on the same host, and takes one to another host for success.
    async fn get(
        &self,
        at: SocketAddr,
        path: &str,
        probe: &Probe,
        sent: &HeaderMap,
    ) -> anyhow::Result<StatusCode> {
        let mut headers = HeaderMap::new();
        for (name, value) in &probe.headers {
            headers.append(HeaderName::try_from(name)?, HeaderValue::try_from(value)?);
        }
        let kubelets = sent.get(USER_AGENT).filter(|it| is_kubelets(it.as_bytes())).cloned();
        let usual = [
            (ACCEPT, HeaderValue::from_static("*/*")),
            (CONNECTION, HeaderValue::from_static("close")),
        ];
        for (name, value) in usual.into_iter().chain(kubelets.map(|agent| (USER_AGENT, agent))) {
            headers.entry(name).or_insert(value);
        }
        let mut url = Url::parse(&format!("http://{at}/{path}"))?;
        for _ in 0..MAX_REDIRECTS {
            let mut request = Request::get(url.as_str()).body(Body::empty())?;
            *request.headers_mut() = headers.clone();
            let response = self.application.http.send(request).await?;
            let (status, location) = (response.status(), response.headers().get(LOCATION));
            let moved = [301, 302, 303, 307, 308].contains(&status.as_u16());
            let Some(location) = location.filter(|_| moved) else {
                return Ok(if status.is_redirection() { StatusCode::OK } else { status });
            };
            let (location, before) = (location.to_str()?, url.clone());
            url = before.join(location)?;
            url.set_fragment(None);
            if url.host() != before.host() {
                return Ok(StatusCode::OK);
            }
            ensure!(url.scheme() == "http", "it is redirected to {}", url.scheme());
            if Url::parse(location).is_ok() {
                headers.remove(HOST);
            }
        }
        anyhow::bail!("it is redirected {MAX_REDIRECTS} times")
    }

    async fn check_health(&self, at: SocketAddr, service: &str) -> anyhow::Result<StatusCode> {
        let mut message = vec![0x0a];
        let mut length = service.len();
        while length >= 0x80 {
            message.push(length as u8 | 0x80);
            length >>= 7;
        }
        message.extend([length as u8].iter().chain(service.as_bytes()));
        let frame = [&[0][..], &u32::try_from(message.len())?.to_be_bytes(), &message].concat();
        let request = Request::post(format!("http://{at}/grpc.health.v1.Health/Check"))
            .header(CONTENT_TYPE, "application/grpc")
            .header(TE, "trailers")
            .body(frame.into())?;
        let (head, body) = self.application.grpc.send(request).await?.into_parts();
        let reply = Limited::new(body, MAX_HEALTH_REPLY).collect().await;
        let reply = reply.map_err(anyhow::Error::from_boxed)?;
        let status = reply.trailers().unwrap_or(&head.headers).get("grpc-status");
        let status = status.context("the answer is not gRPC")?;
        ensure!(status == "0", "its grpc-status is {status:?}");
        ensure!(reply.to_bytes().starts_with(SERVING), "the service is not SERVING");
        Ok(StatusCode::OK)
    }
}

fn is_asked(probe: &Probe, request: &Parts) -> bool {
    let target = request.uri.path_and_query().map_or("", |target| target.as_str());
    let has = |(name, value): &(String, String)| {
        value.is_empty() || request.headers.get_all(name).iter().any(|sent| sent == value.trim())
    };
    request.method == Method::GET
        && (target == probe.path || percent_decode_str(target).eq(percent_decode_str(&probe.path)))
        && probe.headers.iter().all(has)
}

/// Applications tell probes by it. Nothing else that the asker wrote reaches them.
fn is_kubelets(agent: &[u8]) -> bool {
    agent.strip_prefix(b"kube-probe/").is_some_and(|version| {
        version.len() <= 16
            && version.iter().all(|byte| byte.is_ascii_digit() || b".+".contains(byte))
    })
}
