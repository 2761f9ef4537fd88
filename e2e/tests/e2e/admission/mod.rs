//! What the API server admits once Remit is installed.

mod authors;
mod confinement;
mod mandates;
mod meshes;
mod remembered;
mod rollout;
mod tampering;

use remit_e2e::{Image, Namespace, Ran, Signer, kubectl};
use serde_json::{Value, json};
use std::sync::LazyLock;

/// An attested busybox and its signer's public key. cosign is slow, so the tests share them.
static ATTESTED: LazyLock<(Image, String)> = LazyLock::new(|| {
    let (image, signer) = (Image::busybox("admission/worker"), Signer::generate());
    signer.attest(&image);
    (image, signer.public_key())
});

/// In the same repository as the attested one.
static UNATTESTED: LazyLock<Image> = LazyLock::new(|| Image::busybox("admission/worker"));

/// `base` with a JSON merge patch, given as YAML, applied.
fn merged(mut base: Value, changes: &str) -> Value {
    json_patch::merge(&mut base, &serde_yaml::from_str(changes).unwrap());
    base
}

fn manifest(kind: &str, name: &str, spec: &str) -> String {
    let object =
        json!({"apiVersion": "remit.dev/v1alpha1", "kind": kind, "metadata": {"name": name}});
    merged(object, &format!("spec: {spec}")).to_string()
}

fn root_spec(changes: &str) -> String {
    let root = json!({
        "principal": "acme.example",
        "attestation": {"signers": [{"publicKey": ATTESTED.1}]},
        "upstreams": [
            {"name": "git", "protocol": "MCP", "url": "http://git.tools.svc/mcp"},
            {"name": "mail", "protocol": "MCP", "url": "http://mail.tools.svc/mcp"},
        ],
    });
    merged(root, changes).to_string()
}

fn agent_spec(changes: &str) -> String {
    let agent = json!({"workload": {"images": [ATTESTED.0.repository]}, "mandate": {"allow": [{"upstream": "git"}]}});
    merged(agent, changes).to_string()
}

/// A governed namespace with an Agent named `worker`.
fn team(prefix: &str, changes: &str) -> Namespace {
    let namespace = Namespace::new(prefix);
    namespace.govern(&root_spec(changes));
    namespace.agent("worker", &agent_spec("{}"));
    namespace
}

/// A pod of `worker` that is admitted, until `changes` and `container_changes` are merged in.
fn pod(changes: &str, container_changes: &str) -> Value {
    let container =
        merged(json!({"name": "agent", "image": ATTESTED.0.tagged()}), container_changes);
    let pod = json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "worker", "labels": {"remit.dev/agent": "worker"}},
        "spec": {"serviceAccountName": "worker", "terminationGracePeriodSeconds": 1, "containers": [container]},
    });
    merged(pod, changes)
}

fn with_image(image: &str) -> String {
    format!("image: '{image}'")
}

/// Stored, but on no node, which is all that most updates need.
const UNSCHEDULED: &str = "spec: {nodeSelector: {nowhere: 'true'}}";

fn init_containers(pod: &Value) -> Vec<&str> {
    let containers = pod["spec"]["initContainers"].as_array().into_iter().flatten();
    containers.map(|container| container["name"].as_str().unwrap()).collect()
}

/// Checks that Remit rejected a request, with each of these words.
#[track_caller]
fn assert_rejected(ran: Ran, words: &[&str]) {
    let said = ran.failure();
    assert!(said.contains(".remit.dev\" denied the request"), "{said}");
    assert_says(&said, words);
}

#[track_caller]
fn assert_says(said: &str, words: &[&str]) {
    for word in words {
        assert!(said.contains(word), "expected {word:?} in: {said}");
    }
}

/// A cluster-scoped object that is deleted when its test ends.
struct Scoped(String);

impl Scoped {
    fn apply(manifest: &str) -> Self {
        let applied = remit_e2e::run_with_input(
            std::process::Command::new("kubectl").args(["apply", "-o=name", "-f=-"]),
            manifest,
        );
        Self(applied.success())
    }
}

impl Drop for Scoped {
    fn drop(&mut self) {
        let _ = kubectl(
            &[&["delete", "--ignore-not-found"], &*self.0.lines().collect::<Vec<_>>()].concat(),
        );
    }
}
