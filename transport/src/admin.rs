//! The plain HTTP port of every part: `/ready`, `/live` and `/metrics`.

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use prometheus::{Registry, TextEncoder};
use tokio::net::TcpListener;

use crate::server;
use crate::shutdown::CancellationToken;

/// Serves until `shutdown`. `ready` says why the part is not ready, and the kubelet shows that in its Event.
pub async fn serve(
    listener: TcpListener,
    metrics: Registry,
    ready: impl Fn() -> Result<(), String> + Send + Sync + 'static,
    shutdown: CancellationToken,
) {
    let ready = Arc::new(ready);
    let readiness = move || async move {
        match ready() {
            Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
        }
    };
    let scrape = move || async move {
        TextEncoder::new()
            .encode_to_string(&metrics.gather())
            .map(|text| ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
            .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
    };
    let routes = Router::new()
        .route("/ready", get(readiness))
        .route("/live", get(|| async { "live\n" }))
        .route("/metrics", get(scrape));
    server::serve_plain(listener, routes, shutdown).await;
}
