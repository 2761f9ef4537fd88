//! Pods that also have a service mesh. The containers are stand-ins, shaped as Istio's and Linkerd's injectors shape theirs.

use super::*;
use remit_e2e::{BUSYBOX, REGISTRY};

fn meshed(mesh: &str) -> String {
    let init = json!({
        "name": format!("{mesh}-init"), "image": BUSYBOX, "command": ["true"],
        "securityContext": {"runAsUser": 0, "capabilities": {"add": ["NET_ADMIN", "NET_RAW"], "drop": ["ALL"]}},
    });
    let proxy = json!({
        "name": format!("{mesh}-proxy"), "image": BUSYBOX, "restartPolicy": "Always", "securityContext": {"runAsUser": 1337},
        "command": ["sh", "-c", "httpd -p 15001 && httpd -p 15090 && httpd -f -p 4191"], "ports": [{"containerPort": 15090}],
    });
    pod(&json!({"spec": {"initContainers": [init, proxy]}}).to_string(), "{}").to_string()
}

fn exempting(capture: &str) -> String {
    format!("{{capture: {capture}, attestation: {{exemptImages: ['{REGISTRY}/busybox']}}}}")
}

#[test]
fn redirect_rejects_a_mesh_with_advice() {
    let namespace = team("mesh-redirect", &exempting("Redirect"));
    for (mesh, name) in [("istio", "Istio"), ("linkerd", "Linkerd")] {
        assert_rejected(namespace.dry_run(&meshed(mesh)), &[name, "set capture: Explicit"]);
    }
}

#[test]
fn explicit_runs_beside_a_mesh_and_starts_after_it() {
    let namespace = team("mesh-explicit", &exempting("Explicit"));
    assert_eq!(
        init_containers(&namespace.dry_run(&meshed("linkerd")).json()),
        ["linkerd-init", "linkerd-proxy", "remit-proxy"]
    );
    namespace.apply(&meshed("istio")).success();
    namespace.wait_ready("pod/worker");
    assert_eq!(
        namespace.exec("worker", &["sh", "-c", "echo $HTTPS_PROXY"]).success(),
        "http://127.0.0.1:8787\n"
    );
    let proxy_environment =
        namespace.kubectl(&["exec", "worker", "-c=istio-proxy", "--", "env"]).success();
    assert!(!proxy_environment.contains("HTTPS_PROXY"), "{proxy_environment}");
}

#[test]
fn explicit_starts_before_the_rules_of_a_mesh_whose_proxy_is_an_ordinary_container() {
    let namespace = team(
        "mesh-classic",
        &format!(
            "{{capture: Explicit, attestation: {{exemptImages: ['{REGISTRY}/busybox', '{REGISTRY}/remit']}}}}"
        ),
    );
    let rules = "add table ip mesh; add chain ip mesh out { type nat hook output priority -100; }; \
                 add rule ip mesh out oif != lo meta l4proto tcp redirect to :15001";
    let mut pod: Value = serde_json::from_str(&meshed("istio")).unwrap();
    let proxy = pod["spec"]["initContainers"].as_array_mut().unwrap().pop().unwrap();
    pod["spec"]["containers"].as_array_mut().unwrap().push(merged(proxy, "restartPolicy: null"));
    let init = &mut pod["spec"]["initContainers"][0];
    (init["image"], init["command"]) =
        (json!(format!("{REGISTRY}/remit:test")), json!(["nft", rules]));
    namespace.apply(&pod.to_string()).success();
    namespace.wait_ready("pod/worker");
    assert_eq!(init_containers(&namespace.get("pod/worker")), ["remit-proxy", "istio-init"]);
}

#[test]
fn monitor_leaves_a_mesh_alone_even_if_its_images_are_not_listed() {
    let admitted = team("mesh-monitor", "mode: Monitor").dry_run(&meshed("istio")).json();
    assert_eq!(init_containers(&admitted), ["istio-init", "istio-proxy", "remit-proxy"]);
    assert_eq!(admitted["spec"]["initContainers"][1]["env"], Value::Null);
}

#[test]
fn a_meshs_name_on_the_agents_own_image_earns_no_capability() {
    let namespace = team("mesh-name", &exempting("Explicit"));
    assert_rejected(
        namespace.dry_run(&meshed("istio").replace(BUSYBOX, &ATTESTED.0.tagged())),
        &["NET_ADMIN is not one of"],
    );
}
