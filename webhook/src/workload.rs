//! Objects that hold a pod's template.

use serde_json::Value;

/// The pod or template in a manifest, and its path there with a closing dot.
pub fn template(manifest: &Value) -> Option<(&Value, &'static str)> {
    let (version, kind) = (manifest["apiVersion"].as_str()?, manifest["kind"].as_str()?);
    let group = version.split_once('/').map_or("", |(group, _)| group);
    let spec = &manifest["spec"];
    match (group, kind) {
        ("", "Pod") => Some((manifest, "")),
        ("", "ReplicationController")
        | ("apps", "Deployment" | "ReplicaSet" | "StatefulSet" | "DaemonSet")
        | ("batch", "Job") => Some((&spec["template"], "spec.template.")),
        ("batch", "CronJob") => {
            Some((&spec["jobTemplate"]["spec"]["template"], "spec.jobTemplate.spec.template."))
        }
        _ => None,
    }
}
