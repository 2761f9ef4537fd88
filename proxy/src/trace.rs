//! OpenTelemetry traces: a span for each HTTP request, inside the agent's own trace if it has one.
//!
//! A span says what the request's audit records say, so it holds no argument or header. It ends when the last
//! [`Terms`] that carries it is dropped, which for a stream is when the stream ends.

mod export;
mod otlp;
mod parent;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use remit_core::audit::{Decision, Entry};
use remit_core::budget::Dimension;
use remit_transport::random;
use uuid::Uuid;

pub(crate) use self::export::Exporter;
use self::otlp::Value;
use self::parent::Parent;
use crate::gate::{Gate, Terms};

/// W3C's header, and MCP's key in `_meta`.
pub(crate) const TRACEPARENT: &str = "traceparent";
/// An agent chooses its actions and hosts.
const MAX_TEXT: usize = 256;

pub(crate) struct Span {
    gate: Arc<Gate>,
    id: [u8; 8],
    /// For when the agent has no trace.
    own_trace: [u8; 16],
    started: SystemTime,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    parent: Option<Parent>,
    upstream: Option<String>,
    /// Why the call was refused.
    refusal: Option<String>,
    recorded: bool,
    attributes: BTreeMap<&'static str, Value>,
}

impl Terms {
    /// These terms with a span for one request, if there is a collector.
    pub(crate) fn traced(self, headers: &HeaderMap) -> Self {
        let span = self.bundle().otlp_endpoint.as_ref().and_then(|_| {
            Some(Arc::new(Span {
                gate: self.gate.clone(),
                id: random::bytes().ok()?,
                own_trace: random::bytes().ok()?,
                started: SystemTime::now(),
                notes: Mutex::new(Notes { parent: Parent::of(headers), ..Notes::default() }),
            }))
        });
        self.carrying(span)
    }

    /// Makes this request's span the parent of the upstream's. Monitor mode changes nothing, so not there.
    pub(crate) fn propagate_trace(&self, headers: &mut HeaderMap) {
        let Some(span) = self.span.as_ref().filter(|_| self.enforces()) else { return };
        let own = span.notes.lock().parent.filter(|parent| parent.is_sampled());
        let sent =
            Parent::of(headers).filter(|sent| own.is_some_and(|own| own.trace == sent.trace));
        if let Some(Ok(value)) =
            sent.map(|sent| HeaderValue::try_from(Parent { span: span.id, ..sent }.to_string()))
        {
            headers.insert(TRACEPARENT, value);
        }
    }
}

impl Span {
    /// Takes the parent that a message names, which is nearer to the call than its transport's.
    pub(crate) fn continue_from(&self, traceparent: &str) {
        let mut notes = self.notes.lock();
        notes.parent = Parent::parse(traceparent).or(notes.parent);
    }

    pub(crate) fn answered(&self, status: StatusCode) {
        let status = Value::Int(status.as_u16().into());
        self.notes.lock().attributes.insert("http.response.status_code", status);
    }

    /// Of several records, the span shows the first refusal, or else the last call.
    pub(crate) fn recorded(&self, entry: &Entry, event: Option<Uuid>) {
        let mut notes = self.notes.lock();
        if let Some(charge) = entry.usage {
            let count = |tokens: u64| Value::Int(tokens.try_into().unwrap_or(i64::MAX));
            notes.attributes.extend([
                ("remit.tokens.input", count(charge.tokens.all_input())),
                ("remit.tokens.output", count(charge.tokens.output)),
                ("remit.cost_usd", Value::Double(Dimension::Cost.in_units(charge.micro_usd))),
            ]);
        }
        if notes.refusal.is_some() || (entry.follows.is_some() && entry.reason.is_none()) {
            return;
        }
        let decision = match entry.decision {
            Decision::Allow if entry.monitored => "MONITORED",
            Decision::Allow => "ALLOW",
            Decision::Deny => "DENY",
            Decision::Hold => "HOLD",
        };
        let [event, hold] = [event, entry.hold_id].map(|id| id.map(|id| id.to_string()));
        for (key, text) in [
            ("remit.decision", Some(decision)),
            ("remit.action", Some(entry.tool.as_str())),
            ("remit.upstream", entry.upstream.as_deref()),
            ("remit.host", entry.host.as_deref()),
            ("remit.reason", entry.reason.as_deref()),
            ("remit.rule", entry.rule.as_deref()),
            ("remit.event_id", event.as_deref()),
            ("remit.hold_id", hold.as_deref()),
        ] {
            match text.and_then(|text| text.get(..text.floor_char_boundary(MAX_TEXT))) {
                Some(text) => notes.attributes.insert(key, Value::Text(text.to_owned())),
                None => notes.attributes.remove(key),
            };
        }
        notes.recorded = true;
        notes.upstream.clone_from(&entry.upstream);
        notes.refusal = entry.reason.clone().filter(|_| entry.decision == Decision::Deny);
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        let Notes { parent, upstream, refusal, recorded, attributes } =
            std::mem::take(self.notes.get_mut());
        // The agent's sampling holds. Housekeeping is worth a span only inside a trace.
        if !parent.map_or(recorded, Parent::is_sampled) {
            return;
        }
        let nanos = |time: SystemTime| {
            time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
        };
        self.gate.queue_span(&otlp::Span {
            trace_id: parent.map_or(self.own_trace, |parent| parent.trace).into(),
            span_id: self.id.into(),
            parent_span_id: parent.map(|parent| parent.span.into()).unwrap_or_default(),
            name: upstream.map_or_else(|| "remit".into(), |upstream| format!("remit {upstream}")),
            kind: otlp::CLIENT,
            start_time_unix_nano: nanos(self.started),
            end_time_unix_nano: nanos(SystemTime::now()),
            attributes: otlp::attributes(attributes),
            status: refusal.map(|message| otlp::Status { message, code: otlp::ERROR }),
        });
    }
}
