//! Sends spans to the collector in batches. A collector that is slow or gone loses spans, and never delays a call.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http::Request;
use http::header::CONTENT_TYPE;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, Opts, Registry};
use prost::Message;
use remit_core::bundle::Bundle;
use tokio::runtime::Handle;

use super::otlp::{self, Value};
use crate::gate::Gate;

const BATCH_DELAY: Duration = Duration::from_millis(500);
const SEND_LIMIT: Duration = Duration::from_secs(3);
/// Of spans that wait. As much again may be in flight.
const MAX_BYTES: usize = 512 << 10;

pub(crate) struct Exporter {
    waiting: Mutex<Batch>,
    /// Held while a batch is in flight. Whether the last one failed, so that an outage is logged once.
    failing: tokio::sync::Mutex<bool>,
    spans: IntCounterVec,
}

#[derive(Default)]
struct Batch {
    spans: Vec<Vec<u8>>,
    bytes: usize,
}

impl Exporter {
    pub(crate) fn new(registry: &Registry) -> prometheus::Result<Self> {
        let about = Opts::new("remit_sidecar_spans_total", "Spans, exported or dropped.");
        let spans = IntCounterVec::new(about, &["outcome"])?;
        registry.register(Box::new(spans.clone()))?;
        Ok(Self { waiting: Mutex::default(), failing: Default::default(), spans })
    }
}

impl Gate {
    pub(super) fn queue_span(self: &Arc<Self>, span: &otlp::Span) {
        let (encoded, mut batch) = (span.encode_to_vec(), self.exporter.waiting.lock());
        if batch.bytes + encoded.len() > MAX_BYTES {
            return self.exporter.spans.with_label_values(&["dropped"]).inc();
        }
        let is_first = batch.spans.is_empty();
        batch.bytes += encoded.len();
        batch.spans.push(encoded);
        drop(batch);
        if is_first && let Ok(runtime) = Handle::try_current() {
            let gate = self.clone();
            runtime.spawn(async move {
                tokio::time::sleep(BATCH_DELAY).await;
                gate.export_spans().await;
            });
        }
    }

    /// Sends the spans that wait.
    pub async fn export_spans(self: &Arc<Self>) {
        let mut failing = self.exporter.failing.lock().await;
        let Batch { spans, .. } = std::mem::take(&mut *self.exporter.waiting.lock());
        let (count, terms) = (spans.len() as u64, self.terms());
        let Some(endpoint) = terms.bundle().otlp_endpoint.as_ref().filter(|_| count > 0) else {
            return;
        };
        let sent = async {
            let request = Request::post(format!("{}/v1/traces", endpoint.trim_end_matches('/')))
                .header(CONTENT_TYPE, "application/x-protobuf")
                .body(request(terms.bundle(), spans).encode_to_vec().into())?;
            let answer = tokio::time::timeout(SEND_LIMIT, terms.elsewhere().send(request)).await;
            let status = answer.context("it did not answer in time")??.status();
            anyhow::ensure!(status.is_success(), "it answered {status}");
            anyhow::Ok(())
        }
        .await;
        if let (false, Err(error)) = (*failing, &sent) {
            tracing::warn!(%endpoint, error = format!("{error:#}"), "the collector takes no spans");
        }
        *failing = sent.is_err();
        let outcome = if *failing { "dropped" } else { "exported" };
        self.exporter.spans.with_label_values(&[outcome]).inc_by(count);
    }
}

fn request(bundle: &Bundle, spans: Vec<Vec<u8>>) -> otlp::ExportRequest {
    let (name, version) = (env!("CARGO_PKG_NAME"), env!("CARGO_PKG_VERSION"));
    let about = [
        ("service.name", name),
        ("service.version", version),
        ("k8s.namespace.name", bundle.namespace.as_str()),
        ("remit.agent", bundle.agent.as_str()),
    ];
    let attributes = otlp::attributes(about.map(|(key, text)| (key, Value::Text(text.into()))));
    let scope = otlp::Scope { name: name.into(), version: version.into() };
    otlp::ExportRequest {
        resource_spans: vec![otlp::ResourceSpans {
            resource: otlp::Resource { attributes },
            scope_spans: vec![otlp::ScopeSpans { scope, spans }],
        }],
    }
}
