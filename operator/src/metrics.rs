//! The operator's metrics.

use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

pub(crate) struct Metrics {
    pub(crate) reconciles: IntCounterVec,
    pub(crate) writes: IntCounter,
    pub(crate) svids: IntCounterVec,
    pub(crate) in_sync: IntGauge,
}

impl Metrics {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let counters = |name, help, labels| IntCounterVec::new(Opts::new(name, help), labels);
        let metrics = Self {
            reconciles: counters(
                "remit_operator_reconciles_total",
                "Reconciliations.",
                &["kind", "result"],
            )?,
            writes: IntCounter::new(
                "remit_operator_writes_total",
                "Objects and statuses sent to the API server.",
            )?,
            svids: counters("remit_operator_svids_total", "Requests for an SVID.", &["result"])?,
            in_sync: IntGauge::new(
                "remit_operator_in_sync",
                "1 while the authority has every bundle.",
            )?,
        };
        registry.register(Box::new(metrics.reconciles.clone()))?;
        registry.register(Box::new(metrics.writes.clone()))?;
        registry.register(Box::new(metrics.svids.clone()))?;
        registry.register(Box::new(metrics.in_sync.clone()))?;
        Ok(metrics)
    }
}
