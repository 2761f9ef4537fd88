//! What the operator keeps true: bundles, status, Events and NetworkPolicies.

use std::process::Command;
use std::time::Duration;

use jiff::Timestamp;
use remit_e2e::{BUSYBOX, Namespace, Probe, eventually, kubectl, repo_path, run_with_input};
use serde_json::{Value, json};

fn wait_for_event(namespace: &str, object: &str, reason: &str) -> String {
    let fields = format!("--field-selector=involvedObject.name={object},reason={reason}");
    eventually("the Event is recorded", || {
        let notes = kubectl(&[
            "get",
            "events",
            "-n",
            namespace,
            &fields,
            "-o",
            "jsonpath={.items[*].message}",
        ])
        .success();
        if notes.is_empty() { Err(format!("no {reason}")) } else { Ok(notes) }
    })
}

#[test]
fn an_agent_namespace_reports_older_pods_until_they_are_gone() {
    let namespace = Namespace::new("older");
    namespace.kubectl(&["run", "veteran", "--image", BUSYBOX]).success();
    namespace.govern("{principal: p, attestation: {require: None}}");
    // Ready means that the webhook already sees this namespace.
    assert!(
        namespace
            .kubectl(&["run", "newcomer", "--image", BUSYBOX])
            .failure()
            .contains("remit.dev/agent")
    );

    let object = format!("agentnamespace/{}", namespace.name);
    namespace.wait(&object, "jsonpath={.status.ungovernedPods}=1");
    assert!(wait_for_event("default", &namespace.name, "UngovernedPods").contains("veteran"));
    namespace.kubectl(&["delete", "pod/veteran", "--grace-period=1"]).success();
    namespace.wait(&object, "jsonpath={.status.ungovernedPods}=0");
}

#[test]
fn an_old_bundle_put_back_is_replaced_and_a_deleted_agent_is_refused() {
    let probe = Probe::start("rollback");
    let namespace = &probe.namespace;
    namespace.wait("agent/probe", "jsonpath={.status.pods.current}=1");
    assert!(probe.gets_through());
    let bundle = || namespace.get("configmap/remit-bundle-probe")["data"].take();
    let generous = bundle();

    let allow = |allow: &Value| {
        let patch = json!({"spec": {"mandate": {"allow": allow}}}).to_string();
        namespace.kubectl(&["patch", "agent/probe", "--type=merge", "-p", &patch]).success();
        namespace.wait_ready("agent/probe");
    };
    allow(&json!([]));
    namespace.wait("agent/probe", "jsonpath={.status.pods.current}=1");
    assert!(!probe.gets_through());
    assert_eq!(wait_for_event(&namespace.name, "probe", "Revised"), "revision 2 is in force");

    let strict = bundle();
    namespace
        .kubectl(&[
            "patch",
            "configmap/remit-bundle-probe",
            "-p",
            &json!({"data": generous}).to_string(),
        ])
        .success();
    eventually("the ConfigMap is mended", || (bundle() == strict).then_some(()).ok_or("it is not"));
    assert!(!probe.gets_through());

    allow(&Probe::agent_spec()["mandate"]["allow"]);
    probe.wait_until_calls_pass(true);
    namespace.kubectl(&["delete", "agent/probe"]).success();
    probe.wait_until_calls_pass(false);
    namespace.agent("probe", &Probe::agent_spec().to_string());
    probe.wait_until_calls_pass(true);
}

#[test]
fn status_follows_the_clock_when_a_mandate_expires() {
    let probe = Probe::define("expiry", json!({}));
    let expires = Timestamp::now() + Duration::from_secs(4);
    let patch = json!({"spec": {"mandate": {"expires": expires}}}).to_string();
    probe.namespace.kubectl(&["patch", "agent/probe", "--type=merge", "-p", &patch]).success();
    assert_eq!(probe.namespace.condition("agent/probe", "Stalled", "True")["reason"], "Expired");
    assert!(Timestamp::now() >= expires);
    assert!(wait_for_event(&probe.namespace.name, "probe", "Expired").contains("Agent/probe"));
}

#[test]
fn explicit_capture_has_a_network_policy_for_as_long_as_a_pod_relies_on_it() {
    let probe = Probe::define("egress", json!({"capture": "Explicit"}));
    let (namespace, policy) = (&probe.namespace, "networkpolicy/remit-egress-probe");
    let opens_upstream =
        || namespace.get(policy)["spec"]["egress"].to_string().contains("10.200.0.1/32");
    assert!(opens_upstream());
    namespace.kubectl(&["delete", policy, "--wait=false"]).success();
    namespace.wait(policy, "create");

    namespace.apply(&Probe::pod("probe").to_string()).success();
    namespace.wait("agent/probe", "jsonpath={.status.pods.current}=1");
    namespace.kubectl(&["delete", "agent/probe"]).success();
    eventually("the policy closes", || if opens_upstream() { Err("it is open") } else { Ok(()) });
    namespace.kubectl(&["delete", "pod/probe"]).success();
    namespace.wait(policy, "delete");
}

#[test]
fn a_kustomize_overlay_sets_the_image_everywhere_and_the_api_server_accepts_it() {
    let overlay = tempfile::tempdir().unwrap();
    let base = format!(
        "{}{}",
        "../".repeat(overlay.path().components().count() - 1),
        repo_path("config/base").display()
    );
    let images = json!([{"name": "remit", "newName": "registry.example/remit", "newTag": "9"}]);
    let kustomization = json!({"resources": [base], "images": images});
    std::fs::write(overlay.path().join("kustomization.yaml"), kustomization.to_string()).unwrap();
    let built = kubectl(&["kustomize", overlay.path().to_str().unwrap()]).success();
    assert_eq!(built.matches("image: registry.example/remit:9").count(), 4);
    assert!(!built.contains("image: remit:"));
    assert_eq!(
        built.matches("\nkind: CustomResourceDefinition").count(),
        repo_path("charts/remit/files/crds").read_dir().unwrap().count()
    );
    let apply = ["apply", "--server-side", "--force-conflicts", "--dry-run=server", "-f", "-"];
    run_with_input(Command::new("kubectl").args(apply), &built).success();
}
