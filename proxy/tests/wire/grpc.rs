use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, Request};
use http_body_util::BodyExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::json;

use crate::harness::{EMAIL, LIMIT, Proxy, emails, gzip};
use crate::peer::{Peer, reply};

pub(crate) fn framed(flag: u8, message: &[u8]) -> Vec<u8> {
    [&[flag][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

/// A number in field 1, and in field 2 a message whose field 1 is `text`.
fn message(text: &str) -> Vec<u8> {
    [&[0x08, 0x96, 0x01, 0x12, text.len() as u8 + 2, 0x0a, text.len() as u8], text.as_bytes()]
        .concat()
}

pub(crate) async fn echo() -> Peer {
    Peer::start(|seen| {
        let trailers =
            HeaderMap::from_iter([("grpc-status".parse().unwrap(), "0".parse().unwrap())]);
        reply(
            "application/grpc",
            Body::new(Body::from(seen.body().clone()).with_trailers(async { Some(Ok(trailers)) })),
        )
    })
    .await
}

/// The status, and the bytes that came before it.
pub(crate) async fn call(
    proxy: &Proxy,
    peer: &Peer,
    method: &str,
    body: Vec<u8>,
) -> (String, Bytes) {
    let stream = TokioIo::new(proxy.connect(&peer.address.to_string()).await.unwrap());
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    let request = Request::post(peer.url(method))
        .header("content-type", "application/grpc")
        .header("grpc-encoding", "gzip");
    let (head, body) =
        sender.send_request(request.body(Body::from(body)).unwrap()).await.unwrap().into_parts();
    let body = body.collect().await.unwrap();
    (
        body.trailers().unwrap_or(&head.headers)["grpc-status"].to_str().unwrap().to_owned(),
        body.to_bytes(),
    )
}

#[tokio::test]
async fn a_refusal_is_a_grpc_status_and_the_upstream_hears_nothing() {
    let peer = echo().await;
    let settings = json!({"mandate": {"allow": [{"upstream": "up", "actions": ["shop.Cart/*"]}]}, "policy": emails("Block", "Request")});
    let proxy = Proxy::start("GRPC", &peer.url(""), settings).await;
    for (method, body, status) in [
        ("/shop.Admin/Erase", framed(0, b""), "7"),
        ("/shop.Cart/Add", framed(1, &gzip(&message(EMAIL))), "7"),
        ("/shop.Cart/Add", framed(1, &gzip(&vec![0; LIMIT + 1])), "8"),
        ("/shop.Cart/Add", vec![0, 255, 255, 255, 255], "8"),
        ("/shop.Cart/Add", framed(2, b""), "3"),
        ("/shop.Cart/Add/more", framed(0, b""), "3"),
    ] {
        assert_eq!(call(&proxy, &peer, method, body).await.0, status, "{method}");
    }
    assert!(peer.is_untouched());
    let two = [framed(0, &message("a")), framed(0, b"")].concat();
    assert_eq!(call(&proxy, &peer, "/shop.Cart/Add", two.clone()).await, ("0".into(), two.into()));
}

#[tokio::test]
async fn redaction_keeps_every_length_and_a_block_ends_the_stream() {
    let peer = echo().await;
    let (sent, masked) =
        (framed(0, &message(EMAIL)), framed(0, &message(&"*".repeat(EMAIL.len()))));
    for (action, scope, expected) in [
        ("Redact", "Request", ("0", &masked)),
        ("Redact", "Response", ("0", &masked)),
        ("Block", "Response", ("7", &vec![])),
    ] {
        let proxy =
            Proxy::start("GRPC", &peer.url(""), json!({"policy": emails(action, scope)})).await;
        let (status, received) = call(&proxy, &peer, "/shop.Cart/Add", sent.clone()).await;
        assert_eq!((status.as_str(), &received.to_vec()), expected, "{action} {scope}");
    }
}
