//! The authority's metrics.

use std::path::Path;

use prometheus::{IntCounter, IntGauge, PullingGauge, Registry};
use rustix::fs::{StatVfs, statvfs};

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

/// Adds gauges of the volume that holds the database. They read NaN if it cannot be asked.
pub(crate) fn report_volume(state: &Path, registry: &Registry) -> prometheus::Result<()> {
    let gauge = |name, help, blocks: fn(&StatVfs) -> u64| {
        let state = state.to_owned();
        let bytes = move || {
            statvfs(&state)
                .map_or(f64::NAN, |volume| blocks(&volume) as f64 * volume.f_frsize as f64)
        };
        registry.register(Box::new(PullingGauge::new(name, help, Box::new(bytes))?))
    };
    gauge("remit_authority_volume_bytes", "Size of the database's volume.", |it| it.f_blocks)?;
    gauge("remit_authority_volume_free_bytes", "Room left on it.", |it| it.f_bavail)
}
