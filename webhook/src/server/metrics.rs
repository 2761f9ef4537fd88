use super::Request;
use crate::{Notice, Severity};
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};
use std::{collections::BTreeSet, time::Duration};

/// Whoever can reach the webhook can name any resource, so only those it is registered for become labels.
const RESOURCES: &[&str] = &[
    "pods",
    "agents",
    "agentnamespaces",
    "agentpolicies",
    "exemptions",
    "governors",
    "approvals",
    "deployments",
    "replicasets",
    "statefulsets",
    "daemonsets",
    "jobs",
    "cronjobs",
    "replicationcontrollers",
];

pub(super) struct Metrics {
    requests: IntCounterVec,
    rejections: IntCounterVec,
    duration: HistogramVec,
}

impl Metrics {
    pub(super) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name: &str, help: &str, labels: &[&str]| {
            let counter = IntCounterVec::new(Opts::new(name, help), labels)?;
            registry.register(Box::new(counter.clone())).map(|()| counter)
        };
        let buckets =
            vec![0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];
        let options = HistogramOpts::new(
            "remit_admission_duration_seconds",
            "Time to answer the API server.",
        )
        .buckets(buckets);
        let duration = HistogramVec::new(options, &["hook"])?;
        registry.register(Box::new(duration.clone()))?;
        Ok(Self {
            requests: counter(
                "remit_admission_requests_total",
                "Objects judged, dry runs included.",
                &["resource", "verdict"],
            )?,
            rejections: counter(
                "remit_admission_rejections_total",
                "Objects rejected, or admitted only because of Monitor mode, once for each reason.",
                &["resource", "reason", "mode"],
            )?,
            duration,
        })
    }

    pub(super) fn time(&self, hook: &str, taken: Duration) {
        self.duration.with_label_values(&[hook]).observe(taken.as_secs_f64());
    }

    pub(super) fn count(&self, request: &Request, notices: &[Notice]) {
        let resource = RESOURCES
            .iter()
            .copied()
            .find(|known| *known == request.resource.resource)
            .unwrap_or("other");
        let any = |severity| notices.iter().any(|notice| notice.severity == severity);
        let verdict = if any(Severity::Reject) {
            "rejected"
        } else if any(Severity::Monitor) {
            "monitored"
        } else {
            "admitted"
        };
        self.requests.with_label_values(&[resource, verdict]).inc();
        let faults = notices.iter().filter(|notice| notice.severity != Severity::Warn);
        for (reason, enforced) in
            faults.map(|notice| (notice.reason, notice.rejects())).collect::<BTreeSet<_>>()
        {
            self.rejections
                .with_label_values(&[
                    resource,
                    &format!("{reason:?}"),
                    if enforced { "Enforce" } else { "Monitor" },
                ])
                .inc();
        }
    }
}
