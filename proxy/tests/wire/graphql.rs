use serde_json::{Value, json};

use crate::harness::{EMAIL, Proxy, emails, json, text};
use crate::peer::Peer;

#[tokio::test]
async fn every_root_field_that_would_run_must_be_granted() {
    let peer = Peer::mirror().await;
    let settings = json!({
        "mandate": {"allow": [{"upstream": "up", "actions": ["query.*", "mutation.comment"]}]},
        "policy": {"tools": {"rules": [{"tool": "mutation.comment", "args": {"input.repo": {"pattern": "^acme/"}}}]}},
    });
    let proxy = Proxy::start("GraphQL", &peer.url("/graphql"), settings).await;
    let comment = r#"mutation ($r: String = "other/x") { comment(input: {repo: $r}) }"#;
    let query = |query: &str| json!({"query": query});
    for (request, reason) in [
        (query("mutation { comment: erase }"), "NotGranted"),
        (query("mutation { ...F } fragment F on Mutation { ... { erase } }"), "NotGranted"),
        (
            json!({"query": "query A { me } mutation B { erase }", "operationName": "B"}),
            "NotGranted",
        ),
        (json!([query("{ me }"), query("mutation { erase }")]), "NotGranted"),
        (query(comment), "InvalidArgument"),
        (json!({"query": comment, "variables": {"r": "x"}}), "InvalidArgument"),
        (
            query(r#"mutation { comment(input: {repo: "acme/a"}, input: {repo: "x"}) }"#),
            "MalformedRequest",
        ),
        (query(r#"mutation { comment(input: {repo: "x", repo: "acme/a"}) }"#), "MalformedRequest"),
        (query("query A { me } mutation B { erase }"), "MalformedRequest"),
        (query("{ ...F } fragment F on Query { ...F }"), "MalformedRequest"),
        (query(&"{ a ".repeat(10_000)), "MalformedRequest"),
        (query("mutation { __typename #\r erase \n }"), "MalformedRequest"),
        (json!({"query": "{ me }", "Query": "mutation { erase }"}), "MalformedRequest"),
        (
            json!({"query": "{ me }", "extensions": {"persistedQuery": {"sha256Hash": "00"}}}),
            "MalformedRequest",
        ),
    ] {
        let (_, answer) = json(proxy.post("", request.to_string())).await;
        assert_eq!(answer["errors"][0]["extensions"]["reason"], reason, "{request}");
    }
    assert_eq!(text(proxy.request("GET", "?query=mutation%7Berase%7D")).await.0, 403);
    assert_eq!(
        text(proxy.post("?query=mutation%7Berase%7D", query("{ me }").to_string())).await.0,
        400
    );
    assert!(peer.is_untouched());

    for request in [
        query("{ me { name } team __typename }"),
        json!({"query": comment, "variables": {"r": "acme/site"}}),
    ] {
        assert_eq!(json(proxy.post("", request.to_string())).await, (200, request));
    }
    assert_eq!(text(proxy.request("GET", "?query=%7Bme%7D")).await.0, 200);
    let allowed: Vec<_> =
        proxy.outline().await.into_iter().filter(|line| line.starts_with("ALLOW")).collect();
    assert_eq!(
        allowed,
        ["ALLOW query.me", "ALLOW query.team", "ALLOW mutation.comment", "ALLOW query.me"]
    );
}

#[tokio::test]
async fn dlp_covers_literals_variables_and_escapes() {
    let peer = Peer::mirror().await;
    let proxy = Proxy::start(
        "GraphQL",
        &peer.url("/graphql"),
        json!({"policy": emails("Redact", "Request")}),
    )
    .await;
    let escaped = json!({"query": r#"{ me { find(to: "ada\u0040acme.example") } }"#});
    assert_eq!(
        json(proxy.post("", escaped.to_string())).await.1["errors"][0]["extensions"]["reason"],
        "DlpBlocked"
    );
    assert!(peer.is_untouched());
    let request = |to: &str| -> Value {
        json!({"query": format!("{{ find(to: \"{to}\\n\") }}"), "variables": {"cc": to}})
    };
    assert_eq!(
        json(proxy.post("", request(EMAIL).to_string())).await.1,
        request("[REDACTED:emails]")
    );
}
