//! The authority's Deployment and the claim that holds its database.

use remit_core::units::Size;
use serde_json::{Value, json};

use super::governor::installed;
use crate::context::Context;
use crate::status::Health;

pub(super) const NAME: &str = "remit-authority";
const DEFAULT_SIZE: Size = Size::from_bytes(10 << 30);
const USER: u32 = 65532;

pub(super) async fn ensure(context: &Context) -> anyhow::Result<()> {
    let claimed = context.claims.ensure(claim(context)).await;
    let deployed = context.deployments.ensure(installed(context, deployment(context))).await;
    claimed.and(deployed).map(drop)
}

pub(super) fn unbound(context: &Context) -> Option<Health> {
    let claim = context.claims.live.get(&context.config.namespace, NAME)?;
    let advice = "if the cluster has no default StorageClass, set spec.authority.storage.sqlite.storageClassName";
    (claim.pointer("/status/phase")? != "Bound").then(|| {
        Health::waiting(
            "StoragePending",
            format!("PersistentVolumeClaim/{NAME} has no volume yet; {advice}"),
        )
    })
}

/// It has no owner, so the audit records outlive an uninstall.
fn claim(context: &Context) -> Value {
    let sqlite = context.cache.read().governor().sqlite().cloned();
    let size = sqlite.as_ref().and_then(|sqlite| sqlite.size).unwrap_or(DEFAULT_SIZE);
    let mut claim = json!({
        "apiVersion": "v1",
        "kind": "PersistentVolumeClaim",
        "metadata": {"namespace": context.config.namespace, "name": NAME},
        "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}},
    });
    // A merge leaves out what is null.
    json_patch::merge(
        &mut claim,
        &json!({"spec": {"storageClassName": sqlite.and_then(|sqlite| sqlite.storage_class_name)}}),
    );
    claim
}

fn deployment(context: &Context) -> Value {
    let config = &context.config;
    let labels =
        json!({"app.kubernetes.io/name": "remit", "app.kubernetes.io/component": "authority"});
    let container = json!({
        "name": "authority",
        "image": config.image,
        "command": ["/usr/local/bin/remit", "authority", "--namespace", config.namespace],
        "ports": [{"name": "https", "containerPort": 8443}, {"name": "admin", "containerPort": 9090}],
        "startupProbe": {"httpGet": {"path": "/live", "port": "admin"}, "periodSeconds": 1, "failureThreshold": 300},
        "readinessProbe": {"httpGet": {"path": "/ready", "port": "admin"}, "periodSeconds": 5, "timeoutSeconds": 5},
        "livenessProbe": {"httpGet": {"path": "/live", "port": "admin"}, "timeoutSeconds": 5, "failureThreshold": 6},
        "resources": {"requests": {"cpu": "20m", "memory": "64Mi"}, "limits": {"memory": "1Gi"}},
        "securityContext": {"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [
            {"name": "secrets", "mountPath": "/var/run/remit/secrets", "readOnly": true},
            {"name": "state", "mountPath": "/var/lib/remit"},
        ],
    });
    let mut pod = json!({
        "serviceAccountName": NAME,
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "securityContext": {
            "runAsNonRoot": true, "runAsUser": USER, "runAsGroup": USER, "fsGroup": USER,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [
            {"name": "secrets", "secret": {"secretName": NAME}},
            {"name": "state", "persistentVolumeClaim": {"claimName": NAME}},
        ],
    });
    json_patch::merge(&mut pod, &config.placement);
    json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": {"namespace": config.namespace, "name": NAME, "labels": labels},
        "spec": {
            "replicas": 1,
            // The claim can be mounted on one node at a time.
            "strategy": {"type": "Recreate"},
            "selector": {"matchLabels": labels},
            "template": {
                "metadata": {"labels": labels, "annotations": {"prometheus.io/scrape": "true", "prometheus.io/port": "9090"}},
                "spec": pod,
            },
        },
    })
}
