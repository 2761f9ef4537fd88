//! What Argo CD, Flux and `kubectl wait` make of an object's status.

use std::fs;
use std::process::Command;

use remit_e2e::{Namespace, Probe, Ran, repo_path, run, tools_path};
use serde_json::{Value, json};

use super::{items, objects, read};

fn lua(value: &Value) -> String {
    let quoted = |text: &str| {
        format!("\"{}\"", text.bytes().map(|byte| format!("\\{byte:03}")).collect::<String>())
    };
    let table = |fields: Vec<String>| format!("{{{}}}", fields.join(","));
    match value {
        Value::Null => "nil".into(),
        Value::String(text) => quoted(text),
        Value::Array(all) => table(all.iter().map(lua).collect()),
        Value::Object(all) => {
            table(all.iter().map(|(key, it)| format!("[{}]={}", quoted(key), lua(it))).collect())
        }
        plain => plain.to_string(),
    }
}

/// `Status: message`, from the check that `config/argocd` has for this object's kind.
pub(super) fn argo_health(object: &Value) -> String {
    let key =
        format!("resource.customizations.health.remit.dev_{}", object["kind"].as_str().unwrap());
    let settings = objects(&read("config/argocd/health.yaml")).remove(0);
    run(Command::new(tools_path("platform/bin/lua"))
        .arg(repo_path("e2e/programs/argo_health.lua"))
        .args([settings["data"][&key].as_str().expect(&key), &lua(object)]))
    .success()
}

#[test]
fn argo_sees_new_stale_waiting_narrowed_and_stalled_objects_as_they_are() {
    let probe = Probe::define("argo", json!({}));
    let namespace = &probe.namespace;
    let expect = |object: &Value, start: &str| {
        let health = argo_health(object);
        assert!(health.starts_with(start), "{health} for {object}");
    };
    let patch = |object: &str, spec: Value| {
        let patch = json!({"spec": spec}).to_string();
        namespace.kubectl(&["patch", object, "--type=merge", "-p", &patch, "-o", "json"]).json()
    };
    expect(&namespace.get("agent/probe"), "Healthy");

    // The answer to a write is the object before the operator has seen it.
    let stale = patch("agent/probe", json!({"description": "edited"}));
    assert!(
        items(&stale["status"]["conditions"])
            .any(|it| it["type"] == "Ready" && it["status"] == "True")
    );
    expect(&stale, "Progressing");
    let mut spec = Probe::agent_spec();
    spec["parent"] = json!("absent");
    let orphan = json!({"apiVersion": "remit.dev/v1alpha1", "kind": "Agent", "metadata": {"name": "orphan"}, "spec": spec});
    expect(
        &namespace
            .kubectl_with_input(&["create", "-o", "json", "-f", "-"], &orphan.to_string())
            .json(),
        "Progressing",
    );
    namespace.condition("agent/orphan", "Reconciling", "True");
    expect(&namespace.get("agent/orphan"), "Progressing: Agent/absent");

    patch(&format!("agentnamespace/{}", namespace.name), json!({"mandate": {"allow": []}}));
    namespace.condition("agent/probe", "Narrowed", "True");
    expect(&namespace.get("agent/probe"), "Healthy: narrowed: spec.mandate.allow");
    patch("agent/probe", json!({"mandate": {"expires": "2020-01-01T00:00:00Z"}}));
    namespace.condition("agent/probe", "Stalled", "True");
    expect(&namespace.get("agent/probe"), "Degraded");

    for file in repo_path("charts/remit/files/crds").read_dir().unwrap() {
        let definition = objects(&fs::read_to_string(file.unwrap().path()).unwrap()).remove(0);
        let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        let status = &schema["properties"]["status"]["default"];
        assert_eq!(status["observedGeneration"], -1, "{}", definition["metadata"]);
        let kind = &definition["spec"]["names"]["kind"];
        expect(
            &json!({"kind": kind, "metadata": {"generation": 1}, "status": status}),
            "Progressing",
        );
    }
}

/// Applies an AgentPolicy by Helm, which waits with the kstatus library that Flux uses.
pub(crate) fn apply_and_wait(namespace: &Namespace, spec: Value, timeout: &str) -> Ran {
    let chart = tempfile::tempdir().unwrap();
    let policy = json!({"apiVersion": "remit.dev/v1alpha1", "kind": "AgentPolicy", "metadata": {"name": "watched"}, "spec": spec});
    fs::create_dir(chart.path().join("templates")).unwrap();
    fs::write(chart.path().join("Chart.yaml"), "{apiVersion: v2, name: policy, version: 1.0.0}")
        .unwrap();
    fs::write(chart.path().join("templates/policy.yaml"), serde_yaml::to_string(&policy).unwrap())
        .unwrap();
    run(Command::new("helm")
        .args([
            "upgrade",
            "--install",
            "--wait=watcher",
            "--timeout",
            timeout,
            "-n",
            &namespace.name,
            "policy",
        ])
        .arg(chart.path()))
}
