//! The uplink's gauges, read at each scrape.

use std::time::Instant;

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntGauge, IntGaugeVec, Opts};
use tokio::sync::watch;

use super::{Lease, Standing};
use crate::audit::AuditLog;
use crate::svid::Svids;

pub(super) struct Gauges {
    audit: AuditLog,
    svid: Svids,
    standing: watch::Receiver<Standing>,
    spool_bytes: IntGauge,
    revision: IntGauge,
    lease_left: IntGauge,
    svid_expiry: IntGaugeVec,
}

impl Gauges {
    pub(super) fn new(
        audit: AuditLog,
        svid: Svids,
        standing: watch::Receiver<Standing>,
    ) -> prometheus::Result<Self> {
        let expiry = Opts::new(
            "remit_sidecar_svid_expiry_timestamp_seconds",
            "When the sidecar's SVID expires.",
        );
        Ok(Self {
            audit,
            svid,
            standing,
            spool_bytes: IntGauge::new(
                "remit_sidecar_spool_bytes",
                "Audit records that the authority has yet to take.",
            )?,
            revision: IntGauge::new(
                "remit_sidecar_bundle_revision",
                "The revision in use, or 0 without a bundle.",
            )?,
            lease_left: IntGauge::new(
                "remit_sidecar_lease_remaining_seconds",
                "How long the lease still runs.",
            )?,
            svid_expiry: IntGaugeVec::new(expiry, &["spiffe_id"])?,
        })
    }

    fn all(&self) -> [&dyn Collector; 4] {
        [&self.spool_bytes, &self.revision, &self.lease_left, &self.svid_expiry]
    }
}

impl Collector for Gauges {
    fn desc(&self) -> Vec<&Desc> {
        self.all().into_iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let Standing { bundle, lease, .. } = self.standing.borrow().clone();
        self.spool_bytes.set(self.audit.spooled_bytes() as i64);
        self.revision.set(bundle.map_or(0, |bundle| bundle.revision as i64));
        self.lease_left.set(match lease {
            Lease::Until(end) => end.saturating_duration_since(Instant::now()).as_secs() as i64,
            Lease::Pending | Lease::Withdrawn(_) => 0,
        });
        if let Some(svid) = &*self.svid.0.borrow() {
            self.svid_expiry.with_label_values(&[&svid.spiffe_id]).set(svid.expires.as_second());
        }
        self.all().into_iter().flat_map(Collector::collect).collect()
    }
}
