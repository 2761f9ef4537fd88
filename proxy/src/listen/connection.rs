//! A connection whose destination is known: opened as HTTP, or passed on as it is.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::body::Body;
use futures::future::BoxFuture;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use remit_core::catalogue::Scheme;
use remit_core::decision::Refusal;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::names::upstreams_at;
use super::tunnel::Tunnel;
use super::{Server, Slot};
use crate::gate::{Refused, Subject, Terms};
use crate::upstream::{READ_BUFFER, WINDOW};
use crate::web::{self, Arrival, Origin};

/// For a TLS handshake, and again for the first request's head.
pub(super) const OPENING_LIMIT: Duration = Duration::from_secs(30);
/// Longer than clients keep an idle connection, so that they close first.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
const MAX_STREAMS: u32 = 100;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

pub(crate) enum Plan {
    Open(Origin),
    Pass(Box<Tunnel>),
}

impl Plan {
    /// `label` is a name that the agent looked up to find `host`, for the record.
    pub(crate) async fn new(
        terms: Terms,
        host: String,
        port: u16,
        label: Option<String>,
    ) -> Result<Self, Refused> {
        let upstream = upstreams_at(&terms.bundle().catalogue, &host, port).first().copied();
        match upstream
            .and_then(|upstream| Some((upstream.url.scheme, terms.visit(&upstream.name, &host)?)))
        {
            Some((scheme @ (Scheme::Http | Scheme::Https), _)) => {
                Ok(Self::Open(Origin { tls: scheme == Scheme::Https, host, port }))
            }
            Some((_, visit)) => {
                Tunnel::to_upstream(visit, host, port).await.map(|tunnel| Self::Pass(tunnel.into()))
            }
            None => {
                Tunnel::elsewhere(terms, host, port, label).map(|tunnel| Self::Pass(tunnel.into()))
            }
        }
    }

    // Boxed, because a CONNECT request leads back here.
    pub(crate) fn follow(
        self,
        server: Arc<Server>,
        stream: impl Stream,
        slot: Slot,
    ) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            match self {
                Self::Pass(tunnel) => tunnel.run(stream).await,
                Self::Open(origin) if !origin.tls => {
                    server.serve_http(stream, Arrival::For(origin), slot).await
                }
                Self::Open(origin) => match server.open_tls(&origin, stream).await {
                    Ok(stream) => server.serve_http(stream, Arrival::For(origin), slot).await,
                    Err(error) => {
                        let subject = Subject {
                            host: Some(origin.authority()),
                            action: "connect".into(),
                            ..Subject::default()
                        };
                        let why = format!(
                            "its TLS handshake failed ({error}); the client must trust the pod's CA"
                        );
                        tracing::warn!(host = origin.host, why, "cannot open a connection");
                        server.gate.terms().refuse(&subject, Refusal::malformed(why));
                    }
                },
            }
        })
    }
}

impl Server {
    /// The certificate is for the host that the connection was made to, whatever server name the client sends.
    async fn open_tls<S: Stream>(
        &self,
        origin: &Origin,
        stream: S,
    ) -> anyhow::Result<impl Stream + use<S>> {
        let acceptor =
            TlsAcceptor::from(self.issuer.server_for(origin.host.trim_matches(['[', ']']))?);
        Ok(timeout(OPENING_LIMIT, acceptor.accept(stream)).await??)
    }

    pub(super) async fn serve_http(
        self: Arc<Self>,
        stream: impl Stream,
        arrival: Arrival,
        slot: Slot,
    ) {
        let (shutdown, used) = (self.shutdown.clone(), AtomicBool::new(false));
        let context = Arc::new((self, arrival, slot));
        let service = service_fn(|request: http::Request<hyper::body::Incoming>| {
            used.store(true, Relaxed);
            let context = context.clone();
            async move {
                Ok::<_, Infallible>(
                    web::answer(&context.0, &context.1, &context.2, request.map(Body::new)).await,
                )
            }
        });
        let builder = http_server();
        let mut connection =
            std::pin::pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
        let silent = async {
            tokio::time::sleep(OPENING_LIMIT).await;
            if used.load(Relaxed) {
                std::future::pending::<()>().await;
            }
        };
        let ended = tokio::select! {
            ended = connection.as_mut() => ended,
            () = silent => return,
            () = shutdown.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        let Err(error) = ended else { return };
        tracing::debug!(%error, "connection failed");
        if let Some(error) = error.downcast_ref::<hyper::Error>().filter(|error| error.is_parse()) {
            context.0.gate.terms().refuse(
                &Subject::default(),
                Refusal::malformed(format_args!("it is not HTTP: {error}")),
            );
        }
    }
}

pub(crate) fn http_server() -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_LIMIT)
        .max_buf_size(READ_BUFFER);
    builder
        .http2()
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(WINDOW / 4)
        .initial_connection_window_size(WINDOW)
        .max_send_buf_size(READ_BUFFER);
    builder
}
