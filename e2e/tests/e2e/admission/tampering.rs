//! Nothing that a pod brings is trusted, and what was judged cannot change afterwards.

use super::*;
use remit_e2e::{BUSYBOX, eventually, unique};

const STAMP: &str = "remit.dev/stamp";

#[test]
fn a_forged_sidecar_and_stamp_are_replaced() {
    let namespace = team("forged", "{}");
    let forged = json!({
        "metadata": {"annotations": {STAMP: "a.b.c"}},
        "spec": {
            "initContainers": [{"name": "remit-proxy", "image": BUSYBOX, "securityContext": {"runAsUser": 15001}}],
            "volumes": [{"name": "remit-bundle", "hostPath": {"path": "/"}}],
        },
    });
    let (admitted, honest) = (
        namespace.dry_run(&pod(&forged.to_string(), "{}").to_string()).json(),
        namespace.dry_run(&pod("{}", "{}").to_string()).json(),
    );
    let sidecar = |pod: &Value| {
        ["image", "command", "args", "securityContext"]
            .map(|field| pod["spec"]["initContainers"][0][field].clone())
    };
    assert_eq!(init_containers(&admitted), ["remit-proxy", "remit-capture"]);
    assert_eq!(sidecar(&admitted), sidecar(&honest));
    assert!(
        !admitted["spec"].to_string().contains("hostPath")
            && admitted["metadata"]["annotations"][STAMP] != "a.b.c",
        "{admitted}"
    );
}

#[test]
fn a_real_stamp_or_token_is_of_no_use_to_a_pod_without_an_agent() {
    let namespace = team("borrowed", "unmanagedPods: Allow");
    let copy = merged(
        namespace.dry_run(&pod("{}", "{}").to_string()).json(),
        "metadata: {labels: null, uid: null}",
    );
    assert_rejected(
        namespace.dry_run(&copy.to_string()),
        &["only Remit sets it", "serviceAccountToken.audience"],
    );
    let token = namespace.kubectl(&["create", "token", "worker", "--audience=remit.dev/sidecar"]);
    assert_says(&token.failure(), &["remit.dev/sidecar"]);
}

#[test]
fn an_image_label_or_stamp_cannot_change_later() {
    let namespace = team("changed", "unmanagedPods: Allow");
    namespace.apply(&pod(UNSCHEDULED, "{}").to_string()).success();
    namespace
        .apply(&merged(pod(UNSCHEDULED, "{}"), "metadata: {name: plain, labels: null}").to_string())
        .success();
    namespace.apply(&pod(UNSCHEDULED, "{}").to_string()).success();
    assert_says(
        &namespace.get("pod/worker")["spec"]["containers"][0]["image"].to_string(),
        &[&ATTESTED.0.digest],
    );
    let unattested = |container| format!("{container}={}", UNATTESTED.pinned());
    let cases: [(&[&str], &str); 6] = [
        (
            &["set", "image", "pod/worker", &unattested("agent")],
            "spec.containers[0].image: cannot change",
        ),
        (
            &["set", "image", "pod/worker", &unattested("remit-proxy")],
            "spec.initContainers: cannot change",
        ),
        (
            &["label", "pod/worker", "remit.dev/agent-"],
            "metadata.labels.remit.dev/agent: cannot change",
        ),
        (
            &["label", "pod/plain", "remit.dev/agent=worker"],
            "metadata.labels.remit.dev/agent: cannot change",
        ),
        (
            &["annotate", "--overwrite", "pod/worker", "remit.dev/stamp=a.b.c"],
            "metadata.annotations.remit.dev/stamp: cannot change",
        ),
        (
            &["annotate", "pod/worker", "k8s.v1.cni.cncf.io/networks=second"],
            "networks: cannot change",
        ),
    ];
    for (command, expected) in cases {
        assert_rejected(namespace.kubectl(command), &[expected]);
    }
    namespace.kubectl(&["delete", "agent/worker"]).success();
    namespace.kubectl(&["label", "pod/worker", "colour=blue"]).success();
    namespace
        .kubectl(&["patch", "pod/worker", "-p", "spec: {activeDeadlineSeconds: 600}"])
        .success();
}

#[test]
fn an_ephemeral_container_must_be_attested() {
    let namespace = team("ephemeral", "{}");
    namespace.apply(&pod("{}", "{}").to_string()).success();
    namespace.wait_ready("pod/worker");
    let debug = |image: &str| {
        namespace.kubectl(&["debug", "worker", "--profile=baseline", "--image", image])
    };
    assert_rejected(
        debug(&UNATTESTED.tagged()),
        &["spec.ephemeralContainers[0].image: ", "not attested"],
    );
    assert_rejected(debug(BUSYBOX), &["an Exemption that waives Debug"]);
    assert_eq!(namespace.get("pod/worker")["spec"]["ephemeralContainers"], Value::Null);
}

#[test]
fn an_ephemeral_container_cannot_start_ahead_of_the_capture_rules() {
    let namespace = team("ahead", "{}");
    namespace.apply(&pod(UNSCHEDULED, "{}").to_string()).success();
    let debug = ["debug", "worker", "--profile=baseline", "--image", &ATTESTED.0.tagged()];
    assert_rejected(namespace.kubectl(&debug), &["spec.ephemeralContainers[0]: ", "uncaptured"]);
    assert_eq!(namespace.get("pod/worker")["spec"]["ephemeralContainers"], Value::Null);
}

#[test]
fn a_labelled_pod_is_rejected_where_nothing_governs() {
    let namespace = Namespace::new("ungoverned");
    let as_default = "spec: {serviceAccountName: default}";
    assert_rejected(
        namespace.dry_run(&pod(as_default, "{}").to_string()),
        &["Agent/worker does not exist"],
    );
    let plain = namespace
        .dry_run(&merged(pod(as_default, "{}"), "metadata: {labels: null}").to_string())
        .json();
    assert_eq!(plain["spec"]["containers"][0]["image"], ATTESTED.0.tagged());
}

/// The API server drops fields that it does not know, so this asks the webhook directly, as a newer one would.
#[test]
fn invented_fields_survive_the_patch_and_a_pod_changed_after_it_is_rejected() {
    let namespace = team("invented", "{}");
    let ask = |path: &str, pod: &Value| {
        let review = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": {
            "uid": "1", "resource": {"resource": "pods"}, "namespace": namespace.name, "userInfo": {}, "object": pod,
        }});
        post(path, &review.to_string()).json()["response"].take()
    };
    let mut pod = pod(
        "{future: 1, spec: {quantum: {spin: up}, initContainers: []}}",
        "{warp: [9], securityContext: {shield: true}}",
    );
    let patch: k8s_openapi::ByteString =
        serde_json::from_value(ask("mutate", &pod)["patch"].take()).unwrap();
    json_patch::patch(&mut pod, &serde_json::from_slice::<json_patch::Patch>(&patch.0).unwrap())
        .unwrap();
    let container = &pod["spec"]["containers"][0];
    let invented = json!([
        pod["future"],
        pod["spec"]["quantum"],
        container["warp"],
        container["securityContext"]["shield"]
    ]);
    assert_eq!(
        (invented, init_containers(&pod)),
        (json!([1, {"spin": "up"}, [9], true]), vec!["remit-proxy", "remit-capture"])
    );
    assert_eq!(ask("validate", &pod)["allowed"], true);

    for (pointer, value) in [
        ("/spec/initContainers/0/image", json!(BUSYBOX)),
        ("/spec/initContainers/1/args", json!(["capture", "--monitor"])),
        ("/spec/containers/0/image", json!(ATTESTED.0.tagged())),
        ("/spec/containers/0/securityContext/capabilities/drop", json!([])),
        ("/metadata/annotations/remit.dev~1stamp", json!("a.b.c")),
    ] {
        let mut changed = pod.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        assert_says(
            &ask("validate", &changed)["status"]["message"].to_string(),
            &["is not", "Remit"],
        );
    }
}

#[test]
fn a_garbled_review_gets_an_error_and_no_verdict() {
    for body in ["{", "{}", r#"{"request": {"uid": 1}}"#] {
        let ran = post("validate", body);
        assert!(!ran.succeeded() && !ran.stdout.contains("allowed"), "{ran}");
    }
}

fn post(path: &str, body: &str) -> Ran {
    let address = eventually("the webhook has an address", || {
        kubectl(&[
            "get",
            "-n",
            remit_e2e::REMIT_NAMESPACE,
            "service/remit-webhook",
            "-o=jsonpath={.spec.clusterIP}",
        ])
        .result()
    });
    let mut curl = std::process::Command::new("curl");
    curl.args([
        "--silent",
        "--insecure",
        "--noproxy",
        "*",
        "--fail-with-body",
        "-H",
        "content-type: application/json",
        "--data-binary",
        "@-",
    ]);
    remit_e2e::run_with_input(curl.arg(format!("https://{address}/{path}")), body)
}

#[test]
fn a_workload_gets_its_pods_findings_as_warnings() {
    let namespace = team("workload", "{}");
    let template = merged(
        pod("spec: {hostPID: true, restartPolicy: Never}", &with_image(&UNATTESTED.tagged())),
        "{apiVersion: null, kind: null}",
    );
    let job = json!({"template": template});
    let cron = json!({"apiVersion": "batch/v1", "kind": "CronJob", "metadata": {"name": unique("cron")}, "spec": {"schedule": "0 0 1 1 *", "jobTemplate": {"spec": job}}});
    let ran = namespace.apply(&cron.to_string());
    assert!(ran.succeeded(), "{ran}");
    let path = "Warning: spec.jobTemplate.spec.template.spec";
    assert_says(
        &ran.stderr,
        &[
            &format!("{path}.hostPID: "),
            &format!("{path}.containers[0].image: "),
            "its pods will be rejected",
        ],
    );
}
