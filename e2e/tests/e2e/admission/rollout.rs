//! Monitor mode, pods that are no agents, and Exemptions.

use super::*;
use remit_e2e::{BUSYBOX, NODE_IP, REGISTRY, eventually};

const RESTRICTED: &str = "securityContext: {runAsUser: 1000, runAsNonRoot: true, allowPrivilegeEscalation: false, \
                          capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}";

fn enforce_restricted(namespace: &Namespace) {
    kubectl(&[
        "label",
        "namespace",
        &namespace.name,
        "pod-security.kubernetes.io/enforce=restricted",
    ])
    .success();
}

fn plain(account: &str, image: &str) -> String {
    let changes = format!(
        "{{metadata: {{name: plain, labels: null}}, spec: {{serviceAccountName: {account}, nodeSelector: {{nowhere: 'true'}}}}}}"
    );
    pod(&changes, &with_image(image)).to_string()
}

fn exemption(namespace: &Namespace, waive: &str, expires: jiff::Timestamp) -> Scoped {
    let spec = format!(
        "{{target: {{agent: {{namespace: {}, name: worker}}}}, waive: [{waive}], expires: '{expires}'}}",
        namespace.name
    );
    Scoped::apply(&manifest("Exemption", &namespace.name, &spec))
}

fn in_seconds(seconds: i64) -> jiff::Timestamp {
    jiff::Timestamp::now() + jiff::SignedDuration::from_secs(seconds)
}

#[test]
fn monitor_warns_and_still_injects() {
    let namespace = team("monitor", "mode: Monitor");
    let ran = namespace.apply(
        &pod("spec: {shareProcessNamespace: true}", &with_image(&UNATTESTED.tagged())).to_string(),
    );
    assert!(ran.succeeded(), "{ran}");
    assert_says(
        &ran.stderr,
        &["Warning: spec.shareProcessNamespace: ", "not attested", "admitted in Monitor mode"],
    );
    namespace.wait_ready("pod/worker");
    let running = namespace.get("pod/worker");
    assert_eq!(init_containers(&running), ["remit-proxy", "remit-capture"]);
    assert_eq!(running["spec"]["containers"][0]["securityContext"], Value::Null);
    assert_says(
        running["metadata"]["annotations"]["remit.dev/findings"].as_str().unwrap(),
        &["not attested"],
    );
    assert_eq!(
        running["spec"]["containers"][0]["env"],
        Value::Null,
        "no HTTPS is opened, so the image's own roots stay"
    );

    namespace.govern(&root_spec("{}"));
    namespace.wait("agent/worker", "jsonpath={.status.mode}=Enforce");
    assert_says(
        &namespace.condition("agent/worker", "Ready", "True").to_string(),
        &["1 of its pods started in Monitor mode"],
    );
    assert_eq!(namespace.get("agent/worker")["status"]["pods"], json!({"total": 1, "current": 0}));
}

#[test]
fn monitor_admits_a_pod_while_its_registry_is_down() {
    let namespace = team("monitor-down", "mode: Monitor");
    // A port of our own that was free a moment ago, so nothing answers there.
    let dead = std::net::TcpListener::bind((NODE_IP, 0)).unwrap().local_addr().unwrap();
    namespace.agent("worker", &agent_spec(&format!("workload: {{images: ['{dead}/app']}}")));
    let image = format!("{dead}/app:1");
    let ran = eventually("the webhook knows the new image", || {
        let ran = namespace.dry_run(&pod("{}", &with_image(&image)).to_string());
        if ran.stderr.to_lowercase().contains("cannot reach") {
            Ok(ran)
        } else {
            Err(ran.to_string())
        }
    });
    let admitted = ran.json();
    assert_eq!(
        (init_containers(&admitted), &admitted["spec"]["containers"][0]["image"]),
        (vec!["remit-proxy", "remit-capture"], &json!(image))
    );
}

#[test]
fn monitor_falls_back_to_explicit_where_pod_security_would_refuse_the_injected_pod() {
    let namespace = team("monitor-restricted", "mode: Monitor");
    enforce_restricted(&namespace);
    let ran = namespace.apply(&pod("{}", RESTRICTED).to_string());
    assert!(ran.succeeded() && ran.stderr.contains("Pod Security restricted"), "{ran}");
    namespace.wait_ready("pod/worker");
    assert_eq!(init_containers(&namespace.get("pod/worker")), ["remit-proxy"]);
}

#[test]
fn enforce_advises_explicit_where_pod_security_forbids_redirect() {
    let namespace = team("restricted", "{}");
    enforce_restricted(&namespace);
    assert_rejected(
        namespace.dry_run(&pod("{}", RESTRICTED).to_string()),
        &["Pod Security restricted", "set capture: Explicit"],
    );
}

#[test]
fn monitor_leaves_alone_a_pod_that_a_sidecar_would_break() {
    let namespace = team("monitor-alone", "mode: Monitor");
    for changes in [
        "spec: {hostNetwork: true}",
        "metadata: {labels: {remit.dev/agent: nobody}}",
        "metadata: {labels: null}",
    ] {
        let ran = namespace.dry_run(&pod(changes, "{}").to_string());
        assert_says(&ran.stderr, &["admitted in Monitor mode"]);
        assert_eq!(init_containers(&ran.json()), [""; 0], "{changes}");
    }
}

#[test]
fn a_pod_without_an_agent_is_denied_warned_of_or_allowed() {
    let namespace = team("unmanaged", "{}");
    assert_rejected(namespace.dry_run(&plain("default", BUSYBOX)), &["names no Agent"]);
    for (setting, warns) in [("Warn", true), ("Allow", false)] {
        namespace.govern(&root_spec(&format!("unmanagedPods: {setting}")));
        let ran = namespace.dry_run(&plain("default", BUSYBOX));
        assert_eq!(
            (ran.succeeded(), ran.stderr.contains("names no Agent")),
            (true, warns),
            "{ran}"
        );
    }
}

#[test]
fn an_exempt_service_account_runs_only_its_own_images() {
    let namespace = team(
        "exempt",
        &format!("exempt: [{{serviceAccountName: default, images: ['{REGISTRY}/busybox']}}]"),
    );
    let other = UNATTESTED.tagged();
    assert_rejected(namespace.dry_run(&plain("default", &other)), &["run only other images"]);
    assert_rejected(namespace.dry_run(&plain("worker", BUSYBOX)), &["names no Agent"]);
    let disguised = json!({"spec": {"initContainers": [{"name": "remit-proxy", "image": other}]}});
    let disguised =
        merged(serde_json::from_str(&plain("default", BUSYBOX)).unwrap(), &disguised.to_string());
    assert_rejected(namespace.dry_run(&disguised.to_string()), &["run only other images"]);

    namespace.apply(&plain("default", BUSYBOX)).success();
    assert_rejected(
        namespace.kubectl(&["set", "image", "pod/plain", &format!("agent={other}")]),
        &["run only other images"],
    );
    assert_rejected(
        namespace.kubectl(&["debug", "plain", "--profile=baseline", "--image", &other]),
        &["run only other images"],
    );
}

#[test]
fn an_exemption_waives_only_what_it_names() {
    let namespace = team("waived", "{}");
    namespace.apply(&pod("metadata: {name: stored}", "{}").to_string()).success();
    namespace.wait_ready("pod/stored");
    let verdicts = || {
        let unattested =
            namespace.dry_run(&pod("{}", &with_image(&UNATTESTED.tagged())).to_string());
        let debugged =
            namespace.kubectl(&["debug", "stored", "--profile=baseline", "--image", BUSYBOX]);
        [unattested, debugged, namespace.dry_run(&pod("spec: {hostPID: true}", "{}").to_string())]
            .map(|ran| ran.succeeded())
    };
    for (waive, expected) in [
        ("Attestation", [true, false, false]),
        ("Debug", [false, true, false]),
        ("Enforcement", [true, true, true]),
    ] {
        let _exemption = exemption(&namespace, waive, in_seconds(3600));
        namespace.wait_ready(&format!("exemption/{}", namespace.name));
        assert_eq!(verdicts(), expected, "{waive}");
    }
}

#[test]
fn an_exemption_stops_applying_when_it_expires() {
    let namespace = team("expiring", "{}");
    let unattested = pod("{}", &with_image(&UNATTESTED.tagged())).to_string();
    let _exemption = exemption(&namespace, "Enforcement", in_seconds(3600));
    namespace.wait("agent/worker", "jsonpath={.status.mode}=Monitor");
    namespace.dry_run(&unattested).success();

    let _shortened = exemption(&namespace, "Enforcement", in_seconds(3));
    namespace.wait("agent/worker", "jsonpath={.status.mode}=Enforce");
    namespace.condition(&format!("exemption/{}", namespace.name), "Ready", "False");
    assert_rejected(namespace.dry_run(&unattested), &["not attested"]);
}
