use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures::future::join_all;
use serde_json::{Value, json};

use crate::harness::{Proxy, json};
use crate::peer::{Peer, reply};

/// A provider that reads 10 tokens and writes `share` percent of each call's cap, and its own tally of tokens.
pub(crate) async fn provider(share: u64) -> (Peer, Arc<AtomicU64>) {
    let tally = Arc::new(AtomicU64::new(0));
    let counted = tally.clone();
    let peer = Peer::start(move |seen| {
        let request: Value = serde_json::from_slice(seen.body()).unwrap_or_default();
        let output = request["max_completion_tokens"].as_u64().unwrap_or(128_000) * share / 100;
        counted.fetch_add(10 + output, SeqCst);
        reply(
            "application/json",
            json!({"usage": {"prompt_tokens": 10, "completion_tokens": output}}).to_string(),
        )
    });
    (peer.await, tally)
}

pub(crate) fn chat(proxy: &Proxy, cap: u64) -> reqwest::RequestBuilder {
    proxy.post(
        "/chat/completions",
        json!({"model": "gpt-5", "max_completion_tokens": cap}).to_string(),
    )
}

/// Why a call was refused, or "passed".
pub(crate) async fn outcome(request: reqwest::RequestBuilder) -> String {
    let error = json(request).await.1["error"].take();
    error["reason"].as_str().or(error["data"]["reason"].as_str()).unwrap_or("passed").to_owned()
}

pub(crate) fn budget(budget: Value) -> Value {
    json!({"mandate": {"budget": budget}})
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_sidecars_never_pass_a_shared_cap_and_can_use_nearly_all_of_it() {
    const CAP: u64 = 101_200;
    // At 100 percent the cap covers ten calls. At 20 it covers more, if what is reserved and not used comes back.
    for share in [100, 20] {
        let (peer, tally) = provider(share).await;
        let settings = json!({"above": {"budget": {"tokens": {"perDay": CAP}}}});
        let first = Proxy::start("OpenAI", &peer.url(""), settings.clone()).await;
        let mut pods = Vec::new();
        for agent in ["a", "b", "c"] {
            let mut settings = settings.clone();
            settings["bundle"] = json!({"agent": agent});
            pods.push(
                Proxy::start_in(first.state.clone(), "OpenAI", &peer.url(""), settings).await,
            );
        }
        let outcomes =
            join_all(pods.iter().cycle().take(100).map(|pod| outcome(chat(pod, 10_000)))).await;
        assert!(
            (CAP * 97 / 100..=CAP).contains(&tally.load(SeqCst)),
            "{tally:?} at {share}%: {outcomes:?}"
        );
        assert!(outcomes.iter().any(|outcome| outcome == "BudgetExhausted"), "{outcomes:?}");
        join_all(pods.iter().map(|pod| pod.gate.close())).await;
        let balances = remit_authority::Local::balances(first.state.path()).unwrap();
        let shared =
            balances.iter().find(|balance| balance.account.owner == "AgentNamespace/n").unwrap();
        assert_eq!((shared.spent.tokens, shared.held.tokens), (tally.load(SeqCst), 0));
    }
}

#[tokio::test]
async fn the_output_cap_is_lowered_only_when_the_budget_left_demands_it() {
    let (peer, _) = provider(100).await;
    let proxy =
        Proxy::start("OpenAI", &peer.url(""), budget(json!({"costUSD": {"perSession": 1.5}})))
            .await;
    let uncapped = || proxy.post("/chat/completions", r#"{"model":"gpt-5"}"#);
    assert_eq!(outcome(uncapped()).await, "passed");
    assert_eq!(peer.last().body(), r#"{"model":"gpt-5"}"#);
    // $1.280013 is spent, and the input may cost 102 millionths more.
    assert_eq!(outcome(uncapped()).await, "passed");
    assert_eq!(peer.last().body(), r#"{"model":"gpt-5","max_completion_tokens":21988}"#);
    assert_eq!(
        [outcome(uncapped()).await, outcome(uncapped()).await],
        ["BudgetExhausted", "SessionHalted"]
    );
    assert_eq!(peer.seen().len(), 2);
}

#[tokio::test]
async fn what_cannot_be_metered_is_refused_with_the_fix() {
    let (peer, _) = provider(100).await;
    let proxy =
        Proxy::start("OpenAI", &peer.url(""), budget(json!({"costUSD": {"perDay": 1}}))).await;
    for (path, body, said) in [
        ("/chat/completions", json!({"model": "llama-3"}), "add one to the Governor's prices"),
        ("/images/generations", json!({"model": "gpt-5"}), "catalogue its URL as an HTTP upstream"),
        ("/responses", json!({"model": "gpt-5", "background": true}), "leave it out"),
        ("/responses", json!({"model": "gpt-5", "tools": [{"type": "mcp"}]}), "hosted:mcp"),
        (
            "/responses",
            json!({"model": "gpt-5", "tools": [{"type": "next_years_tool"}]}),
            "hosted:next_years_tool",
        ),
        (
            "/chat/completions",
            json!({"model": "gpt-5", "max_tokens": 1, "Max_Tokens": 9999}),
            "another spelling",
        ),
        (
            "/chat/completions",
            json!({"model": "gpt-5", "max_tokens": -1}),
            "its max_tokens is not a whole number",
        ),
    ] {
        let (_, answer) = json(proxy.post(path, body.to_string())).await;
        assert!(answer["error"]["message"].as_str().unwrap().contains(said), "{answer}");
    }
    assert!(peer.is_untouched());
    let mandate = json!({"allow": [{"upstream": "up", "actions": ["llama-*", "hosted:mcp"]}], "budget": {"costUSD": {"perDay": 1}}});
    proxy.change("OpenAI", &peer.url(""), json!({"mandate": mandate, "bundle": {"prices": [{"model": "llama-*", "input": 1, "output": 2}]}}));
    let call = json!({"model": "llama-3", "max_completion_tokens": 100, "tools": [{"type": "mcp"}, {"type": "function"}]});
    assert_eq!(outcome(proxy.post("/chat/completions", call.to_string())).await, "passed");
    assert_eq!(proxy.records().await.last().unwrap()["usage"]["microUSD"], 210);
}

#[tokio::test]
async fn a_sidecar_that_is_killed_resets_neither_its_session_nor_the_day() {
    for scope in ["perSession", "perDay"] {
        let (peer, tally) = provider(100).await;
        let settings = budget(json!({"tokens": {scope: 1500}}));
        let killed = Proxy::start("OpenAI", &peer.url(""), settings.clone()).await;
        assert_eq!(outcome(chat(&killed, 1000)).await, "passed");
        // The first is never closed, and the second finds only what it had written by now.
        let again = Proxy::start_in(killed.state.clone(), "OpenAI", &peer.url(""), settings).await;
        while outcome(chat(&again, 1000)).await != "SessionHalted" {}
        assert!(tally.load(SeqCst) <= 1500, "{scope}: {tally:?}");
    }
}

#[tokio::test]
async fn calls_go_on_from_the_slice_while_the_ledger_is_away_and_then_wait_for_it() {
    let (peer, _) = provider(100).await;
    let proxy =
        Proxy::start("OpenAI", &peer.url(""), budget(json!({"tokens": {"perDay": 1_000_000}})))
            .await;
    assert_eq!(outcome(chat(&proxy, 1000)).await, "passed");
    proxy.ledger.away.store(true, SeqCst);
    for _ in 0..5 {
        assert_eq!(outcome(chat(&proxy, 1000)).await, "passed");
    }
    let large = tokio::spawn(outcome(chat(&proxy, 100_000)));
    proxy.ledger.missed.notified().await;
    assert_eq!(peer.seen().len(), 6);
    proxy.ledger.away.store(false, SeqCst);
    assert_eq!(large.await.unwrap(), "passed");
}

#[tokio::test]
async fn a_rate_limit_says_when_to_come_back() {
    let (peer, _) = provider(100).await;
    let proxy =
        Proxy::start("OpenAI", &peer.url(""), json!({"mandate": {"callsPerMinute": 1}})).await;
    assert_eq!(outcome(chat(&proxy, 20)).await, "passed");
    let refused = chat(&proxy, 20).send().await.unwrap();
    let seconds: u32 = refused.headers()["retry-after"].to_str().unwrap().parse().unwrap();
    assert!(refused.status() == 429 && (1..=60).contains(&seconds), "{refused:?}");
}
