use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::{LIMIT, Proxy, emails, gzip, json, read_head, read_until, text, tool_call};
use crate::mcp::echo;
use crate::peer::{Peer, fed, reply};

async fn the_next_call_works(proxy: &Proxy) {
    assert_eq!(
        json(proxy.post("", tool_call(1, "get", json!({"a": 1})))).await.1["result"]["echo"]["a"],
        1
    );
}

#[tokio::test]
async fn a_message_that_could_be_read_two_ways_is_refused_and_recorded() {
    let peer = Peer::start(echo).await;
    let proxy = Proxy::start(
        "MCP",
        &peer.url("/mcp"),
        json!({"mandate": {"allow": [{"upstream": "up", "actions": ["*", "method:*"]}]}}),
    )
    .await;
    let good = tool_call(1, "get", json!({"a": 1}));
    let body = |from: &str, to: &str| proxy.post("", good.replace(from, to));
    let header = |name: &str, value: &str| proxy.post("", good.clone()).header(name, value);
    let versioned = r#""_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28"},"name""#;
    let cases = [
        (body(r#""name""#, r#""name":"drop","name""#), "same key twice", -32017),
        (body(r#""a""#, r#""\u0061":2,"a""#), "same key twice", -32017),
        (body(r#""name""#, r#""Name":"drop","name""#), "only in its spelling", -32017),
        (body(r#""params""#, r#""paramſ":{},"params""#), "only in its spelling", -32017),
        (body("tools/call", "Tools/Call"), "another spelling", -32017),
        (body(r#""get""#, r#""method:ping""#), "begins with method:", -32017),
        (body(r#""get""#, "7"), "names no tool", -32017),
        (body(r#""params""#, r#""result":{},"params""#), "exactly one", -32017),
        (body("2.0", "1.0"), "JSON-RPC 2.0", -32017),
        (
            body(r#""a":1"#, &format!(r#""a":{}{}"#, "[".repeat(100_000), "]".repeat(100_000))),
            "deeper than 64",
            -32017,
        ),
        (proxy.post("", "{"), "not JSON", -32017),
        (proxy.post("", "[]"), "batch", -32017),
        (proxy.post("", &b"\"\xff\""[..]), "not UTF-8", -32017),
        (header("content-encoding", "compress"), "Content-Encoding", -32017),
        (header("content-encoding", "gzip"), "broken", -32017),
        (header("content-type", "text/plain"), "twice", -32017),
        (
            proxy
                .request("POST", "")
                .header("content-type", "application/json; charset=utf-7")
                .body(good.clone()),
            "charset",
            -32017,
        ),
        (header("upgrade", "websocket"), "upgrade", -32017),
        (header("mcp-method", "tools/list"), "mcp-method", -32020),
        (header("mcp-name", "=?base64?ZHJvcA==?="), "mcp-name", -32020),
        (header("mcp-param-a", "2"), "mcp-param-a", -32020),
        (
            body(r#""name""#, versioned).header("mcp-protocol-version", "2025-03-26"),
            "mcp-protocol-version",
            -32020,
        ),
    ];
    let count = cases.len();
    for (request, why, code) in cases {
        let (status, answer) = json(request).await;
        assert_eq!((status, &answer["error"]["code"]), (400, &json!(code)), "{why}: {answer}");
        assert!(answer["error"]["message"].as_str().unwrap().contains(why), "{why}: {answer}");
    }
    assert!(peer.is_untouched());
    assert_eq!(
        json(
            header("mcp-method", "tools/call")
                .header("mcp-name", "=?base64?Z2V0?=")
                .header("mcp-param-a", "1")
        )
        .await
        .0,
        200
    );
    assert_eq!(proxy.outline().await.iter().filter(|line| line.starts_with("DENY")).count(), count);
}

#[tokio::test]
async fn a_request_that_could_be_routed_two_ways_is_refused_and_recorded() {
    let peer = Peer::mirror().await;
    let proxy = Proxy::start("HTTP", &peer.url("/api"), json!({})).await;
    let get = |path: &str, headers: &str| format!("GET {} HTTP/1.1{headers}", peer.url(path));
    let cases = [
        get("/api/../admin", ""),
        get("/api/%2e%2E/admin", ""),
        get("/api/a%2f..%2fb", ""),
        get("/api/..;x/admin", ""),
        get("/api/a%00", ""),
        get("/api/a?_method=DELETE", ""),
        get("/api/a", "\r\nX_HTTP_Method_Override: DELETE"),
        get("/api/a", "\r\nHost: elsewhere.invalid"),
        get("/api/a", "\r\nUpgrade: h2c"),
        get("/api/a", "\r\nContent-Length: 1\r\nContent-Length: 2"),
        format!("TRACE {} HTTP/1.1", peer.url("/api/a")),
        "not HTTP at all".into(),
    ];
    for request in &cases {
        let answer = proxy.raw(request).await;
        assert!(answer.starts_with("HTTP/1.1 400"), "{request}: {answer}");
    }
    for from_a_web_page in
        ["Host: rebound.invalid", "Host: localhost\r\nOrigin: https://page.invalid"]
    {
        assert!(
            proxy
                .raw(&format!("GET /up/a HTTP/1.1\r\n{from_a_web_page}"))
                .await
                .starts_with("HTTP/1.1 403")
        );
    }
    assert!(peer.is_untouched());
    assert_eq!(
        proxy.outline().await.iter().filter(|line| line.starts_with("DENY")).count(),
        cases.len() + 2
    );
}

fn call_of_size(size: usize) -> String {
    let call = |padding: usize| tool_call(1, "get", json!({"a": "x".repeat(padding)}));
    call(size - call(0).len())
}

#[tokio::test]
async fn a_body_at_the_limit_passes_and_one_byte_more_gets_413() {
    let peer = Peer::start(echo).await;
    let proxy = Proxy::start("MCP", &peer.url("/mcp"), json!({})).await;
    let over = call_of_size(LIMIT + 1);
    for request in [
        proxy.post("", over.clone()),
        proxy.post("", gzip(over.as_bytes())).header("content-encoding", "gzip"),
        // Four gibibytes, in a few hundred kibibytes.
        proxy
            .post("", zstd::encode_all(&vec![b' '; 1 << 20][..], 1).unwrap().repeat(4096))
            .header("content-encoding", "zstd"),
    ] {
        let (status, answer) = text(request).await;
        assert!(status == 413 && answer.contains("1Mi (1048576 bytes)"), "{status} {answer}");
    }
    assert!(peer.is_untouched());
    let at_limit = call_of_size(LIMIT);
    for request in [
        proxy.post("", at_limit.clone()),
        proxy.post("", gzip(at_limit.as_bytes())).header("content-encoding", "gzip"),
    ] {
        assert!(json(request).await.1["result"].is_object());
        assert_eq!(
            (peer.last().body().len(), peer.last().headers().get("content-encoding")),
            (LIMIT, None)
        );
    }
}

#[tokio::test]
async fn a_response_bomb_or_endless_event_fails_its_own_call_alone() {
    let peer = Peer::start(|seen| match seen.uri().query() {
        None => echo(seen),
        Some(media) => {
            let mut bomb =
                reply(media, zstd::encode_all(&vec![b'x'; 1 << 20][..], 1).unwrap().repeat(4096));
            bomb.headers_mut().insert("content-encoding", "zstd".parse().unwrap());
            bomb
        }
    })
    .await;
    let proxy = Proxy::start("MCP", &peer.url("/mcp"), json!({})).await;
    for media in ["?application/json", "?text/event-stream"] {
        assert!(
            text(proxy.post(media, tool_call(1, "get", json!({}))))
                .await
                .1
                .contains("ResponseTooLarge")
        );
        the_next_call_works(&proxy).await;
    }
    proxy.change("MCP", &peer.url("/mcp"), json!({"mandate": {"maxResponseSize": "1Ki"}}));
    let (_, answer) = json(proxy.post("", call_of_size(2048))).await;
    assert_eq!(answer["error"]["data"]["rule"], "Agent/a spec.mandate.maxResponseSize");
}

#[tokio::test]
async fn a_dying_upstream_fails_the_call_in_its_protocol() {
    let (server, stream) = fed();
    let peer = Peer::start(move |seen| {
        if seen.uri().query().is_some() { reply("text/event-stream", stream()) } else { echo(seen) }
    })
    .await;
    let proxy = Proxy::start("MCP", &peer.url("/mcp"), json!({})).await;
    server.send(Ok(": hello\n\ndata: {\"jsonrpc\"".into())).unwrap();
    let mut events = proxy.post("?dies", tool_call(5, "get", json!({}))).send().await.unwrap();
    read_until(&mut events, "\n\n").await;
    server.send(Err("dies".into())).unwrap();
    let last: Value =
        serde_json::from_str(events.text().await.unwrap().split_once("data: ").unwrap().1).unwrap();
    assert_eq!((&last["id"], &last["error"]["code"]), (&json!(5), &json!(-32099)));
    the_next_call_works(&proxy).await;

    // Bound, so that no other test takes the port, but not listening.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    proxy.change("MCP", &format!("http://{}/mcp", closed.local_addr().unwrap()), json!({}));
    assert_eq!(
        json(proxy.post("", tool_call(6, "get", json!({})))).await.1["error"]["data"]["reason"],
        "UpstreamUnavailable"
    );
}

#[tokio::test]
async fn slow_clients_are_turned_away_and_hold_up_nobody() {
    let peer = Peer::start(echo).await;
    let proxy =
        Proxy::start("MCP", &peer.url("/mcp"), json!({"policy": emails("Block", "Both")})).await;
    let mut slow = TcpStream::connect(proxy.address).await.unwrap();
    slow.write_all(b"POST /up HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{")
        .await
        .unwrap();
    let mut silent = TcpStream::connect(proxy.address).await.unwrap();
    silent.write_all(b"POST /up HT").await.unwrap();
    the_next_call_works(&proxy).await;

    // From here the clock jumps to each deadline.
    tokio::time::pause();
    assert!(read_head(&mut slow).await.starts_with("HTTP/1.1 408"));
    assert!(tokio::io::AsyncReadExt::read_u8(&mut silent).await.is_err());
    assert_eq!(peer.seen().len(), 1);
}
