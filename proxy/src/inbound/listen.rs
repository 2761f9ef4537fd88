//! The one port that served ports are redirected to, and that the kubelet's probes come to directly.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::body::Body;
use http::{Request, Response};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use remit_core::pod::INBOUND_PORT;
use remit_transport::svid::{Svid, caller_of};
use rustls::ServerConfig;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, TryAcquireError};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::{Door, Link};
use crate::gate::Terms;
use crate::listen::{http_server, next_connection};
use crate::upstream::tune;

/// Apart from the agent's own connections and from each other, so that a crowd at the door stops nothing else.
const MAX_CALLERS: usize = 1024;
const MAX_PROBES: usize = 512;
/// Anyone can connect, and a kubelet that found no room would restart the application.
const MAX_PROBES_FROM_ONE: usize = 32;
/// A caller's sidecar puts all of its pod's calls on one connection, and many of them stay open.
const MAX_STREAMS: u32 = 1024;
/// For a connection's first byte, and again for its TLS handshake.
const OPENING_LIMIT: Duration = Duration::from_secs(10);
/// After this a connection takes no new request, so that its caller must show a current certificate.
const LIFETIME: Duration = Duration::from_secs(300);
const PROBE_LIFETIME: Duration = Duration::from_secs(5);
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) struct Shared {
    callers: Semaphore,
    probes: Semaphore,
    probers: Mutex<HashMap<IpAddr, Arc<Semaphore>>>,
    tls: Mutex<Option<(Arc<Svid>, Arc<ServerConfig>)>>,
}

impl Shared {
    pub(super) fn new() -> Self {
        let (callers, probes) = (Semaphore::new(MAX_CALLERS), Semaphore::new(MAX_PROBES));
        Self { callers, probes, probers: Mutex::default(), tls: Mutex::default() }
    }

    /// One of the probe connections that an address may have open.
    fn share_of(&self, prober: IpAddr) -> Result<OwnedSemaphorePermit, TryAcquireError> {
        let mut probers = self.probers.lock();
        probers.retain(|_, share| share.available_permits() < MAX_PROBES_FROM_ONE);
        let share =
            probers.entry(prober).or_insert_with(|| Semaphore::new(MAX_PROBES_FROM_ONE).into());
        share.clone().try_acquire_owned()
    }
}

/// Listens in one address family only, since each has its own way to tell where a connection was going.
pub(crate) fn bind(any: IpAddr) -> io::Result<TcpListener> {
    let socket = if any.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if any.is_ipv6() {
        SockRef::from(&socket).set_only_v6(true)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind((any, INBOUND_PORT).into())?;
    socket.listen(1024)
}

impl Door {
    /// `destination` tells where a connection was going. One that was not going to a guarded port is a probe's.
    pub fn open(
        self: &Arc<Self>,
        listener: TcpListener,
        destination: impl Fn(&TcpStream) -> Option<SocketAddr> + Send + 'static,
    ) {
        let door = self.clone();
        tokio::spawn(async move {
            loop {
                let (door, stream) = (door.clone(), next_connection(&listener).await);
                let to = destination(&stream).filter(|to| door.guarded.ports.contains(&to.port()));
                tokio::spawn(async move {
                    if let Err(error) = door.connect(stream, to).await {
                        tracing::debug!(
                            error = format!("{error:#}"),
                            "a caller's connection failed"
                        );
                    }
                });
            }
        });
    }

    async fn connect(
        self: Arc<Self>,
        stream: TcpStream,
        to: Option<SocketAddr>,
    ) -> anyhow::Result<()> {
        tune(&stream);
        let door = self.clone();
        let Some(to) = to else {
            let _share = self.listening.share_of(stream.peer_addr()?.ip())?;
            let (_slot, pod) = (self.listening.probes.try_acquire()?, stream.local_addr()?.ip());
            let answer = move |request: Request<Body>| {
                let door = door.clone();
                async move { door.probe(pod, request.into_parts().0).await }
            };
            return serve(stream, PROBE_LIFETIME, answer).await;
        };
        let _slot = self.listening.callers.try_acquire()?;
        let is_served = |terms: Terms| !matches!(terms.served(to.port()), Ok(None));
        if !is_served(self.gate.terms()) {
            let enforced = |terms: Terms| (terms.enforces() && is_served(terms)).then_some(());
            return tokio::select! {
                ended = pass(stream, to) => ended,
                () = self.gate.watch_for(enforced) => Ok(()),
            };
        }

        let (from, mut first) = (stream.peer_addr()?, [0]);
        timeout(OPENING_LIMIT, stream.peek(&mut first)).await??;
        let answering = |link: Link| {
            let context = Arc::new((door, link));
            move |request: Request<Body>| {
                let context = context.clone();
                async move { context.0.answer(&context.1, request).await }
            }
        };
        if first != [TLS_HANDSHAKE] {
            let link = Link { from, to, tls: false, svid: None };
            return serve(stream, LIFETIME, answering(link)).await;
        }
        let stream =
            timeout(OPENING_LIMIT, TlsAcceptor::from(self.tls()?).accept(stream)).await??;
        let svid = caller_of(stream.get_ref().1.peer_certificates());
        serve(stream, LIFETIME, answering(Link { from, to, tls: true, svid })).await
    }

    fn tls(&self) -> anyhow::Result<Arc<ServerConfig>> {
        let svid = self.gate.svid().context("the sidecar has no current SVID")?;
        let mut made = self.listening.tls.lock();
        if let Some((_, config)) = made.as_ref().filter(|(of, _)| Arc::ptr_eq(of, &svid)) {
            return Ok(config.clone());
        }
        let config = Arc::new(svid.serving_tls()?);
        *made = Some((svid, config.clone()));
        Ok(config)
    }
}

/// A port that the Agent no longer serves is as any other, though the pod's rules still send it here.
async fn pass(mut caller: TcpStream, to: SocketAddr) -> anyhow::Result<()> {
    let mut application = TcpStream::connect(to).await?;
    tune(&application);
    tokio::io::copy_bidirectional(&mut caller, &mut application).await?;
    Ok(())
}

async fn serve<F: Future<Output = Response<Body>> + Send + 'static>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    lifetime: Duration,
    answer: impl Fn(Request<Body>) -> F,
) -> anyhow::Result<()> {
    let service = service_fn(move |request: Request<hyper::body::Incoming>| {
        let answer = answer(request.map(Body::new));
        async { Ok::<_, Infallible>(answer.await) }
    });
    let mut server = http_server();
    server.http2().max_concurrent_streams(MAX_STREAMS);
    let mut connection = pin!(server.serve_connection_with_upgrades(TokioIo::new(stream), service));
    let ended = match timeout(lifetime, connection.as_mut()).await {
        Ok(ended) => ended,
        Err(_) => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    ended.map_err(anyhow::Error::from_boxed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_crowd_out_the_kubelet() {
        let (shared, [stranger, kubelet]) = (Shared::new(), [1, 2].map(|n| [10, 0, 0, n].into()));
        let held: Vec<_> = (0..MAX_PROBES).flat_map(|_| shared.share_of(stranger)).collect();
        assert_eq!(held.len(), MAX_PROBES_FROM_ONE);
        assert!(shared.share_of(kubelet).is_ok());
        drop(held);
        assert!(shared.share_of(stranger).is_ok());
        assert_eq!(shared.probers.lock().len(), 1, "an address with nothing open is forgotten");
    }
}
