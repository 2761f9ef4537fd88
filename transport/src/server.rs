//! Serves a router until shutdown, then lets requests in flight finish.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use spiffe::SpiffeId;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;
use tower::Layer;

use crate::shutdown::CancellationToken;
use crate::tls::ServerTls;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// Longer than the 90 s for which the API server and reqwest keep an idle connection, so the client closes first.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
const DRAIN_LIMIT: Duration = Duration::from_secs(15);
/// A certificate is checked only in the handshake, so no connection may go on for long after it.
const CONNECTION_LIMIT: Duration = Duration::from_secs(600);

/// The SPIFFE ID of the client's verified certificate. Every request has it as an extension.
#[derive(Clone, Debug)]
pub struct Peer(pub Option<SpiffeId>);

/// The client's address. Every request has it as an extension.
#[derive(Clone, Copy, Debug)]
pub struct Remote(pub IpAddr);

/// Listens on `address`. `[::]` takes both IP families, or IPv4 alone on a node without IPv6.
pub async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let bound = match TcpListener::bind(address).await {
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        bound => bound,
    };
    bound.with_context(|| format!("cannot listen on {address}"))
}

pub async fn serve_tls(
    listener: TcpListener,
    tls: ServerTls,
    routes: Router,
    shutdown: CancellationToken,
) {
    accept(listener, &shutdown, |stream, remote| {
        let (acceptor, routes, shutdown) =
            (TlsAcceptor::from(tls.current()), routes.clone(), shutdown.clone());
        async move {
            let Ok(Ok(stream)) = timeout(HANDSHAKE_LIMIT, acceptor.accept(stream)).await else {
                return;
            };
            let leaf = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
            let peer = Peer(leaf.and_then(|leaf| spiffe::cert::spiffe_id_from_der(leaf).ok()));
            converse(stream, routes, (peer, remote), shutdown).await;
        }
    })
    .await;
}

pub(crate) async fn serve_plain(
    listener: TcpListener,
    routes: Router,
    shutdown: CancellationToken,
) {
    accept(listener, &shutdown, |stream, remote| {
        converse(stream, routes.clone(), (Peer(None), remote), shutdown.clone())
    })
    .await;
}

async fn accept<F>(
    listener: TcpListener,
    shutdown: &CancellationToken,
    handle: impl Fn(TcpStream, Remote) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let connections = TaskTracker::new();
    while let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, address)) => {
                let _ = stream.set_nodelay(true);
                connections.spawn(handle(stream, Remote(address.ip().to_canonical())));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    connections.close();
    if timeout(DRAIN_LIMIT, connections.wait()).await.is_err() {
        tracing::warn!(open = connections.len(), "stopping with requests unfinished");
    }
}

async fn converse<S>(
    stream: S,
    routes: Router,
    (peer, remote): (Peer, Remote),
    shutdown: CancellationToken,
) where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let service = TowerToHyperService::new(Extension(remote).layer(Extension(peer).layer(routes)));
    let mut connection = std::pin::pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_LIMIT)
            .serve_connection(TokioIo::new(stream), service)
    );
    let ended = tokio::select! {
        ended = connection.as_mut() => ended,
        _ = timeout(CONNECTION_LIMIT, shutdown.cancelled()) => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "connection failed");
    }
}
