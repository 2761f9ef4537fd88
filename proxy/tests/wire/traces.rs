//! Which requests get a span, and what the upstream is told. The official SDK reads the spans in the end-to-end tests.

use std::time::Duration;

use http::Response;
use serde_json::{Value, json};

use crate::harness::{Proxy, text};
use crate::peer::{Peer, fed, reply};

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const SPAN: &str = "00f067aa0ba902b7";

fn settings(collector: &Peer, mode: &str) -> Value {
    json!({"bundle": {"otlpEndpoint": collector.url("/"), "mode": mode}, "mandate": {"deny": [{"actions": ["DELETE *"]}]}})
}

/// What the upstream is sent for this `traceparent`.
async fn forwarded(proxy: &Proxy, peer: &Peer, traceparent: &str) -> String {
    assert_eq!(text(proxy.request("GET", "/a").header("traceparent", traceparent)).await.0, 200);
    peer.last().headers()["traceparent"].to_str().unwrap().to_owned()
}

fn spans(proxy: &Proxy, outcome: &str) -> f64 {
    let families = proxy.registry.gather();
    let family = families.iter().find(|family| family.name() == "remit_sidecar_spans_total");
    let series = family.into_iter().flat_map(|family| family.get_metric());
    let matching = series.filter(|series| series.get_label()[0].value() == outcome);
    matching.map(|series| series.get_counter().get_value()).sum()
}

async fn wait_for_spans(proxy: &Proxy, outcome: &str, count: f64) {
    let counted = async {
        while spans(proxy, outcome) < count {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), counted).await.unwrap();
}

fn received(collector: &Peer) -> String {
    collector.seen().iter().map(|seen| hex::encode(seen.body())).collect()
}

#[tokio::test]
async fn a_span_comes_between_the_agents_and_the_upstreams_and_follows_the_agents_sampling() {
    let (peer, collector) = (Peer::mirror().await, Peer::mirror().await);
    let proxy = Proxy::start("HTTP", &peer.url(""), settings(&collector, "Enforce")).await;
    let unsampled = format!("00-{}-{SPAN}-00", "ab".repeat(16));
    assert_eq!(forwarded(&proxy, &peer, &unsampled).await, unsampled);
    assert_eq!(forwarded(&proxy, &peer, "garbled").await, "garbled");
    let sent = forwarded(&proxy, &peer, &format!("00-{TRACE}-{SPAN}-01")).await;
    let own = sent.strip_prefix(&format!("00-{TRACE}-")).unwrap().strip_suffix("-01").unwrap();
    assert_ne!(own, SPAN);
    assert_eq!(text(proxy.request("DELETE", "/a?key=hunter2")).await.0, 403);

    wait_for_spans(&proxy, "exported", 3.0).await;
    assert_eq!(collector.last().uri(), "/v1/traces");
    let received = received(&collector);
    assert!(received.contains(&format!("{TRACE}1208{own}2208{SPAN}")), "{received}");
    assert!(received.contains(&hex::encode("Denied")));
    assert!(!received.contains(&"ab".repeat(16)) && !received.contains(&hex::encode("hunter2")));
}

#[tokio::test]
async fn without_a_collector_or_in_monitor_mode_the_upstream_gets_the_agents_own_header() {
    let (peer, collector) = (Peer::mirror().await, Peer::mirror().await);
    let proxy = Proxy::start("HTTP", &peer.url(""), json!({})).await;
    let traceparent = format!("00-{TRACE}-{SPAN}-01");
    assert_eq!(forwarded(&proxy, &peer, &traceparent).await, traceparent);
    proxy.change("HTTP", &peer.url(""), settings(&collector, "Monitor"));
    assert_eq!(forwarded(&proxy, &peer, &traceparent).await, traceparent);
    wait_for_spans(&proxy, "exported", 1.0).await;
    assert_eq!(received(&collector).matches(TRACE).count(), 1);
}

#[tokio::test]
async fn a_streams_span_ends_with_it_and_a_failing_collector_costs_only_spans() {
    let (feed, body) = fed();
    let peer = Peer::start(move |_| reply("text/plain", body())).await;
    let collector =
        Peer::start(|_| Response::builder().status(503).body(Default::default()).unwrap()).await;
    let proxy = Proxy::start("HTTP", &peer.url(""), settings(&collector, "Enforce")).await;
    feed.send(Ok("begun".into())).unwrap();
    let response = proxy.request("GET", "/stream").send().await.unwrap();
    proxy.gate.export_spans().await;
    assert!(collector.is_untouched());
    drop(feed);
    assert_eq!(response.text().await.unwrap(), "begun");
    wait_for_spans(&proxy, "dropped", 1.0).await;
    assert_eq!(text(proxy.request("GET", "/again")).await.0, 200);
    assert_eq!(spans(&proxy, "exported"), 0.0);
}
