//! The plain HTTP port of every part: `/ready`, `/live` and `/metrics`.

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use prometheus::core::Collector;
use prometheus::{IntGauge, Opts, Registry, TextEncoder};
use tokio::net::TcpListener;

use crate::server;
use crate::shutdown::CancellationToken;

/// Serves until `shutdown`. `ready` says why the part is not ready, and the kubelet shows that in its Event.
pub async fn serve(
    listener: TcpListener,
    part: &'static str,
    metrics: Registry,
    ready: impl Fn() -> Result<(), String> + Send + Sync + 'static,
    shutdown: CancellationToken,
) {
    let ready = Arc::new(ready);
    let scraped = ready.clone();
    let readiness = move || async move {
        match ready() {
            Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
        }
    };
    let scrape = move || async move {
        exposition(part, scraped().is_ok(), &metrics)
            .map(|text| ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
            .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
    };
    let routes = Router::new()
        .route("/ready", get(readiness))
        .route("/live", get(|| async { "live\n" }))
        .route("/metrics", get(scrape));
    server::serve_plain(listener, routes, shutdown).await;
}

/// With `remit_ready`, by which alerts find a part whatever the scrape's job is called.
fn exposition(part: &str, is_ready: bool, metrics: &Registry) -> prometheus::Result<String> {
    let about = Opts::new("remit_ready", "1 while this part of Remit is ready.")
        .const_label("part", part)
        .const_label("version", env!("CARGO_PKG_VERSION"));
    let ready = IntGauge::with_opts(about)?;
    ready.set(is_ready.into());
    TextEncoder::new().encode_to_string(&[metrics.gather(), ready.collect()].concat())
}
