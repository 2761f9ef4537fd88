//! Calls to other agents: what A2A's requests are taken for, who may be given a task, and how deep it goes.

use serde_json::{Value, json};

use crate::harness::{EMAIL, Proxy, emails, json, read_until, text};
use crate::peer::{Peer, fed, reply};
use crate::served::{Domain, calling, id, serves};

fn rpc(method: &str, params: Value) -> String {
    json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params}).to_string()
}

fn message() -> String {
    rpc("SendMessage", json!({"message": {"parts": [{"text": "hello"}]}}))
}

fn to_anyone() -> Value {
    json!({"mandate": {"delegation": {"allow": ["*"]}}})
}

async fn reason(request: reqwest::RequestBuilder) -> String {
    let answer = json(request).await.1;
    answer["error"]["data"]["reason"].as_str().unwrap_or("passed").to_owned()
}

#[tokio::test]
async fn each_request_is_the_action_that_the_peer_would_take_it_for() {
    let peer = Peer::start(|_| reply("application/json", "{}")).await;
    let mut settings = to_anyone();
    settings["mandate"]["allow"] = json!([{"upstream": "up", "actions": ["summarize"]}]);
    let proxy = Proxy::start("A2A", &peer.url("/a2a"), settings).await;
    let skilled = json!({"message": {"metadata": {"skillId": "summarize"}}});
    let with = |name: &str, value: Value| {
        let mut params = skilled.clone();
        params[name] = value;
        rpc("SendMessage", params)
    };
    let refused = [
        ("", message(), "NotGranted"),
        ("", rpc("message/stream", json!({"message": {}})), "NotGranted"),
        ("/v1/message%3Asend/", r#"{"message": {}}"#.into(), "NotGranted"),
        ("", with("configuration", json!({"task_push_notification_config": {}})), "NotGranted"),
        ("/tasks/1/pushNotificationConfigs", "{}".into(), "NotGranted"),
        ("", rpc("Reboot", json!({})), "NotGranted"),
        ("", with("metadata", json!({"skill_id": "erase"})), "MalformedRequest"),
        ("", with("Message", json!({})), "MalformedRequest"),
        ("", rpc("sendmessage", skilled.clone()), "MalformedRequest"),
        ("/tasks/1:cancel", message(), "MalformedRequest"),
        ("/message:send", rpc("GetTask", json!({})), "MalformedRequest"),
        ("", format!("[{}]", message()), "MalformedRequest"),
        ("/other", "{}".into(), "MalformedRequest"),
    ];
    for (path, body, expected) in refused {
        assert_eq!(reason(proxy.post(path, body.clone())).await, expected, "{path} {body}");
    }
    let grpc = proxy
        .request("POST", "/a2a.A2AService/SendMessage")
        .header("content-type", "application/grpc");
    assert_eq!(reason(grpc).await, "UnsupportedProtocol");
    let (status, answer) = json(proxy.post("", message())).await;
    assert_eq!((status, &answer["id"], &answer["error"]["code"]), (200, &json!(7), &json!(-32017)));
    assert!(peer.is_untouched());

    for request in [
        proxy.post("", rpc("SendStreamingMessage", skilled.clone())),
        proxy.post("/message:send", skilled.to_string()),
        proxy.post("", rpc("tasks/get", json!({"id": "1"}))),
        proxy.post("/tasks/1:cancel", ""),
        proxy.request("GET", "/tasks/1"),
        proxy.request("GET", "/.well-known/agent-card.json"),
    ] {
        assert_eq!(reason(request).await, "passed");
    }
    let at_root =
        proxy.raw(&format!("GET {} HTTP/1.1", peer.url("/.well-known/agent-card.json"))).await;
    assert!(at_root.starts_with("HTTP/1.1 200"), "{at_root}");
    let outline = proxy.outline().await;
    assert_eq!(outline.iter().filter(|line| line.starts_with("ALLOW")).count(), 2, "{outline:?}");
}

#[tokio::test]
async fn every_link_has_its_say_on_the_peer_and_each_decision_is_recorded() {
    let peer = Peer::mirror().await;
    let url = peer.url("/books");
    let proxy = Proxy::start("A2A", &url, json!({})).await;
    assert_eq!(
        reason(proxy.request("GET", "/.well-known/agent-card.json")).await,
        "DelegationDenied"
    );
    let (any, lifted) =
        (json!({"allow": ["*"]}), json!({"delegationDenied": {"action": "Continue"}}));
    let compared = |excess: Value| json!([{"upstream": "up", "of": "Scopes", "excess": excess}]);
    let attenuating = json!({"allow": ["*"], "attenuate": ["Scopes"]});
    let cases = [
        (
            json!({}),
            json!({}),
            json!({}),
            "DelegationDenied",
            "Agent/a spec.mandate.delegation.allow",
        ),
        (
            json!({"allow": ["spiffe://*"]}),
            any.clone(),
            json!({}),
            "DelegationDenied",
            "AgentNamespace/n spec.mandate.delegation.allow",
        ),
        (
            any.clone(),
            json!({"deny": ["x", "*/BOOKS"]}),
            json!({}),
            "DelegationDenied",
            "Agent/a spec.mandate.delegation.deny[1]",
        ),
        (
            json!({"deny": ["*"]}),
            any.clone(),
            json!({"conduct": {"degradation": lifted}}),
            "DelegationDenied",
            "AgentNamespace/n spec.mandate.delegation.deny[0]",
        ),
        (
            any.clone(),
            json!({"maxDepth": 0}),
            json!({}),
            "DelegationTooDeep",
            "Agent/a spec.mandate.delegation.maxDepth",
        ),
        (
            json!({}),
            attenuating.clone(),
            json!({}),
            "NotAttenuated",
            "Agent/a spec.mandate.delegation.attenuate",
        ),
        (
            json!({}),
            attenuating.clone(),
            json!({"peers": compared(json!("more"))}),
            "NotAttenuated",
            "Agent/a spec.mandate.delegation.attenuate",
        ),
    ];
    for (above, own, bundle, reason, rule) in &cases {
        let settings = json!({"above": {"delegation": above}, "mandate": {"delegation": own}, "bundle": bundle});
        proxy.change("A2A", &url, settings);
        let data = json(proxy.post("", message())).await.1["error"]["data"].take();
        assert_eq!([&data["reason"], &data["rule"]], [reason, rule]);
    }
    let declared = json!({"delegationDenied": {"action": "Fallback", "value": "Do it yourself."}});
    proxy.change("A2A", &url, json!({"bundle": {"conduct": {"degradation": declared}}}));
    let answer = json(proxy.post("", message())).await.1;
    assert_eq!(answer["result"]["message"]["parts"][0]["text"], "Do it yourself.");
    assert!(peer.is_untouched());

    let settings =
        json!({"mandate": {"delegation": attenuating}, "bundle": {"peers": compared(Value::Null)}});
    proxy.change("A2A", &url, settings);
    assert_eq!(reason(proxy.post("", message())).await, "passed");
    let records = proxy.records().await;
    let decided: Vec<_> = records.iter().filter(|it| it["delegation"]["peer"] == url).collect();
    assert_eq!(decided.len(), cases.len() + 2);
    assert_eq!(decided[6]["governance"]["cause"], "on_delegation_denied");
    let matched = "Agent/a spec.mandate.delegation.allow[0]";
    assert_eq!(decided[6]["delegation"]["attenuated"], false);
    assert_eq!(
        decided[8]["delegation"],
        json!({"peer": url, "depth": 1, "matched": matched, "attenuated": true})
    );
}

#[tokio::test]
async fn a_pod_at_work_on_a_task_cannot_call_as_if_it_had_none() {
    let (feed, stream) = fed();
    let application = Peer::start(move |_| reply("text/event-stream", stream())).await;
    let (domain, next) = (Domain::new(), Peer::mirror().await);
    let mut settings = to_anyone();
    settings["bundle"] = json!({"serves": serves(&application, "A2A")});
    let middle = domain.sidecar("middle", "A2A", &next.url(""), settings).await;
    let url = format!("https://{}", domain.guard(&middle, &application).await);
    let allowing = |depth: u8| json!({"upstream": calling("middle"), "mandate": {"delegation": {"allow": [id("middle")], "maxDepth": depth}}});
    let root = domain.sidecar("team-root", "A2A", &url, allowing(2)).await;
    let onward = async || {
        let reason = reason(middle.post("", message()).header("remit-delegation-depth", "0")).await;
        let told = || next.last().headers()["remit-delegation-depth"].to_str().unwrap().to_owned();
        if reason == "passed" { told() } else { reason }
    };
    assert_eq!(onward().await, "1");

    feed.send(Ok("data: working\n\n".into())).unwrap();
    let mut task =
        root.post("", message()).header("remit-delegation-depth", "0/9").send().await.unwrap();
    read_until(&mut task, "working").await;
    assert!(!application.last().headers().contains_key("remit-delegation-depth"));
    assert_eq!(onward().await, "2/2");
    drop(feed);
    task.text().await.unwrap();
    assert_eq!(onward().await, "1", "the task is over");

    root.change("A2A", &url, allowing(1));
    let detached = json!({"message": {}, "configuration": {"returnImmediately": true}});
    assert_eq!(text(root.post("", rpc("SendMessage", detached))).await.0, 200);
    let sent = next.seen().len();
    assert_eq!(onward().await, "DelegationTooDeep", "the work goes on after the answer");
    assert_eq!(next.seen().len(), sent);
}

#[tokio::test]
async fn another_protocol_neither_hides_a_delegation_nor_loses_the_count() {
    let call = |params: Value| rpc("tools/call", params);
    let (plain, as_task) = (call(json!({"name": "a"})), call(json!({"name": "a", "task": {}})));
    // What is served, what the caller takes it for, the application's status, and what its next delegation says.
    for (served, called, body, status, monitors, told) in [
        ("A2A", "HTTP", message(), 200, false, None),
        ("MCP", "MCP", plain, 200, false, Some("1")),
        ("MCP", "MCP", as_task, 200, false, Some("1/3")),
        ("HTTP", "HTTP", "{}".into(), 202, false, Some("1/3")),
        ("HTTP", "HTTP", "{}".into(), 202, true, Some("1/3")),
    ] {
        let application = Peer::start(move |_| {
            let mut response = reply("application/json", r#"{"jsonrpc":"2.0","id":7,"result":{}}"#);
            *response.status_mut() = http::StatusCode::from_u16(status).unwrap();
            response
        })
        .await;
        let (domain, next, mut settings) = (Domain::new(), Peer::mirror().await, to_anyone());
        settings["bundle"] = json!({"serves": serves(&application, served)});
        if monitors {
            settings["bundle"]["mode"] = json!("Monitor");
            settings["bundle"]["serves"][0]["callers"] = json!([]);
        }
        let middle = domain.sidecar("middle", "A2A", &next.url(""), settings).await;
        let url = format!("https://{}", domain.guard(&middle, &application).await);
        let mut settings =
            json!({"upstream": calling("middle"), "mandate": {"delegation": {"maxDepth": 3}}});
        settings["upstream"]["assert"] = json!(["AIP"]);
        let root = domain.sidecar("team-root", called, &url, settings).await;
        let answer = text(root.post("", body)).await.1;
        assert_eq!(application.is_untouched(), told.is_none(), "{answer}");
        assert_eq!(answer.contains("DelegationDenied"), told.is_none(), "{answer}");
        if let Some(told) = told {
            text(middle.post("", message())).await;
            assert_eq!(next.last().headers()["remit-delegation-depth"], told, "{served} {status}");
        }
    }
}

#[tokio::test]
async fn a_redacted_message_is_signed_as_it_is_sent_and_a_card_names_the_way_in() {
    let application = Peer::start(|seen| {
        let host = seen.headers()["host"].to_str().unwrap();
        let urls = [format!("http://{host}/rpc"), format!("http://{host}0/")]
            .map(|url| json!({"url": url}));
        let signatures = Vec::from_iter(seen.uri().query().map(|_| json!({})));
        reply(
            "application/json",
            json!({"supportedInterfaces": urls, "signatures": signatures}).to_string(),
        )
    })
    .await;
    let (domain, served) =
        (Domain::new(), json!({"bundle": {"serves": serves(&application, "A2A")}}));
    let desk = domain.sidecar("desk", "HTTP", "http://unused.test", served).await;
    let address = domain.guard(&desk, &application).await;
    let mut settings = to_anyone();
    (settings["upstream"], settings["policy"]) = (calling("desk"), emails("Redact", "Request"));
    settings["upstream"]["assert"] = json!(["AIP"]);
    let caller = domain.sidecar("team-a", "A2A", &format!("https://{address}"), settings).await;

    assert_eq!(reason(caller.post("", message().replace("hello", EMAIL))).await, "passed");
    let seen = application.last();
    assert!(
        seen.headers().contains_key("aip-token")
            && !str::from_utf8(seen.body()).unwrap().contains(EMAIL)
    );
    for (query, scheme) in [("", "https"), ("?signed", "http")] {
        let card =
            json(caller.request("GET", &format!("/.well-known/agent-card.json{query}"))).await.1;
        let level = &card["capabilities"]["extensions"][0]["params"]["trustLevel"];
        assert_eq!(level.as_u64(), query.is_empty().then_some(2));
        assert_eq!(
            card["supportedInterfaces"],
            json!([{"url": format!("{scheme}://{address}/rpc")}, {"url": format!("http://{address}0/")}])
        );
    }
}

#[tokio::test]
async fn a_card_states_the_passports_level_whatever_the_application_claims() {
    let application = Peer::start(|seen| {
        let claim = json!({"uri": "urn:ietf:id:draft-sharif-attp", "params": {"trustLevel": 4}});
        let mut card = json!({"capabilities": {"extensions": [{"uri": "urn:other"}, claim]}});
        match seen.uri().query() {
            Some("signed") => card["signatures"] = json!([{}]),
            Some("padded") => card["description"] = json!(" ".repeat(256 << 10)),
            _ => {}
        }
        let mark = if seen.uri().query() == Some("marked") { "\u{feff}" } else { "" };
        reply("application/json", format!("{mark}{card}"))
    })
    .await;
    let (domain, served) =
        (Domain::new(), json!({"bundle": {"serves": serves(&application, "A2A")}}));
    let desk = domain.sidecar("desk", "HTTP", "http://unused.test", served).await;
    let address = domain.guard(&desk, &application).await;
    let mut settings = to_anyone();
    settings["upstream"] = calling("desk");
    let caller = domain.sidecar("team-a", "A2A", &format!("https://{address}"), settings).await;
    let get = |query| caller.request("GET", &format!("/.well-known/agent-card.json?{query}"));

    let issuer = desk.standing.borrow().papers.as_ref().unwrap().passport.issuer.clone();
    let own = json!({
        "uri": "urn:ietf:id:draft-sharif-attp", "required": false,
        "params": {"trustLevel": 2, "trustAuthority": issuer, "protocolVersion": "1.0"},
    });
    let expected = json!({"capabilities": {"extensions": [{"uri": "urn:other"}, own]}});
    for query in ["plain", "signed"] {
        assert_eq!(json(get(query)).await, (200, expected.clone()), "{query}");
    }
    for query in ["padded", "marked"] {
        let (status, said) = text(get(query)).await;
        assert!(status >= 500 && said.contains("is not one JSON object"), "{query}: {status}");
    }
}
