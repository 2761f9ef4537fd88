//! The authority's metrics.

use prometheus::{IntCounter, IntGauge, Registry};

pub(crate) struct Metrics {
    pub(crate) records: IntCounter,
    pub(crate) refused_segments: IntCounter,
    pub(crate) sidecars: IntGauge,
    pub(crate) store_bytes: IntGauge,
}

impl Metrics {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let metrics = Self {
            records: IntCounter::new(
                "remit_authority_audit_records_total",
                "Audit records stored.",
            )?,
            refused_segments: IntCounter::new(
                "remit_authority_refused_segments_total",
                "Audit segments not stored.",
            )?,
            sidecars: IntGauge::new("remit_authority_sidecars", "Sidecars that are in touch.")?,
            store_bytes: IntGauge::new("remit_authority_store_bytes", "Size of the database.")?,
        };
        registry.register(Box::new(metrics.records.clone()))?;
        registry.register(Box::new(metrics.refused_segments.clone()))?;
        registry.register(Box::new(metrics.sidecars.clone()))?;
        registry.register(Box::new(metrics.store_bytes.clone()))?;
        Ok(metrics)
    }
}
