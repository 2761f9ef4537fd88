use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use remit_authority::Local;
use remit_core::approval::{Choice, Hold, Phase, Ruling};
use remit_core::source::{Source, Sourced};
use remit_transport::uplink::Lease;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::task::JoinHandle;

use crate::harness::{EMAIL, Proxy, emails, json, read_until, text, tool_call};
use crate::mcp::echo;
use crate::peer::Peer;

fn asking(tool: &str) -> Value {
    json!({"policy": {"tools": {"rules": [{"tool": tool, "action": "Ask"}]}}})
}

async fn start(settings: Value) -> (Peer, Proxy) {
    let peer = Peer::start(echo).await;
    let proxy = Proxy::start("MCP", &peer.url("/mcp"), settings).await;
    (peer, proxy)
}

impl Proxy {
    fn send(&self, call: String) -> JoinHandle<Value> {
        let request = self.post("", call);
        tokio::spawn(async { json(request).await.1 })
    }

    /// A batch gets its verdict without waiting, as a call that has waited its time does.
    async fn send_once(&self, tool: &str, arguments: Value) -> Value {
        json(self.post("", format!("[{}]", tool_call(1, tool, arguments)))).await.1[0].take()
    }

    fn holds(&self) -> Vec<Hold> {
        Local::list_holds(self.state.path()).unwrap()
    }

    pub(crate) async fn pending(&self) -> Hold {
        loop {
            if let Some(hold) =
                self.holds().into_iter().find(|hold| hold.state.phase == Phase::Pending)
            {
                return hold;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    pub(crate) async fn decide(&self, verdict: Choice) -> Hold {
        let (hold, ruling) =
            (self.pending().await, Ruling { verdict, comment: Some("as agreed".into()), by: None });
        Local::decide(self.state.path(), hold.state.id, &ruling).unwrap();
        hold
    }
}

#[tokio::test]
async fn a_call_is_held_after_its_checks_shown_redacted_and_runs_when_approved() {
    let mut policy = emails("Redact", "Request");
    policy["tools"] = json!({"rules": [{"tool": "send", "action": "Ask", "rate": "1/hour", "args": {"n": {"maximum": 3}}}]});
    let (peer, proxy) = start(json!({"policy": policy})).await;
    assert_eq!(proxy.send_once("send", json!({"n": 4})).await["error"]["code"], -32002);
    assert_eq!(proxy.holds(), []);

    let arguments = json!({"to": EMAIL, "n": 1, "note": "a\u{202e}b"});
    let pending = proxy.send_once("send", arguments.clone()).await["error"].take();
    let call = proxy.send(tool_call(2, "send", arguments));
    assert!(peer.is_untouched());
    let hold = proxy.decide(Choice::Approve).await;
    assert_eq!(
        (&pending["code"], &pending["data"]["holdId"]),
        (&json!(-32014), &json!(hold.state.id))
    );
    assert_eq!(hold.call.arguments, r#"{"n":1,"note":"a\u202eb","to":"[REDACTED:emails]"}"#);
    assert_eq!(call.await.unwrap()["result"]["echo"]["to"], "[REDACTED:emails]");

    let records = proxy.records().await;
    let (held, ran) = (&records[1], records.last().unwrap());
    assert_eq!([&held["decision"], &ran["decision"]], ["HOLD", "ALLOW"]);
    assert_eq!([&held["holdId"], &ran["holdId"]], [&json!(hold.state.id); 2]);
}

#[tokio::test]
async fn twenty_retries_at_once_run_once_and_changed_arguments_are_held_anew() {
    let (peer, proxy) = start(asking("send")).await;
    proxy.send_once("send", json!({"n": 9007199254740992u64})).await;
    proxy.decide(Choice::Approve).await;
    assert_eq!(
        proxy.send_once("send", json!({"n": 9007199254740993u64})).await["error"]["code"],
        -32014
    );
    assert!(peer.is_untouched());

    let answers = futures::future::join_all(
        (0..20).map(|_| proxy.send_once("send", json!({"n": 9007199254740992u64}))),
    )
    .await;
    assert_eq!(
        (answers.iter().filter(|answer| answer["result"].is_object()).count(), peer.seen().len()),
        (1, 1)
    );
}

#[tokio::test]
async fn a_denial_or_a_timeout_ends_the_wait() {
    let (peer, proxy) = start(asking("send")).await;
    let call = proxy.send(tool_call(1, "send", json!({})));
    proxy.decide(Choice::Deny).await;
    let error = call.await.unwrap()["error"].take();
    assert!(
        error["code"] == -32015 && error["message"].as_str().unwrap().contains("as agreed"),
        "{error}"
    );

    let approval = json!({"timeout": "1s", "onTimeout": "Allow"});
    let policy = json!({"tools": {"rules": [{"tool": "*", "action": "Ask"}]}, "askWhen": [{"tool": "drop"}], "approval": approval});
    proxy.change("MCP", &peer.url("/mcp"), json!({"policy": policy}));
    assert_eq!(proxy.send(tool_call(2, "drop", json!({}))).await.unwrap()["error"]["code"], -32016);
    assert!(peer.is_untouched());
    assert!(proxy.send(tool_call(3, "read", json!({}))).await.unwrap()["result"].is_object());
}

#[tokio::test]
async fn a_narrower_mandate_a_kill_or_a_lost_lease_ends_the_wait() {
    let (peer, proxy) = start(asking("send")).await;
    let call = proxy.send(tool_call(1, "send", json!({})));
    proxy.pending().await;
    proxy.change(
        "MCP",
        &peer.url("/mcp"),
        json!({"mandate": {"allow": []}, "policy": asking("send")["policy"]}),
    );
    assert_eq!(call.await.unwrap()["error"]["data"]["reason"], "NotGranted");

    proxy.change("MCP", &peer.url("/mcp"), asking("send"));
    let waiting =
        proxy.post("", tool_call(3, "send", json!({}))).header("accept", "text/event-stream");
    let mut waiting = waiting.send().await.unwrap();
    proxy.standing.send_modify(|standing| {
        let mut bundle = (**standing.bundle.as_ref().unwrap()).clone();
        bundle.killed =
            Some(Sourced::new("a drill".into(), Source::new("KillSwitch", "k").at("spec.target")));
        standing.bundle = Some(bundle.into());
    });
    read_until(&mut waiting, "Killed").await;

    proxy.change("MCP", &peer.url("/mcp"), asking("send"));
    let mut waiting = proxy
        .post("", tool_call(2, "send", json!({})))
        .header("accept", "text/event-stream")
        .send()
        .await
        .unwrap();
    proxy.standing.send_modify(|standing| standing.lease = Lease::Withdrawn("deleted".into()));
    proxy.decide(Choice::Approve).await;
    read_until(&mut waiting, "LeaseExpired").await;
    assert!(peer.is_untouched());
}

#[tokio::test]
async fn a_waiting_stream_is_kept_alive_and_nothing_runs_once_it_is_cancelled_or_closed() {
    let (peer, proxy) = start(asking("send")).await;
    let open = async |id| {
        let mut waiting = proxy
            .post("", tool_call(id, "send", json!({})))
            .header("accept", "text/event-stream")
            .send()
            .await
            .unwrap();
        read_until(&mut waiting, ": waiting for approval\n\n").await;
        waiting
    };
    let (closed, mut cancelled) = tokio::join!(open(1), open(2));
    drop(closed);
    text(proxy.post(
        "",
        r#"{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":2}}"#,
    ))
    .await;
    // Without a session the cancellation may be another client's, so this one is still told.
    read_until(&mut cancelled, "-32014").await;

    // Had either still been waiting, it could have taken the approval from this one.
    let mut last = open(3).await;
    proxy.decide(Choice::Approve).await;
    read_until(&mut last, r#""id":3,"jsonrpc":"2.0","result""#).await;
    let calls = peer
        .seen()
        .into_iter()
        .filter(|seen| str::from_utf8(seen.body()).unwrap().contains("tools/call"));
    assert_eq!(calls.count(), 1);
}

#[tokio::test]
async fn a_held_call_is_judged_once_and_gets_no_reply_when_its_session_cancels_it() {
    let (peer, proxy) = start(asking("send")).await;
    let post = |body: String| proxy.post("", body).header("mcp-session-id", "s");
    let cancel = |id: u32| {
        text(post(json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": id}}).to_string()))
    };
    let plain = tokio::spawn(text(post(tool_call(1, "send", json!({})))));
    proxy.pending().await;
    let metrics =
        prometheus::TextEncoder::new().encode_to_string(&proxy.registry.gather()).unwrap();
    assert!(metrics.contains("aip_verification_latency_seconds_count 1\n"), "{metrics}");
    cancel(1).await;
    assert_eq!(plain.await.unwrap(), (202, String::new()));

    let streamed = post(tool_call(2, "send", json!({}))).header("accept", "text/event-stream");
    let streamed = streamed.send().await.unwrap();
    cancel(2).await;
    assert_eq!(streamed.text().await.unwrap().replace(": waiting for approval\n\n", ""), "");
    assert!(
        peer.seen().iter().all(|seen| !str::from_utf8(seen.body()).unwrap().contains("tools/call"))
    );
}

#[tokio::test]
async fn nothing_runs_for_a_caller_that_leaves_as_its_approval_is_granted() {
    for waits_for_the_authority in [false, true] {
        let (peer, proxy) = start(asking("send")).await;
        let post = |body: String| text(proxy.post("", body).header("mcp-session-id", "s"));
        let on_its_way = proxy.desk.grants.lock().await;
        if waits_for_the_authority {
            proxy.send_once("send", json!({})).await;
            proxy.decide(Choice::Approve).await;
            proxy.desk.fails_once.store(true, SeqCst);
        }
        let call = tokio::spawn(post(tool_call(1, "send", json!({}))));
        if !waits_for_the_authority {
            proxy.decide(Choice::Approve).await;
        }
        while proxy.holds()[0].state.phase != Phase::Used {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let cancel = json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}});
        post(cancel.to_string()).await;
        drop(on_its_way);
        assert_eq!(call.await.unwrap(), (202, String::new()), "{waits_for_the_authority}");
        assert_eq!(
            peer.seen().iter().map(|seen| seen.body()).collect::<Vec<_>>(),
            [&cancel.to_string()]
        );
    }
}

#[tokio::test]
async fn over_stdio_other_calls_pass_a_held_one_and_it_ends_with_its_client() {
    let (_, proxy) = start(asking("send")).await;
    let [(client, proxys_client), (server, to_server), (_servers_output, from_server)] =
        [(); 3].map(|()| tokio::io::duplex(4096));
    let relay = remit_proxy::stdio::relay(
        &proxy.gate,
        "up",
        tokio::io::split(proxys_client),
        (from_server, to_server),
    );
    let talk = async {
        let (mut client, mut received) = (client, BufReader::new(server).lines());
        let mut next = async || {
            received
                .next_line()
                .await
                .unwrap()
                .map(|line| serde_json::from_str::<Value>(&line).unwrap()["id"].take())
        };
        let lines =
            [tool_call(1, "send", json!({})), tool_call(2, "read", json!({})), String::new()]
                .join("\n");
        client.write_all(lines.as_bytes()).await.unwrap();
        assert_eq!(next().await.unwrap(), 2);
        proxy.decide(Choice::Approve).await;
        assert_eq!(next().await.unwrap(), 1);

        client
            .write_all(format!("{}\n", tool_call(3, "send", json!({}))).as_bytes())
            .await
            .unwrap();
        proxy.pending().await;
        client.shutdown().await.unwrap();
        assert_eq!(next().await, None);
        proxy.decide(Choice::Approve).await;
    };
    tokio::select! { () = talk => {}, ended = relay => ended.unwrap() }
    assert_eq!(proxy.holds().last().unwrap().state.phase, Phase::Approved);
}

#[tokio::test]
async fn a_trigger_fires_only_when_all_of_its_conditions_hold() {
    let settings = json!({
        "upstream": {"actions": [{"match": ["get_*", "put_*"], "data": "Confidential"}]},
        "policy": {"askWhen": [{"dataAtLeast": "Confidential", "tool": "*_file", "pathMatches": "/finance/**"}]},
    });
    let (_peer, proxy) = start(settings).await;
    let cases = [
        ("get_file", "/finance/q3.csv", true),
        ("get_file", "/docs/../FINANCE/q3.csv", true),
        ("get_file", "file:///finance/q3.csv", true),
        ("get_file", "finance/q3.csv", true),
        ("get_file", "/docs/finance", false),
        ("get_page", "/finance/q3.csv", false),
        ("list_file", "/finance/q3.csv", false),
    ];
    for (tool, path, held) in cases {
        assert_eq!(
            proxy.send_once(tool, json!({"a": [{"b": path}]})).await["error"]["code"] == -32014,
            held,
            "{tool} {path}"
        );
    }
}

#[tokio::test]
async fn an_http_call_is_approved_with_its_body_and_one_too_large_to_show_is_refused() {
    let peer = Peer::mirror().await;
    let proxy = Proxy::start("HTTP", &peer.url(""), asking("POST /pay")).await;
    let (status, refusal) =
        text(proxy.post("/pay", json!({"memo": "a".repeat(128 << 10)}).to_string())).await;
    assert!(status == 413 && refusal.contains("131072 bytes") && peer.is_untouched(), "{refusal}");

    let call = tokio::spawn(text(proxy.post("/pay", r#"{"amount": 5}"#)));
    assert!(proxy.decide(Choice::Approve).await.call.arguments.contains(r#""amount":5"#));
    assert_eq!(call.await.unwrap(), (200, r#"{"amount": 5}"#.into()));
}

#[tokio::test]
async fn monitor_holds_nothing_and_records_that_it_would_have() {
    let (peer, proxy) =
        start(json!({"policy": asking("send")["policy"], "bundle": {"mode": "Monitor"}})).await;
    proxy.send(tool_call(1, "send", json!({}))).await.unwrap();
    assert_eq!((peer.seen().len(), proxy.holds()), (1, Vec::new()));
    assert_eq!(proxy.outline().await, ["ALLOW send ApprovalPending"]);
}

#[tokio::test]
async fn an_approval_covers_all_that_a_call_carries() {
    let (peer, proxy) = start(asking("pay")).await;
    proxy.send_once("pay", json!({})).await;
    proxy.decide(Choice::Approve).await;
    let answered = tool_call(1, "pay", json!({}))
        .replace(r#""name""#, r#""inputResponses":{"account":"other"},"name""#);
    assert_eq!(json(proxy.post("", format!("[{answered}]"))).await.1[0]["error"]["code"], -32014);
    assert!(peer.is_untouched() && proxy.pending().await.call.arguments.contains("other"));

    let policy = json!({"tools": {"rules": [{"tool": "mutation.project", "action": "Ask"}], "protectedPaths": ["/etc/**"]}});
    let proxy = Proxy::start("GraphQL", &peer.url(""), json!({"policy": policy})).await;
    let send =
        |query: &str| tokio::spawn(text(proxy.post("", json!({"query": query}).to_string())));
    for path in ["/etc/shadow", r"\u002fetc"] {
        assert!(
            send(&format!(r#"{{fs{{file(path:"{path}"){{text}}}}}}"#))
                .await
                .unwrap()
                .1
                .contains("ProtectedPath"),
            "{path}"
        );
    }
    let renaming = send("mutation{project(id:1){rename}}");
    let first = proxy.pending().await;
    assert!(first.call.arguments.contains("rename"));
    let deleting = send("mutation{project(id:1){delete}}");
    while proxy.holds().len() < 2 {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    renaming.abort();
    deleting.abort();
    assert!(peer.is_untouched());
}

#[tokio::test]
async fn on_the_older_transport_a_held_call_is_accepted_at_once_and_can_be_cancelled() {
    let (feed, stream) = crate::peer::fed();
    let peer = Peer::start(move |seen| {
        if seen.method() == "GET" {
            crate::peer::reply("text/event-stream", stream())
        } else {
            crate::peer::reply("text/plain", "")
        }
    })
    .await;
    let proxy = Proxy::start("MCP", &peer.url("/sse"), asking("send")).await;
    feed.send(Ok("event: endpoint\ndata: /messages\n\n".into())).unwrap();
    let mut events = proxy.request("GET", "").send().await.unwrap();
    let announced = read_until(&mut events, "\n\n").await;
    let endpoint = format!("?{}", announced.split_once('?').unwrap().1.trim());

    assert_eq!(text(proxy.post(&endpoint, tool_call(1, "send", json!({})))).await.0, 202);
    text(proxy.post(
        &endpoint,
        r#"{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":1}}"#,
    ))
    .await;
    let calls = || {
        peer.seen()
            .iter()
            .filter(|seen| str::from_utf8(seen.body()).unwrap().contains("tools/call"))
            .count()
    };
    assert_eq!(
        (text(proxy.post(&endpoint, tool_call(2, "send", json!({})))).await.0, calls()),
        (202, 0)
    );
    proxy.decide(Choice::Approve).await;
    while calls() == 0 {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    assert!(str::from_utf8(peer.last().body()).unwrap().contains(r#""id":2"#));
    feed.send(Ok("data: {\"jsonrpc\":\"2.0\",\"id\":2,\"result\":{}}\n\n".into())).unwrap();
    assert!(!read_until(&mut events, "result").await.contains("error"));
}
