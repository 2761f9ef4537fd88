//! The samples, applied as a GitOps tool might, with an image that the recipe has attested.

use std::hash::{BuildHasher, RandomState};
use std::process::Command;

use remit_e2e::{
    Image, Namespace, REGISTRY, Signer, kubectl, repo_path, run, run_with_input, unique,
};
use serde_json::{Value, json};

use super::health::argo_health;
use super::{items, objects, read};

const SAMPLES: [&str; 3] = ["minimal.yaml", "platform/acme.yaml", "agents/insights.yaml"];
const BUILDER: &str = "https://ci.acme.example/agents";
const SOURCE: &str = "https://github.com/acme/triage";

fn attested(signer: &Signer) -> Image {
    let image = Image::busybox("samples/triage");
    let offline = ["--use-signing-config=false", "--tlog-upload=false", "--key"];
    let attest = |reference: &str, git_ref| {
        run(Command::new(repo_path("config/ci/attest"))
            .args([reference, BUILDER, SOURCE, git_ref])
            .args(offline)
            .arg(signer.key_file())
            .env("COSIGN_PASSWORD", ""))
    };
    assert!(attest(&image.tagged(), "refs/heads/main").failure().contains("digest"));
    assert!(attest(&image.pinned(), "refs/heads/a\"b").failure().contains("quote"));
    attest(&image.pinned(), "refs/heads/main").success();
    image
}

#[test]
fn in_a_random_order_they_converge_and_nothing_drifts() {
    let signer = Signer::generate();
    let image = attested(&signer);
    let [support, insights, root] =
        ["support", "insights", "acme-root"].map(|name| Namespace { name: unique(name) });
    let text = SAMPLES
        .map(|file| read(&format!("config/samples/{file}")))
        .join("---\n")
        .replace("registry.acme.example/support/triage:1.4", &image.tagged())
        .replace("registry.acme.example/support/triage", &image.repository)
        .replace("registry.acme.example", REGISTRY)
        .replace(": support}", &format!(": {}}}", support.name))
        .replace(": insights}", &format!(": {}}}", insights.name))
        .replace("acme-root", &root.name);
    let mut samples = objects(&text);
    for attestation in samples.iter_mut().filter_map(|it| it.pointer_mut("/spec/attestation")) {
        *attestation = json!({
            "signers": [{"publicKey": signer.public_key()}],
            "builders": [BUILDER],
            "sources": [{"repository": SOURCE, "refs": ["refs/heads/main"]}],
            "maxAge": "1h",
        });
    }
    let shuffle = RandomState::new();
    samples.sort_by_cached_key(|object| shuffle.hash_one(object.to_string()));
    samples.iter().for_each(|it| eprintln!("{} {}", it["kind"], it["metadata"]["name"]));

    let of_all = |arguments: &[&str], objects: &str| {
        run_with_input(Command::new("kubectl").args(arguments).args(["-f", "-"]), objects)
    };
    let apply = |objects: &str| of_all(&["apply", "--server-side"], objects);
    // Only Kubernetes itself minds the order, and a second pass settles that.
    let all = json!({"apiVersion": "v1", "kind": "List", "items": samples}).to_string();
    let first = apply(&all);
    let mut refusals = first.stderr.lines().filter(|line| !line.starts_with("Warning"));
    assert!(
        refusals.all(|line| line.contains("namespaces \"") && line.ends_with("not found")),
        "{first}"
    );
    apply(&all).success();
    support.wait("deployment/triage", "condition=Available");
    support.wait("agent/triage", "jsonpath={.status.pods.current}=1");

    samples.retain(|object| object["apiVersion"] == "remit.dev/v1alpha1");
    let remits = json!({"apiVersion": "v1", "kind": "List", "items": samples}).to_string();
    of_all(&["wait", "--for=condition=Ready", "--timeout=180s"], &remits).success();
    let live: Value = of_all(&["get", "--show-managed-fields", "-o", "json"], &remits).json();
    for object in
        items(&live["items"]).chain([&kubectl(&["get", "governor/default", "-o", "json"]).json()])
    {
        assert!(argo_health(object).starts_with("Healthy"), "{object}");
    }
    for metadata in items(&live["items"]).map(|object| &object["metadata"]) {
        let mut others = items(&metadata["managedFields"]).filter(|it| it["manager"] != "kubectl");
        assert!(
            metadata["generation"] == 1 && others.all(|it| it["subresource"] == "status"),
            "{metadata}"
        );
    }
    assert_eq!(of_all(&["diff", "--server-side"], &all).success(), "");
}
