//! Only images that an accepted signer vouches for are admitted, as real cosign writes its evidence.

use std::{fs, process::Command};

use remit_e2e::{
    Image, Metrics, Namespace, REGISTRY, Ran, Signer, eventually, provenance, run, unique,
};
use serde_json::{Value, json};

const OLDER_TAGS: &str = "--new-bundle-format=false";
const OFFLINE: [&str; 4] =
    ["--key=cosign.key", "--use-signing-config=false", "--tlog-upload=false", "--yes"];

/// A namespace whose Agent `app` may run any repository, if it meets `attestation`.
pub(crate) fn governed(attestation: &Value) -> Namespace {
    let namespace = Namespace::new("attest");
    namespace.govern(&json!({"principal": "tests", "attestation": attestation}).to_string());
    namespace.agent("app", r#"{workload: {images: ["*"]}, mandate: {allow: []}}"#);
    namespace
}

pub(crate) fn signed_by(signers: &[&Signer]) -> Value {
    let signers: Vec<_> =
        signers.iter().map(|signer| json!({"publicKey": signer.public_key()})).collect();
    json!({"signers": signers})
}

pub(crate) fn pod(image: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"generateName": "app-", "labels": {"remit.dev/agent": "app"}},
        "spec": {"serviceAccountName": "app", "containers": [{"name": "agent", "image": image}]},
    })
}

pub(crate) fn crane(args: &[&str]) -> String {
    run(Command::new("crane").args(args)).success().trim().into()
}

fn admit(namespace: &Namespace, image: &Image) -> Ran {
    namespace.dry_run(&pod(&image.tagged()).to_string())
}

#[track_caller]
fn assert_pinned(namespace: &Namespace, image: &Image) {
    // A refusal from before the image was attested is remembered for a moment.
    let pod = eventually("the image is admitted", || admit(namespace, image).result());
    let pod: Value = serde_json::from_str(&pod).unwrap();
    assert_eq!(
        pod["spec"]["containers"][0]["image"],
        format!("{}@{}", image.tagged(), image.digest)
    );
}

#[track_caller]
fn assert_refused(namespace: &Namespace, image: &Image, expected: &str) {
    let refusal = admit(namespace, image).failure();
    assert!(refusal.contains(expected), "{refusal} lacks {expected:?}");
}

/// A key that cosign imported, since it generates only P-256 itself.
fn imported(algorithm: &'static rcgen::SignatureAlgorithm) -> Signer {
    let (signer, pem) = (Signer::generate(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&pem, rcgen::KeyPair::generate_for(algorithm).unwrap().serialize_pem()).unwrap();
    let key = format!("--key={}", pem.path().display());
    signer.cosign(&["import-key-pair", &key, "--output-key-prefix=cosign", "--yes"]).success();
    signer
}

#[test]
fn every_kind_of_key_passes_in_both_formats() {
    let signers = [
        Signer::generate(),
        imported(&rcgen::PKCS_ECDSA_P384_SHA384),
        imported(&rcgen::PKCS_ECDSA_P521_SHA512),
        imported(&rcgen::PKCS_ED25519),
        imported(&rcgen::PKCS_RSA_SHA256),
    ];
    let namespace = governed(&signed_by(&signers.each_ref()));
    for signer in &signers {
        for flags in [&[][..], &[OLDER_TAGS]] {
            let image = Image::busybox("attest/keys");
            signer.attest_with(&image.pinned(), "slsaprovenance1", &provenance(), flags);
            assert_pinned(&namespace, &image);
        }
    }
}

#[test]
fn a_signature_is_enough_only_where_no_provenance_is_required() {
    let signer = Signer::generate();
    let mut attestation = signed_by(&[&signer]);
    let strict = governed(&attestation);
    attestation["require"] = "Signature".into();
    let lenient = governed(&attestation);
    for flags in [&[][..], &[OLDER_TAGS]] {
        let image = Image::busybox("attest/signed");
        signer.attest_with(
            &image.pinned(),
            "https://example.com/scan/v1",
            &json!({"clean": false}),
            flags,
        );
        assert_refused(&lenient, &image, "no signature is attached");
        signer.cosign(&[&["sign"], &OFFLINE[..], flags, &[&image.pinned()]].concat()).success();
        assert_pinned(&lenient, &image);
        assert_refused(&strict, &image, "no SLSA provenance is attached");
    }
}

#[test]
fn builder_source_ref_and_age_are_checked_in_both_versions_of_slsa() {
    let signer = Signer::generate();
    let mut attestation = signed_by(&[&signer]);
    attestation["builders"] = json!(["https://ci.example/*"]);
    attestation["sources"] =
        json!([{"repository": "https://git.example/app", "refs": ["refs/tags/v*"]}]);
    attestation["maxAge"] = "30d".into();
    let namespace = governed(&attestation);
    let (builder, source) =
        ("https://ci.example/build", "git+https://git.example/app.git@refs/tags/v1");
    let now = &*jiff::Timestamp::now().to_string();
    for (builder, source, time, refusal) in [
        (builder, source, now, None),
        ("https://laptop.example", source, now, Some("the builder https://laptop.example")),
        (
            builder,
            "git+https://git.example/fork@refs/tags/v1",
            now,
            Some("the source https://git.example/fork"),
        ),
        (
            builder,
            "git+https://git.example/app@refs/heads/wip",
            now,
            Some("the ref refs/heads/wip"),
        ),
        (builder, source, "2020-01-01T00:00:00Z", Some("longer ago than maxAge")),
    ] {
        let v1 = json!({
            "buildDefinition": {"buildType": "test", "externalParameters": {}, "resolvedDependencies": [{"uri": source}]},
            "runDetails": {"builder": {"id": builder}, "metadata": {"finishedOn": time}},
        });
        let v0_2 = json!({
            "builder": {"id": builder}, "buildType": "test",
            "invocation": {"configSource": {"uri": source}}, "metadata": {"buildFinishedOn": time},
        });
        for (kind, predicate, flags) in
            [("slsaprovenance1", v1, &[][..]), ("slsaprovenance02", v0_2, &[OLDER_TAGS])]
        {
            let image = Image::busybox("attest/claims");
            signer.attest_with(&image.pinned(), kind, &predicate, flags);
            match refusal {
                None => assert_pinned(&namespace, &image),
                Some(expected) => assert_refused(&namespace, &image, expected),
            }
        }
    }
}

#[test]
fn evidence_copied_from_another_image_fails() {
    let signer = Signer::generate();
    let namespace = governed(&signed_by(&[&signer]));
    for (flags, suffix) in [(&[][..], ""), (&[OLDER_TAGS], ".att")] {
        let [honest, other] = [(); 2].map(|()| Image::busybox("attest/copied"));
        signer.attest_with(&honest.pinned(), "slsaprovenance1", &provenance(), flags);
        let tag = |image: &Image| format!("{}{suffix}", image.digest.replace(':', "-"));
        crane(&["tag", &format!("{}:{}", honest.repository, tag(&honest)), &tag(&other)]);
        assert_refused(&namespace, &other, &format!("made for another image ({})", honest.digest));
    }
}

#[test]
fn an_index_passes_by_its_own_evidence_or_by_that_of_every_child() {
    let signer = Signer::generate();
    let namespace = governed(&signed_by(&[&signer]));
    let push_index = || {
        let children = ["linux/amd64", "linux/arm64"].map(|platform| {
            Image::derive(remit_e2e::BUSYBOX, "attest/index", &["--set-platform", platform])
        });
        let mut index = Image { tag: unique("index"), ..children[0].clone() };
        crane(&[
            "index",
            "append",
            "-m",
            &children[0].pinned(),
            "-m",
            &children[1].pinned(),
            "-t",
            &index.tagged(),
        ]);
        index.digest = crane(&["digest", &index.tagged()]);
        (index, children)
    };

    let (signed, _) = push_index();
    signer.attest(&signed);
    assert_pinned(&namespace, &signed);

    let (unsigned, [first, second]) = push_index();
    signer.attest(&first);
    assert_refused(&namespace, &unsigned, &format!("its child {}", second.digest));
    signer.attest(&second);
    assert_pinned(&namespace, &unsigned);
}

#[test]
fn an_unreachable_registry_and_a_missing_image_are_told_apart() {
    let namespace = governed(&signed_by(&[&Signer::generate()]));
    // It accepts connections and never answers.
    let silent = std::net::TcpListener::bind((remit_e2e::NODE_IP, 0)).unwrap();
    let host = silent.local_addr().unwrap();
    for (image, expected) in [
        (format!("{host}/app:1"), format!("cannot reach the registry {host}")),
        (format!("{REGISTRY}/attest/absent:1"), "was not found".into()),
    ] {
        let refusal = namespace.dry_run(&pod(&image).to_string()).failure();
        assert!(refusal.contains(&expected), "{refusal}");
    }
}

mod alone {
    use super::*;

    #[test]
    fn a_hundred_pods_of_one_image_cause_one_lookup() {
        let (signer, image) = (Signer::generate(), Image::busybox("attest/many"));
        signer.attest(&image);
        let namespace = governed(&signed_by(&[&signer]));
        let lookups = || {
            Metrics::of_component("webhook").sum("remit_image_lookups_total", &[r#"step="verify""#])
        };
        let before = lookups();
        let pods =
            json!({"apiVersion": "v1", "kind": "List", "items": vec![pod(&image.tagged()); 25]});
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| namespace.dry_run(&pods.to_string()).success());
            }
        });
        assert_eq!(lookups() - before, 1.0);
    }
}
