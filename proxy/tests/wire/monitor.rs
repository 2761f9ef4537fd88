use remit_transport::uplink::Lease;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::{EMAIL, LIMIT, Proxy, emails, json, read_head, text, tool_call};
use crate::mcp::echo;
use crate::peer::Peer;

#[tokio::test]
async fn it_changes_nothing_outlives_its_lease_and_records_what_it_would_refuse() {
    let (peer, elsewhere) = (Peer::start(echo).await, Peer::mirror().await);
    let settings = json!({"bundle": {"mode": "Monitor"}, "mandate": {"allow": []}, "policy": emails("Redact", "Both")});
    let proxy = Proxy::start("MCP", &peer.url("/mcp"), settings).await;
    proxy.standing.send_modify(|standing| standing.lease = Lease::Pending);
    let call = tool_call(1, "send", json!({"to": EMAIL}));
    let too_large = tool_call(1, "send", json!({"to": EMAIL, "more": "x".repeat(2 * LIMIT)}));
    for body in [call.clone(), call.replace(r#""name""#, r#""Name":1,"name""#), too_large] {
        assert_eq!(json(proxy.post("", body.clone())).await.1["result"]["echo"]["to"], EMAIL);
        assert!(peer.last().body() == &body);
    }
    assert!(
        proxy
            .raw(&format!("GET {} HTTP/1.1", elsewhere.url("/a")))
            .await
            .starts_with("HTTP/1.1 200")
    );
    let mut unopened = proxy.connect(&elsewhere.address.to_string()).await.unwrap();
    unopened.write_all(b"GET /b HTTP/1.1\r\nHost: anything\r\n\r\n").await.unwrap();
    read_head(&mut unopened).await;
    assert_eq!(elsewhere.last().headers()["host"], "anything");

    let records = proxy.records().await;
    assert!(
        records.iter().all(|record| record["decision"] == "ALLOW" && record["monitored"] == true)
    );
    let reasons: Vec<_> =
        records.iter().map(|record| record["reason"].as_str().unwrap_or("a redaction")).collect();
    assert_eq!(
        reasons,
        [
            "NotGranted",
            "a redaction",
            "MalformedRequest",
            "RequestTooLarge",
            "UnknownUpstream",
            "UnknownUpstream"
        ]
    );
}

#[tokio::test]
async fn a_block_rule_holds_and_garbling_the_call_is_no_way_round_it() {
    let peer = Peer::start(echo).await;
    let settings = json!({"bundle": {"mode": "Monitor"}, "policy": {"tools": {"rules": [{"tool": "drop", "action": "Block"}]}}});
    let proxy = Proxy::start("MCP", &peer.url("/mcp"), settings).await;
    let call = tool_call(1, "drop", json!({}));
    assert_eq!(json(proxy.post("", call.clone())).await.1["error"]["code"], -32003);
    assert_eq!(
        text(proxy.post("", call.replace(r#""name""#, r#""name":"get","name""#))).await.0,
        400
    );
    assert!(peer.is_untouched());
}

#[tokio::test]
async fn an_upgrade_passes_until_enforcement_begins() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let proxy = Proxy::start("HTTP", &url, json!({"bundle": {"mode": "Monitor"}})).await;
    let mut client = TcpStream::connect(proxy.address).await.unwrap();
    client.write_all(b"GET /up HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n").await.unwrap();
    let (mut server, _) = listener.accept().await.unwrap();
    assert!(read_head(&mut server).await.contains("upgrade: websocket"));
    server
        .write_all(b"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n\x07")
        .await
        .unwrap();
    assert!(read_head(&mut client).await.starts_with("HTTP/1.1 101"));
    assert_eq!(client.read_u8().await.unwrap(), 7);
    proxy.change("HTTP", &url, json!({}));
    assert!(client.read_u8().await.is_err());
}
