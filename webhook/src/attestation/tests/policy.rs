use super::{
    super::{ErrorKind, Verified, Verifier},
    registry::StandIn,
    signing::{base64, bundle, changed, policy, provenance},
};
use rcgen::KeyPair;
use serde_json::{Value, json};

const BUILDER: &str = "/predicate/runDetails/builder/id";
const WORKFLOW: &str = "/predicate/buildDefinition/externalParameters/workflow";
const FINISHED: &str = "/predicate/runDetails/metadata/finishedOn";

#[tokio::test]
async fn every_claim_is_checked_and_a_refusal_names_the_one_that_failed() {
    let (registry, key) = (StandIn::start().await, KeyPair::generate().unwrap());
    let (digest, other) = (registry.push_image("1"), registry.push_image("2"));
    let good = provenance(&digest);
    let but = |pointer: &str, to: Value| bundle(&key, &changed(good.clone(), pointer, to));
    let wrong_builder = but(BUILDER, "https://ci.example.org/b".into());
    let wrong_ref = but(&format!("{WORKFLOW}/ref"), "refs/heads/main2".into());
    let edited = changed(wrong_builder.clone(), "/dsseEnvelope/payload", base64(good.to_string()));
    let by_stranger = bundle(&KeyPair::generate().unwrap(), &good);
    for (bundles, expected) in [
        (vec![], "no SLSA provenance is attached"),
        (vec![but("/predicateType", "https://spdx.dev/Document".into())], "no SLSA provenance"),
        (
            vec![but("/predicateType", "https://sigstore.dev/cosign/sign/v1".into())],
            "no SLSA provenance",
        ),
        (vec![json!("noise")], "a bundle holds no statement"),
        (vec![but("/_type", "other".into())], "statement is malformed"),
        (vec![bundle(&key, &provenance(&other))], &format!("made for another image ({other})")),
        (vec![by_stranger.clone()], "not signed by an accepted signer"),
        (vec![edited], "not signed by an accepted signer"),
        (
            vec![wrong_builder.clone(), by_stranger.clone()],
            "the builder https://ci.example.org/b, and",
        ),
        (vec![but(BUILDER, Value::Null)], "names no builder"),
        (
            vec![but(&format!("{WORKFLOW}/repository"), "https://git.example/x\ny".into())],
            "the source https://git.example/x y",
        ),
        (vec![but(WORKFLOW, Value::Null)], "names no source"),
        (vec![but(&format!("{WORKFLOW}/ref"), Value::Null)], "names no ref"),
        // Two that each pass in part do not add up to one that passes.
        (
            vec![wrong_builder.clone(), wrong_ref],
            "the ref refs/heads/main2, and attestation.sources accepts only refs/heads/main",
        ),
    ] {
        registry.attach(&digest, &bundles);
        let error = registry.verify(&digest, &policy(&key)).await.unwrap_err();
        assert_eq!(error.kind, ErrorKind::NotAttested);
        assert!(error.to_string().contains(expected), "{error} lacks {expected}");
    }

    let newer = but(FINISHED, "2026-02-01T00:00:00Z".into());
    registry
        .attach(&digest, &[by_stranger, bundle(&key, &good), newer, wrong_builder, json!("noise")]);
    let verified = registry.verify(&digest, &policy(&key)).await.unwrap();
    assert_eq!(verified.builder.unwrap(), "https://ci.example/builder");
    assert_eq!(verified.source.unwrap(), "https://git.example/acme/app");
    assert_eq!(verified.source_ref.unwrap(), "refs/heads/main");
    assert_eq!(verified.built_at.unwrap().to_string(), "2026-02-01T00:00:00Z");
}

#[test]
fn age_is_judged_against_the_time_of_asking() {
    let policy = serde_json::from_value(json!({"maxAge": "30d"})).unwrap();
    for (built_at, expected) in [
        (Some("2026-01-01T00:00:00Z"), None),
        (Some("2026-01-31T00:05:00Z"), None),
        (Some("2025-12-31T23:59:59Z"), Some("longer ago than maxAge")),
        (Some("2027-01-01T00:00:00Z"), Some("in the future")),
        (None, Some("states no build time")),
    ] {
        let verified = Verified {
            built_at: built_at.map(|time| time.parse().unwrap()),
            ..Verified::default()
        };
        match (verified.check_age(&policy, "2026-01-31T00:00:00Z".parse().unwrap()), expected) {
            (Ok(()), None) => {}
            (Err(why), Some(expected)) if why.contains(expected) => {}
            other => panic!("{built_at:?}: {other:?}"),
        }
    }
}

#[tokio::test]
async fn an_unsigned_index_needs_every_child_that_can_run() {
    let (registry, key) = (StandIn::start().await, KeyPair::generate().unwrap());
    let [amd, arm, extra] = ["1000", "15001", "7"].map(|user| registry.push_image(user));
    let nested = registry.store(&json!({"manifests": [{"digest": arm}]}));
    let index = registry.tag(json!({"manifests": [
        {"digest": amd, "platform": {"os": "linux", "architecture": "amd64"}},
        {"digest": nested, "annotations": {"vnd.docker.reference.type": "attestation-manifest"}},
        {"digest": extra, "platform": {"os": "unknown", "architecture": "unknown"}},
    ]}));
    let inspected =
        Verifier::new().patient().inspect(&registry.image(), &registry.access()).await.unwrap();
    assert_eq!((&inspected.digest, inspected.users), (&index, vec!["1000".into(), "15001".into()]));

    registry.attach(&amd, &[bundle(&key, &provenance(&amd))]);
    let error = registry.verify(&index, &policy(&key)).await.unwrap_err().to_string();
    assert!(error.contains(&format!("its child {arm} no SLSA provenance")), "{error}");

    let older = changed(provenance(&arm), FINISHED, "2025-01-01T00:00:00Z");
    registry.attach(&arm, &[bundle(&key, &older)]);
    let verified = registry.verify(&index, &policy(&key)).await.unwrap();
    assert_eq!(verified.built_at.unwrap().to_string(), "2025-01-01T00:00:00Z");
}

#[tokio::test]
async fn an_index_past_the_limit_is_refused_before_its_children_are_read() {
    let registry = StandIn::start().await;
    let child = json!({"digest": registry.push_image("1")});
    registry.tag(json!({"manifests": vec![child; 200]}));
    let error =
        Verifier::new().patient().inspect(&registry.image(), &registry.access()).await.unwrap_err();
    assert!(error.to_string().contains("more than 128 manifests"), "{error}");
    assert_eq!(registry.requests().len(), 2);
}
