//! AIP's four metrics, and Remit's own. Every label comes from the bundle or a fixed list, never from the agent.

use prometheus::{
    CounterVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry,
    exponential_buckets,
};
use remit_core::audit::{Decision, DlpAction, DlpScope, Entry};
use remit_core::budget::Dimension;

pub(super) struct Metrics {
    calls: IntCounterVec,
    denials: IntCounterVec,
    holds: IntCounter,
    monitored: IntCounterVec,
    dlp: IntCounterVec,
    tokens: IntCounterVec,
    cost: CounterVec,
    degradations: IntCounterVec,
    inbound: IntCounterVec,
    pub(super) verification: Histogram,
}

impl Metrics {
    pub(super) fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name: &str, help: &str, labels: &[&str]| {
            let counter = IntCounterVec::new(Opts::new(name, help), labels)?;
            registry.register(Box::new(counter.clone())).map(|()| counter)
        };
        let holds = IntCounter::new("aip_holds_total", "Calls held for approval.")?;
        let latency = HistogramOpts::new(
            "aip_verification_latency_seconds",
            "Time taken to reach the verdict on a call.",
        );
        let verification =
            Histogram::with_opts(latency.buckets(exponential_buckets(0.000_025, 4.0, 9)?))?;
        registry.register(Box::new(holds.clone()))?;
        registry.register(Box::new(verification.clone()))?;
        let cost = CounterVec::new(
            Opts::new("remit_model_cost_dollars_total", "What model calls were charged."),
            &["upstream"],
        )?;
        registry.register(Box::new(cost.clone()))?;
        Ok(Self {
            tokens: counter(
                "remit_model_tokens_total",
                "Tokens of model calls.",
                &["upstream", "direction"],
            )?,
            degradations: counter(
                "remit_degradations_total",
                "Limits reached, and what was done.",
                &["cause", "action"],
            )?,
            inbound: counter(
                "remit_inbound_calls_total",
                "Calls to served ports, by decision.",
                &["port", "decision", "reason"],
            )?,
            cost,
            calls: counter("aip_calls_total", "Calls, by decision.", &["upstream", "decision"])?,
            denials: counter(
                "aip_denials_total",
                "Calls refused and responses withheld.",
                &["upstream", "code", "reason"],
            )?,
            monitored: counter(
                "remit_monitored_total",
                "What Monitor mode would have refused.",
                &["upstream", "reason"],
            )?,
            dlp: counter(
                "remit_dlp_matches_total",
                "Calls in which a DLP rule matched.",
                &["rule", "scope", "action"],
            )?,
            holds,
            verification,
        })
    }

    pub(super) fn count(&self, entry: &Entry) {
        let [upstream, code, reason] = [&entry.upstream, &entry.error_code, &entry.reason]
            .map(|label| label.as_deref().unwrap_or_default());
        if let Some(call) = &entry.inbound {
            let decision = if entry.decision == Decision::Allow { "ALLOW" } else { "DENY" };
            return self
                .inbound
                .with_label_values(&[&call.port.to_string(), decision, reason])
                .inc();
        }
        let decision = match entry.decision {
            Decision::Allow => "ALLOW",
            Decision::Deny => {
                self.denials.with_label_values(&[upstream, code, reason]).inc();
                "DENY"
            }
            Decision::Hold => {
                self.holds.inc();
                "HOLD"
            }
        };
        if entry.follows.is_none() {
            self.calls.with_label_values(&[upstream, decision]).inc();
        }
        if entry.monitored {
            self.monitored.with_label_values(&[upstream, reason]).inc();
        }
        if let Some(charge) = entry.usage {
            self.tokens.with_label_values(&[upstream, "input"]).inc_by(charge.tokens.all_input());
            self.tokens.with_label_values(&[upstream, "output"]).inc_by(charge.tokens.output);
            self.cost
                .with_label_values(&[upstream])
                .inc_by(Dimension::Cost.in_units(charge.micro_usd));
        }
        if let Some(event) = &entry.governance {
            self.degradations.with_label_values(&[&event.cause, &event.action]).inc();
        }
        for event in &entry.dlp {
            let scope = if event.scope == DlpScope::Request { "request" } else { "response" };
            let action = if event.action == DlpAction::Blocked { "blocked" } else { "redacted" };
            self.dlp.with_label_values(&[&event.rule, scope, action]).inc();
        }
    }
}
