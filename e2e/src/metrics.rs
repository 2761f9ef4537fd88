//! What Prometheus would scrape.

use crate::{REMIT_NAMESPACE, kubectl};

/// Prometheus's text format.
pub struct Metrics(pub String);

impl Metrics {
    pub fn of_sidecar(namespace: &str, pod: &str) -> Self {
        Self(scrape(namespace, pod, 8788))
    }

    /// Every replica of `operator`, `webhook` or `authority`.
    pub fn of_component(component: &str) -> Self {
        let selector = format!("app.kubernetes.io/component={component}");
        let ready =
            r#"jsonpath={.items[?(@.status.containerStatuses[0].ready==true)].metadata.name}"#;
        let pods = kubectl(&["get", "pods", "-n", REMIT_NAMESPACE, "-l", &selector, "-o", ready])
            .success();
        Self(pods.split_whitespace().map(|pod| scrape(REMIT_NAMESPACE, pod, 9090)).collect())
    }

    /// The samples of `name` that have all of `labels`, each written as `verdict="allow"`.
    pub fn samples(&self, name: &str, labels: &[&str]) -> Vec<&str> {
        let named = |line: &&str| line.split(['{', ' ']).next() == Some(name);
        self.0
            .lines()
            .filter(named)
            .filter(|line| labels.iter().all(|label| line.contains(label)))
            .collect()
    }

    pub fn sum(&self, name: &str, labels: &[&str]) -> f64 {
        self.samples(name, labels)
            .iter()
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum()
    }
}

fn scrape(namespace: &str, pod: &str, port: u16) -> String {
    kubectl(&[
        "get",
        "--raw",
        &format!("/api/v1/namespaces/{namespace}/pods/{pod}:{port}/proxy/metrics"),
    ])
    .success()
}
