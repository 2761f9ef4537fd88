//! A scripted upstream that remembers everything it receives.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

pub(crate) type Seen = Request<Bytes>;

pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    seen: Arc<Mutex<Vec<Seen>>>,
    connections: Arc<AtomicUsize>,
}

impl Peer {
    pub(crate) async fn start(
        script: impl Fn(&Seen) -> Response<Body> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let peer = Self {
            address: listener.local_addr().unwrap(),
            seen: Arc::default(),
            connections: Arc::default(),
        };
        let (script, seen, connections) =
            (Arc::new(script), peer.seen.clone(), peer.connections.clone());
        let service = service_fn(move |request: Request<hyper::body::Incoming>| {
            let (script, seen) = (script.clone(), seen.clone());
            async move {
                let (head, body) = request.into_parts();
                let request = Request::from_parts(
                    head,
                    axum::body::to_bytes(Body::new(body), usize::MAX).await?,
                );
                seen.lock().push(request.clone());
                Ok::<_, axum::Error>(script(&request))
            }
        });
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                connections.fetch_add(1, SeqCst);
                let service = service.clone();
                tokio::spawn(async move {
                    auto::Builder::new(TokioExecutor::new())
                        .serve_connection(TokioIo::new(stream), service)
                        .await
                });
            }
        });
        peer
    }

    /// Answers every request with its own body and Content-Type.
    pub(crate) async fn mirror() -> Self {
        Self::start(|seen| {
            let media = seen
                .headers()
                .get("content-type")
                .map_or("text/plain", |value| value.to_str().unwrap());
            reply(media, seen.body().clone())
        })
        .await
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub(crate) fn seen(&self) -> Vec<Seen> {
        self.seen.lock().clone()
    }

    pub(crate) fn last(&self) -> Seen {
        self.seen().pop().unwrap()
    }

    /// Not so much as a connection.
    pub(crate) fn is_untouched(&self) -> bool {
        self.connections.load(SeqCst) == 0
    }
}

pub(crate) fn reply(media: &str, body: impl Into<Body>) -> Response<Body> {
    Response::builder().header("content-type", media).body(body.into()).unwrap()
}

/// A body without a length, in these chunks.
pub(crate) fn chunked<T: Into<Bytes> + Send + 'static>(chunks: Vec<T>) -> Body {
    Body::from_stream(futures::stream::iter(chunks.into_iter().map(Ok::<_, Infallible>)))
}

/// A body that a test writes as it goes, and that a script can take once. An `Err` breaks the connection.
pub(crate) fn fed()
-> (mpsc::UnboundedSender<Result<String, String>>, impl Fn() -> Body + Send + Sync) {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let body =
        Mutex::new(Body::from_stream(futures::stream::poll_fn(move |cx| receiver.poll_recv(cx))));
    (sender, move || std::mem::take(&mut *body.lock()))
}
