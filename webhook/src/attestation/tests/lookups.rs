use super::{
    super::{Access, ErrorKind, Verifier},
    registry::StandIn,
    signing::{base64, bundle, policy, provenance},
};
use axum::{
    http::{HeaderMap, StatusCode},
    response::IntoResponse,
};
use futures::future::join_all;
use rcgen::KeyPair;
use remit_crds::attestation::Registry;
use serde_json::json;
use std::time::Duration;

fn with_login(mut access: Access, host: &str, password: &str) -> Access {
    let config = json!({"auths": {host: {"username": "team", "password": password}}});
    access.add_docker_config(config.to_string().as_bytes()).unwrap();
    access
}

fn authorization(headers: &HeaderMap) -> &str {
    headers.get("authorization").map_or("", |value| value.to_str().unwrap())
}

/// Makes the registry demand a token, which its token service gives for the password `right`.
fn require_token(registry: &StandIn) {
    let challenge = format!(r#"Bearer realm="http://{}/token",service="a,b""#, registry.host);
    registry.intercept(move |target, headers| {
        let is_token_request = target == "/token?service=a%2Cb&scope=repository%3Aapp%3Apull";
        match authorization(headers) {
            "Bearer granted" => None,
            login if is_token_request && login == format!("Basic {}", base64("team:right")) => {
                Some(r#"{"access_token": "granted"}"#.into_response())
            }
            _ => Some(
                (StatusCode::UNAUTHORIZED, [("www-authenticate", challenge.clone())])
                    .into_response(),
            ),
        }
    });
}

#[tokio::test]
async fn a_hundred_callers_cause_one_lookup() {
    let (registry, key) = (StandIn::start().await, KeyPair::generate().unwrap());
    let digest = registry.push_image("1");
    registry.attach(&digest, &[bundle(&key, &provenance(&digest))]);
    let (verifier, image, access) =
        (Verifier::new().patient(), registry.image(), registry.access());
    let policy = serde_json::from_value(policy(&key)).unwrap();
    let admit = || async {
        let digest = verifier.inspect(&image, &access).await.unwrap().digest;
        verifier.verify(&image, &digest, &policy, &access).await.unwrap();
    };
    join_all((0..100).map(|_| admit())).await;
    admit().await;

    let requests = registry.requests();
    assert_eq!(
        requests.len(),
        std::collections::HashSet::<_>::from_iter(&requests).len(),
        "{requests:?}"
    );
    assert_eq!(verifier.lookups.with_label_values(&["verify", "ok"]).get(), 1);
}

#[tokio::test]
async fn a_result_serves_neither_other_logins_nor_another_policy() {
    let (registry, key) = (StandIn::start().await, KeyPair::generate().unwrap());
    let digest = registry.push_image("1");
    registry.attach(&digest, &[bundle(&key, &provenance(&digest))]);
    require_token(&registry);
    let (verifier, image) = (Verifier::new().patient(), registry.image());
    let [ours, theirs] = [key, KeyPair::generate().unwrap()]
        .map(|key| serde_json::from_value(policy(&key)).unwrap());
    let wrong = with_login(registry.access(), &registry.host, "wrong");
    let both = with_login(wrong.clone(), &registry.host, "right");

    assert_eq!(verifier.inspect(&image, &both).await.unwrap().digest, digest);
    verifier.verify(&image, &digest, &ours, &both).await.unwrap();
    assert_eq!(
        verifier.verify(&image, &digest, &theirs, &both).await.unwrap_err().kind,
        ErrorKind::NotAttested
    );
    for (access, expected) in [
        (wrong, "refused the one login"),
        (with_login(registry.access(), "other.example", "right"), "refused anonymous access"),
    ] {
        assert_eq!(
            verifier.inspect(&image, &access).await.unwrap_err().kind,
            ErrorKind::Unauthorized
        );
        let error = verifier.verify(&image, &digest, &ours, &access).await.unwrap_err().to_string();
        assert!(error.starts_with("not authorised") && error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn a_login_does_not_follow_a_redirect_to_another_host() {
    let (registry, storage) = (StandIn::start().await, StandIn::start().await);
    registry.push_image("1");
    require_token(&storage);
    let location = format!("http://{}/blob", storage.host);
    registry.intercept(move |_, _| {
        Some((StatusCode::TEMPORARY_REDIRECT, [("location", location.clone())]).into_response())
    });
    let access = with_login(registry.access(), &registry.host, "right");
    let error = Verifier::new().patient().inspect(&registry.image(), &access).await.unwrap_err();
    assert_eq!(error.kind, ErrorKind::Unauthorized);
    assert_eq!(storage.requests(), ["HEAD /blob", "HEAD /blob"]);
}

#[tokio::test]
async fn referrers_are_read_across_pages() {
    let (registry, key) = (StandIn::start().await, KeyPair::generate().unwrap());
    let digest = registry.push_image("1");
    let referrer = registry.referrer(&bundle(&key, &provenance(&digest)));
    registry.put(&format!("referrers/{digest}?page=2"), json!({"manifests": [referrer]}));
    let first = format!("/v2/app/referrers/{digest}");
    registry.intercept(move |target, _| {
        let link = format!(r#"<{first}?page=2>; rel="next""#);
        (target == first).then(|| ([("link", link)], r#"{"manifests": null}"#).into_response())
    });
    registry.verify(&digest, &policy(&key)).await.unwrap();
}

#[tokio::test]
async fn a_failing_registry_is_not_mistaken_for_missing_evidence_and_is_asked_again() {
    let (registry, key) = (StandIn::start().await, KeyPair::generate().unwrap());
    let digest = registry.push_image("1");
    registry.attach(&digest, &[bundle(&key, &provenance(&digest))]);
    registry.intercept(|target, _| {
        target
            .contains("referrers")
            .then(|| (StatusCode::TOO_MANY_REQUESTS, "private").into_response())
    });
    let (verifier, image, access) =
        (Verifier::new().patient(), registry.image(), registry.access());
    let policy = serde_json::from_value(policy(&key)).unwrap();
    let error = verifier.verify(&image, &digest, &policy, &access).await.unwrap_err().to_string();
    assert!(error.starts_with("cannot reach the registry") && error.contains("429"), "{error}");
    assert!(!error.contains("private"));

    registry.intercept(|_, _| None);
    let recovery = async {
        while verifier.verify(&image, &digest, &policy, &access).await.is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), recovery).await.unwrap();
    assert_eq!(verifier.lookups.with_label_values(&["verify", "unreachable"]).get(), 1);
}

#[tokio::test]
async fn content_is_held_to_its_digest_and_its_size() {
    let registry = StandIn::start().await;
    let digest = registry.push_image("15001");
    for (content, expected) in
        [("{}".into(), "has another digest"), (" ".repeat(5 << 20), "larger than 4096 KiB")]
    {
        registry.put(&format!("manifests/{digest}"), content);
        let error = Verifier::new()
            .patient()
            .inspect(&registry.image(), &registry.access())
            .await
            .unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[tokio::test]
async fn a_silent_registry_does_not_hold_the_caller() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let host = silent.local_addr().unwrap().to_string();
    let image = format!("{host}/app").parse().unwrap();
    let access = Access::new(&[Registry { host, plain_http: Some(true), ..Registry::default() }]);
    let verifier = Verifier { patience: Duration::from_secs(1), ..Verifier::new() };
    let error = verifier.inspect(&image, &access).await.unwrap_err();
    assert_eq!(error.kind, ErrorKind::Unreachable);
    assert!(error.to_string().contains("no answer within 1s"), "{error}");
}

#[tokio::test]
async fn a_short_name_is_looked_up_in_the_mirror_without_the_teams_login_for_the_origin() {
    let registry = StandIn::start().await;
    let digest = registry.push_image("1");
    let mirror = Some(format!("{}/hub", registry.host));
    let hub = Registry {
        host: "docker.io".into(),
        plain_http: Some(true),
        mirror,
        ..Registry::default()
    };
    let access = with_login(Access::new(&[hub]), "https://index.docker.io/v1/", "right");
    let image = "python".parse().unwrap();
    assert!(access.route(&image).logins.is_empty());
    assert_eq!(Verifier::new().patient().inspect(&image, &access).await.unwrap().digest, digest);
    assert_eq!(registry.requests()[0], "HEAD /v2/hub/library/python/manifests/latest");
}
