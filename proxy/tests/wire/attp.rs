use http::Response;
use jiff::Timestamp;
use remit_protocols::attp::{self, Claims, Passport, Request};
use serde_json::{Value, json};

use crate::grpc;
use crate::harness::{EMAIL, LIMIT, Proxy, emails, json, text, tool_call};
use crate::peer::{Peer, Seen};

const FORGED: [&str; 3] = ["x-attp-trust-level", "x_attp_agent_id", "x-attp-challenge"];

fn asserting(mut settings: Value) -> Value {
    settings["upstream"] = json!({"assert": ["ATTP"]});
    settings
}

fn forging(request: reqwest::RequestBuilder) -> reqwest::RequestBuilder {
    FORGED.iter().fold(request, |request, name| request.header(*name, "4"))
}

/// Checks the headers as an upstream would, for a body with this hash.
fn verified(proxy: &Proxy, seen: &Seen, body_hash: &str) -> Result<Claims, attp::Code> {
    let header = |name: &str| seen.headers().get(name)?.to_str().ok();
    let issuers = proxy.standing.borrow().papers.as_ref().unwrap().authority.clone();
    let passport =
        Passport::verify(&attp::passport_in(header).unwrap(), &issuers, Timestamp::now()).unwrap();
    let claims = Claims::from_headers(header).unwrap();
    assert_eq!((&*claims.agent_id, claims.trust_level), ("spiffe://test/ns/n/agent/a", 2));
    assert!(
        !passport.principal_id.contains("acme")
            && seen.headers().get_all(FORGED[0]).iter().count() == 1
    );
    let request = Request {
        method: seen.method().as_str(),
        path: seen.uri().path_and_query().unwrap().as_str(),
        body_hash,
    };
    claims.verify(&request, &passport.public_key, Timestamp::now()).map(|()| claims)
}

fn signed(proxy: &Proxy, seen: &Seen) -> Claims {
    verified(proxy, seen, &attp::body_hash(seen.body())).unwrap()
}

#[tokio::test]
async fn what_is_sent_is_signed_and_what_is_forged_is_removed() {
    let peer = Peer::mirror().await;
    let settings = asserting(json!({"policy": emails("Redact", "Request")}));
    let proxy = Proxy::start("HTTP", &peer.url("/v1"), settings).await;
    text(forging(proxy.post(&format!("/notes?to={EMAIL}"), format!(r#"{{"to":"{EMAIL}"}}"#))))
        .await;
    let seen = peer.last();
    assert!(
        !format!("{seen:?}").contains(EMAIL)
            && FORGED[1..].iter().all(|name| !seen.headers().contains_key(*name))
    );
    text(proxy.request("GET", "/notes")).await;
    assert_ne!(signed(&proxy, &seen).nonce, signed(&proxy, &peer.last()).nonce);

    proxy.change("MCP", &peer.url(""), asserting(json!({})));
    text(forging(proxy.post("", tool_call(1, "search", json!({}))))).await;
    assert!(signed(&proxy, &peer.last()).nonce.len() == 36 && peer.seen().len() == 3);

    for (mode, passed) in [("Enforce", 0), ("Monitor", FORGED.len())] {
        proxy.change("HTTP", &peer.url(""), json!({"bundle": {"mode": mode}}));
        text(forging(proxy.request("GET", "/notes"))).await;
        assert_eq!(
            peer.last().headers().keys().filter(|name| attp::is_header(name.as_str())).count(),
            passed
        );
    }
}

#[tokio::test]
async fn what_cannot_be_signed_is_not_sent_and_refusals_carry_attps_codes() {
    let peer = Peer::mirror().await;
    let proxy = Proxy::start("HTTP", &peer.url(""), asserting(json!({}))).await;
    assert_eq!(text(proxy.post("/big", vec![b' '; LIMIT + 1])).await.0, 413);
    let killed = json!({"value": "drill", "rule": {"object": "KillSwitch/k", "field": ""}});
    for (settings, code) in [
        (json!({"mandate": {"effects": "ReadOnly"}}), json!("ATTP-TRUST-INSUFFICIENT")),
        (json!({"mandate": {"callsPerMinute": 0}}), json!("ATTP-ACTION-LIMIT")),
        (json!({"bundle": {"killed": killed}}), json!("ATTP-KILL-SWITCH-ACTIVE")),
        (json!({"mandate": {"allow": []}}), Value::Null),
    ] {
        proxy.change("HTTP", &peer.url(""), asserting(settings));
        assert_eq!(json(proxy.post("/notes", "{}")).await.1["error"]["attpCode"], code);
    }
    proxy.change("HTTP", &peer.url(""), asserting(json!({})));
    proxy.standing.send_modify(|standing| standing.papers = None);
    assert_eq!(json(proxy.post("/notes", "{}")).await.1["error"]["reason"], "PaymentUnavailable");
    assert!(peer.is_untouched());
}

#[tokio::test]
async fn a_challenge_is_answered_once_and_nothing_else_is_signed() {
    let peer = Peer::start(|seen| {
        let challenge = seen.uri().query().unwrap_or("none");
        Response::builder().header(attp::CHALLENGE, challenge).body("".into()).unwrap()
    })
    .await;
    let proxy = Proxy::start("HTTP", &peer.url(""), asserting(json!({}))).await;
    let (key, challenge) =
        (proxy.standing.borrow().papers.as_ref().unwrap().key.public(), "ab".repeat(32));
    for query in [&challenge, &"z".repeat(64), "short", "short"] {
        let response = proxy.request("GET", &format!("/?{query}")).send().await.unwrap();
        assert!(!response.headers().contains_key(attp::CHALLENGE));
    }
    let answers = |seen: &Seen| {
        let signature = seen.headers().get(attp::CHALLENGE_SIGNATURE)?.to_str().ok()?;
        Some(
            seen.headers()[attp::CHALLENGE] == challenge
                && key.verifies(challenge.as_bytes(), signature),
        )
    };
    assert_eq!(peer.seen().iter().map(answers).collect::<Vec<_>>(), [None, Some(true), None, None]);
}

/// The claims at `holder` must be the sidecar's, and hold for the body without them.
fn check_embedded(proxy: &Proxy, seen: &Seen, holder: &str) -> Value {
    let mut body: Value = serde_json::from_slice(seen.body()).unwrap();
    let claims = body.pointer_mut(holder).unwrap().as_object_mut().unwrap().remove("attp").unwrap();
    let mut embedded = seen.clone();
    embedded
        .headers_mut()
        .insert("x-attp-signature", claims["signature"].as_str().unwrap().parse().unwrap());
    signed(proxy, seen);
    assert_eq!(
        json!(verified(proxy, &embedded, &attp::body_hash(body.to_string().as_bytes())).unwrap()),
        claims
    );
    body
}

#[tokio::test]
async fn graphql_carries_the_sidecars_claims_and_never_the_agents() {
    let peer = Peer::mirror().await;
    let proxy = Proxy::start("GraphQL", &peer.url("/graphql"), asserting(json!({}))).await;
    let forged = json!({"query": "{ me }", "extensions": {"attp": {"trustLevel": 4}, "trace": 1}});
    let clean = json!({"query": "{ me }", "extensions": {"trace": 1}});
    text(proxy.post("", forged.to_string())).await;
    assert_eq!(check_embedded(&proxy, &peer.last(), "/extensions"), clean);

    proxy.change("GraphQL", &peer.url("/graphql"), json!({}));
    assert_eq!(json(proxy.post("", forged.to_string())).await, (200, clean));
    text(proxy.request("GET", "?query=%7Bme%7D&extensions=%7B%22attp%22:4%7D")).await;
    assert_eq!(peer.last().uri().query(), Some("query=%7Bme%7D&extensions=%7B%7D"));
}

#[tokio::test]
async fn an_a2a_message_carries_them_in_its_metadata_in_both_forms() {
    let peer = Peer::mirror().await;
    let proxy = Proxy::start(
        "A2A",
        &peer.url(""),
        asserting(json!({"mandate": {"delegation": {"allow": ["*"]}}})),
    )
    .await;
    let params = |metadata| json!({"message": {"messageId": "1", "metadata": metadata}, "metadata": metadata});
    let rpc =
        |method, params| json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    let (forged, clean) = (params(json!({"attp": {"trustLevel": 4}})), params(json!({})));
    text(proxy.post("/message:send", forged.to_string())).await;
    assert_eq!(check_embedded(&proxy, &peer.last(), "/metadata"), clean);
    text(proxy.post("", rpc("SendMessage", forged).to_string())).await;
    assert_eq!(check_embedded(&proxy, &peer.last(), "/params/metadata"), rpc("SendMessage", clean));
    let upkeep = rpc("GetTask", json!({"id": "1"}));
    assert_eq!(json(proxy.post("", upkeep.to_string())).await, (200, upkeep));
    signed(&proxy, &peer.last());
}

#[tokio::test]
async fn grpc_metadata_is_signed_over_the_first_message() {
    let peer = grpc::echo().await;
    let proxy = Proxy::start("GRPC", &peer.url(""), asserting(json!({}))).await;
    let first = grpc::framed(0, &[7; 100_000]);
    for body in [first.clone(), [first.clone(), grpc::framed(0, b"more")].concat()] {
        assert_eq!(
            grpc::call(&proxy, &peer, "/shop.Cart/Add", body.clone()).await,
            ("0".into(), body.into())
        );
        verified(&proxy, &peer.last(), &attp::body_hash(&first)).unwrap();
    }
}

#[tokio::test]
async fn a_grpc_message_too_large_to_sign_is_refused_but_monitor_mode_sends_it_whole() {
    let (peer, large) = (grpc::echo().await, grpc::framed(0, &vec![7; LIMIT + 1]));
    let proxy = Proxy::start("GRPC", &peer.url(""), asserting(json!({}))).await;
    assert_eq!(grpc::call(&proxy, &peer, "/shop.Cart/Add", large.clone()).await.0, "8");
    assert!(peer.is_untouched());

    proxy.change("GRPC", &peer.url(""), asserting(json!({"bundle": {"mode": "Monitor"}})));
    let (status, echoed) = grpc::call(&proxy, &peer, "/shop.Cart/Add", large.clone()).await;
    assert_eq!((status.as_str(), echoed == large), ("0", true));
    assert!(!peer.last().headers().contains_key("x-attp-signature"));
}

#[tokio::test]
async fn monitor_mode_needs_neither_a_lease_nor_a_passport() {
    let peer = Peer::mirror().await;
    let settings = asserting(json!({"bundle": {"mode": "Monitor"}}));
    let proxy = Proxy::start("HTTP", &peer.url(""), settings).await;
    proxy.standing.send_modify(|standing| (standing.lease, standing.papers) = Default::default());
    assert_eq!(json(proxy.post("/notes", "{}")).await, (200, json!({})));
    assert!(!peer.last().headers().contains_key("x-attp-signature"));
}

#[tokio::test]
async fn graphql_extensions_that_would_hide_their_members_are_refused() {
    let peer = Peer::mirror().await;
    let proxy = Proxy::start("GraphQL", &peer.url("/graphql"), json!({})).await;
    let quoted = json!({"query": "{ me }", "extensions": r#"{"attp": {"trustLevel": 4}}"#});
    assert_eq!(text(proxy.post("", quoted.to_string())).await.0, 400);
    for extensions in
        [r#"{"attp":4,"attp":4}"#, r#""{\"attp\":4}""#, r#"{"persisted\u0051uery":{}}"#]
    {
        let request =
            proxy.request("GET", &format!("?query=%7Bme%7D&extensions={}", escaped(extensions)));
        assert_eq!(text(request).await.0, 400, "{extensions}");
    }
    assert!(peer.is_untouched());
}

fn escaped(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
