//! From records to YAML, and from that YAML to verdicts.

use jiff::{SignedDuration, Timestamp};
use remit_core::audit::{Author, Head, Record};
use remit_core::messages::AgentName;
use remit_protocols::json::Json;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Basis, Proposal, Traffic};
use crate::manifests;
use crate::rehearsal::Rehearsal;

const HOUR: i64 = 3600;
const UPSTREAMS: &str = "[
    {name: git, protocol: MCP, url: 'https://git.test/mcp', actions: [{match: ['get_*'], effects: ReadOnly, resource: repo}]},
    {name: api, protocol: HTTP, url: 'https://api.test/v2', actions: [{match: ['POST /refunds'], payment: {amount: sum}}]},
    {name: llm, protocol: OpenAI, url: 'https://llm.test/v1'}]";

struct Scene {
    manifests: String,
    records: Vec<Record>,
}

struct Learned {
    text: String,
    applied: String,
    proposal: Proposal,
}

fn start() -> Timestamp {
    "2027-01-05T10:00:00Z".parse().unwrap()
}

impl Scene {
    /// `namespace` and `agent` are more fields of each spec.
    fn new(namespace: &str, agent: &str) -> Self {
        let manifests = format!(
            "{{apiVersion: remit.dev/v1alpha1, kind: AgentNamespace, metadata: {{name: team}}, spec: {{
               principal: ops, attestation: {{require: None}}, upstreams: {UPSTREAMS}, {namespace}}}}}\n---
{{apiVersion: remit.dev/v1alpha1, kind: Agent, metadata: {{name: bot, labels: {{tier: a}}}}, spec: {{
               workload: {{images: [acme.example/bot]}}, {agent}}}}}\n"
        );
        Self { manifests, records: Vec::new() }
    }

    fn blank() -> Self {
        Self::new("", "mandate: {allow: []}")
    }

    /// An allowed call that has `fields` besides.
    fn record(&mut self, second: i64, fields: Value) -> Uuid {
        let author = Author { agent_id: "pod".into(), agent: "team/bot".into() };
        let (at, id) = (start() + SignedDuration::from_secs(second), self.records.len() as u128);
        let line = Head::default().append(&author, Default::default(), at, Uuid::from_u128(id));
        let mut record: Value = serde_json::from_slice(&line.unwrap().0).unwrap();
        record["decision"] = json!("ALLOW");
        record["argumentsHash"] = json!(if fields["host"].is_null() { "hash" } else { "" });
        record.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.records.push(serde_json::from_value(record).unwrap());
        Uuid::from_u128(id)
    }

    fn called(mut self, upstream: &str, actions: &[&str]) -> Self {
        for action in actions {
            self.record(0, json!({"upstream": upstream, "tool": action}));
        }
        self
    }

    fn asked_model(&mut self, second: i64, session: Option<&str>, tokens: u64) {
        let mut call = json!({"upstream": "llm", "tool": "gpt-5", "session": session});
        call["follows"] = json!(self.record(second, call.clone()));
        let used = remit_core::budget::Tokens { input: tokens, ..Default::default() };
        call["usage"] = json!({"tokens": used, "microUSD": tokens * 10, "estimated": false});
        self.record(second + 5, call);
    }

    fn try_learn(&self) -> anyhow::Result<Learned> {
        let snapshot = manifests::snapshot(&manifests::parse("f", &self.manifests)?, "team")?;
        let basis = Basis::of(&snapshot, &AgentName::new("team", "bot"))?;
        let mut traffic = Traffic::default();
        let own = self.records.iter().filter(|record| basis.family.contains(&record.agent));
        own.for_each(|record| traffic.add(record, &basis.bundle));
        let proposal = Proposal::new(&basis, traffic, 50)?;
        let text = proposal.to_string();
        Ok(Learned { applied: format!("{}---\n{text}", self.manifests), text, proposal })
    }

    /// Also checks that the YAML says what the JSON does, and that admission accepts it as Ready.
    fn learn(&self) -> Learned {
        let learned = self.try_learn().unwrap();
        let read = manifests::parse("learned", &learned.text).unwrap();
        assert_eq!(Vec::from_iter(read.iter().map(|it| &it.value)), learned.proposal.manifests());
        let snapshot = learned.snapshot();
        for object in read.iter().map(|document| document.object("team").unwrap().unwrap()) {
            let mut findings = snapshot.review(&object, None, start());
            findings.retain(|finding| finding.fault != remit_crds::Fault::Advice);
            assert_eq!(findings, [], "{}", learned.text);
        }
        learned
    }
}

impl Learned {
    fn snapshot(&self) -> remit_crds::Snapshot {
        manifests::snapshot(&manifests::parse("f", &self.applied).unwrap(), "team").unwrap()
    }

    fn mandate(&self) -> &Value {
        &self.proposal.manifests().last().unwrap()["spec"]["mandate"]
    }

    fn passes(&self, upstream: &str, action: &str) -> bool {
        let snapshot = self.snapshot();
        let bundle = snapshot.agent("team", "bot", start()).unwrap().bundle(snapshot.governor(), 1);
        Rehearsal::new(&bundle, start())
            .call(upstream, action, Json::EMPTY_OBJECT)
            .refusal
            .is_none()
    }

    #[track_caller]
    fn still_refuses(&self, expected: &[&str]) {
        let notes = &self.proposal.notes.refused;
        let found = |part: &&str| notes.iter().any(|note| note.contains(part));
        assert!(notes.len() == expected.len() && expected.iter().all(found), "{notes:#?}");
    }

    #[track_caller]
    fn asks_review(&self, part: &str) {
        let notes = &self.proposal.notes.review;
        assert!(notes.iter().any(|note| note.contains(part)), "{notes:#?}");
    }
}

#[test]
fn the_manual_shows_what_is_printed() {
    let mut scene = Scene::blank()
        .called("git", &["method:initialize", "search", "search", "add_comment"])
        .called("api", &["GET /issues/17", "GET /issues/204", "GET /issues/204", "GET /orgs/42"]);
    (0..3).for_each(|day| scene.asked_model(day * 30 * HOUR, None, 40_000));
    let text = scene.learn().text;
    assert!(include_str!("../../../docs/learn.md").contains(&text), "{text}");
}

#[test]
fn what_was_called_passes_and_its_neighbours_do_not() {
    let learned = Scene::blank()
        .called("git", &["get_file", "method:resources/read", "method:tools/list"])
        .called("api", &["GET /a/1", "GET /a/2", "GET /a/new", "PUT /p/x%2Fy", "M-SEARCH /"])
        .called("llm", &["gpt-5", "hosted:web_search"])
        .learn();
    learned.still_refuses(&[]);
    for (upstream, action, passes) in [
        ("git", "get_file", true),
        ("git", "get_secret", false),
        ("git", "method:resources/read", true),
        ("git", "method:prompts/get", false),
        ("api", "GET /a/3", true),
        ("api", "GET /a/3/b", false),
        ("api", "DELETE /a/1", false),
        ("api", "PUT /p/x%2Fy", true),
        ("api", "PUT /p/x/y", true),
        ("api", "M-SEARCH /", true),
        ("llm", "gpt-5", true),
        ("llm", "gpt-5-pro", false),
        ("llm", "hosted:web_search", true),
        ("llm", "hosted:mcp", false),
    ] {
        assert_eq!(learned.passes(upstream, action), passes, "{action}\n{}", learned.text);
    }
    assert!(!learned.text.contains("tools/list") && !learned.text.contains("- \"GET /a/new"));
}

#[test]
fn names_that_an_agent_chose_widen_nothing_and_stay_on_their_line() {
    let odd = ["no", "a\n    - evil", "x #y: [", "\u{202e}\u{e0041}\u{ffff}", "\u{85}\u{2028}---"];
    let long = "x".repeat(600);
    let mut scene = Scene::blank()
        .called("git", &odd)
        .called("git", &["*", "get_*\n", "a/{b}", "", &long])
        .called("api", &["GET /*", "GET /{x}"]);
    scene.record(0, json!({"host": "*:443", "tool": "connect"}));
    scene.record(0, json!({"host": "a\nb: c", "tool": "connect"}));
    let learned = scene.learn();
    learned.still_refuses(&["no pattern can spell", "at most 512", "*:443", "a\nb: c"]);
    assert_eq!(learned.mandate()["allow"].as_array().unwrap().len(), 1);
    assert!(odd.iter().all(|action| learned.passes("git", action)));
    assert!(!learned.passes("git", "evil") && !learned.passes("api", "GET /admin"));
    assert!(!learned.text.contains(['\u{202e}', '\u{e0041}', '\u{85}']));
}

#[test]
fn it_stays_within_the_chain_and_says_what_that_leaves_out() {
    let above = "mandate: {allow: [{upstream: api, actions: ['GET /a/1*', 'GET /a/7']}, {upstream: git}], callsPerMinute: 5},
        policy: {tools: {allowed: [search, 'GET *']}}";
    let learned = Scene::new(above, "mandate: {allow: [], deny: [{actions: ['drop*']}]}")
        .called("api", &["GET /a/10", "GET /a/11", "GET /a/7", "GET /a/8"])
        .called("git", &["search", "drop_all", "push"])
        .called("gone", &["x"])
        .learn();
    learned.still_refuses(&[
        "api GET /a/8 (1 call): AgentNamespace/team spec.mandate.allow does not allow it",
        "git drop_all (1 call): Agent/bot spec.mandate.deny[0] denies it",
        "git push (1 call): a policy",
        "gone x (1 call): that upstream has left",
        "callsPerMinute gives 5, which is too low (busiest minute of a pod: 8)",
    ]);
    assert_eq!(learned.mandate()["allow"][1]["actions"], json!(["GET /a/1{name}", "GET /a/7"]));
    assert_eq!(learned.mandate()["deny"], json!([{"actions": ["drop*"]}]));
}

#[test]
fn what_enforce_refused_is_not_granted_along_with_its_neighbours() {
    let own = "mandate: {allow: [{upstream: api, actions: ['GET /a/1', 'GET /a/2', 'GET /b/*']}]}";
    let mut scene =
        Scene::new("", own).called("api", &["GET /a/1", "GET /a/2", "GET /b/1", "GET /b/2"]);
    let refusal =
        json!({"upstream": "api", "tool": "GET /a/3", "decision": "DENY", "reason": "NotGranted"});
    scene.record(0, refusal);
    let learned = scene.learn();
    assert_eq!(
        learned.mandate()["allow"][0]["actions"],
        json!(["GET /a/1", "GET /a/2", "GET /b/{id}"])
    );
    assert_eq!(learned.mandate()["effects"], "ReadOnly");
    assert!(learned.text.contains("are not learned: api GET /a/3"), "{}", learned.text);
}

#[test]
fn what_records_cannot_show_is_kept() {
    let own = "mandate: {allow: [{upstream: git, actions: ['get_*'], resources: ['acme/*']}], hours: '06:00-22:00 UTC'}";
    let learned = Scene::new("", own).called("git", &["get_file", "search"]).learn();
    let kept = json!({"upstream": "git", "actions": ["get_file"], "resources": ["acme/*"]});
    assert_eq!(
        learned.mandate()["allow"],
        json!([{"upstream": "git", "actions": ["search"]}, kept])
    );
    assert_eq!(learned.mandate()["hours"], "06:00-22:00 UTC");
    assert_eq!(learned.proposal.manifests()[0]["metadata"]["labels"], json!({"tier": "a"}));

    let idle = Scene::new("", own).called("api", &["POST /refunds"]).learn();
    idle.asks_review("paymentsUSD is not");
    assert!(idle.passes("git", "method:initialize") && !idle.passes("git", "search"));
}

#[test]
fn a_breach_that_no_grant_mends_is_reported() {
    let mut scene = Scene::blank().called("llm", &["homegrown"]);
    for (tool, reason) in [("GET /socket", "MalformedRequest"), ("GET /a", "CredentialMissing")] {
        scene.record(
            0,
            json!({"upstream": "api", "tool": tool, "reason": reason, "monitored": true}),
        );
    }
    let learned = scene.learn();
    learned.still_refuses(&[
        "MalformedRequest",
        "CredentialMissing",
        "homegrown: a model without a price",
    ]);
    assert_eq!(learned.mandate()["allow"][0]["actions"], json!(["GET /a"]));
}

#[test]
fn missing_hosts_become_upstreams_that_pass_the_same_bytes() {
    let mut scene = Scene::blank();
    for (host, tool) in [
        ("api.openai.com:443", "connect"),
        ("db.data.svc.cluster.local:5432", "connect"),
        ("[2001:db8::1]:443", "connect"),
        ("git.example", "GET /a/1"),
        ("git.example", "GET /a/2"),
        ("api.test", "GET /health"),
        ("api.test", "GET /v2/since-catalogued"),
        ("llm.test:443", "connect"),
        ("169.254.1.1:80", "connect"),
    ] {
        scene.record(0, json!({"host": host, "tool": tool}));
    }
    let learned = scene.learn();
    learned.still_refuses(&["link-local", "llm was called only before"]);
    let upstreams = learned.proposal.manifests()[0]["spec"]["upstreams"].as_array().unwrap();
    let shown =
        |it: &Value| ["name", "protocol", "url"].map(|key| it[key].as_str().unwrap()).join(" ");
    assert_eq!(
        upstreams.iter().skip(3).map(shown).collect::<Vec<_>>(),
        [
            "git-2 HTTP http://git.example",
            "ip-2001-db8-1 TCP tcp://[2001:db8::1]:443",
            "openai TLS tls://api.openai.com:443",
            "test HTTP https://api.test",
            "db TCP tcp://db.data.svc.cluster.local:5432",
        ]
    );
    assert!(learned.passes("git-2", "GET /a/9") && learned.passes("db", "connect"));
    assert!(learned.passes("api", "GET /since-catalogued") && !learned.passes("test", "GET /x"));
    learned.asks_review("protocol OpenAI");
}

#[test]
fn caps_cover_the_busiest_window_and_what_calls_in_flight_reserve() {
    let mut scene =
        Scene::new("", "session: {header: X-Id}, mandate: {allow: [], callsPerMinute: 4}");
    // The busiest 24 hours cross midnight, and two of their calls overlap.
    for (second, session) in
        [(0, "a@1"), (40 * HOUR, "b@1"), (40 * HOUR + 1, "b@1"), (63 * HOUR, "c@1")]
    {
        scene.asked_model(second, Some(session), 10_000);
    }
    let learned = scene.learn();
    // Each reserves 40,000 tokens of input at $1.25 a million, and 128,000 of output at $10.
    let budget = json!({
        "tokens": {"perDay": 390_000, "perSession": 370_000},
        "costUSD": {"perDay": 3.2, "perSession": 3},
        "iterations": {"perSession": 12},
    });
    assert_eq!(learned.mandate()["budget"], budget, "{}", learned.text);
    assert_eq!(learned.mandate()["callsPerMinute"], 4);
}

#[test]
fn a_short_run_is_scaled_to_a_day_and_a_pod_is_no_session() {
    let mut scene = Scene::blank();
    [0, 6 * HOUR].into_iter().for_each(|second| scene.asked_model(second, None, 100_000));
    let learned = scene.learn();
    // Four times 200,000 and half of that, and 528,000 in flight.
    assert_eq!(learned.mandate()["budget"]["tokens"], json!({"perDay": 1_800_000}));
    learned.asks_review("4 times as much");
}

#[test]
fn a_parent_keeps_what_its_children_call() {
    let mut scene = Scene::blank().called("git", &["search"]);
    scene.manifests += "---\n{apiVersion: remit.dev/v1alpha1, kind: Agent, metadata: {name: child},
        spec: {parent: bot, workload: {images: [acme.example/bot]}}}\n";
    scene.record(0, json!({"agent": "team/child", "upstream": "git", "tool": "push"}));
    scene.record(0, json!({"agent": "team/stranger", "upstream": "git", "tool": "drop"}));
    let learned = scene.learn();
    assert_eq!(learned.mandate()["allow"][0]["actions"], json!(["push", "search"]));
    learned.asks_review("binds team/child");
}

#[test]
fn peers_are_learned_and_calls_to_the_agent_are_not() {
    let mut scene =
        Scene::new("mandate: {delegation: {deny: ['*/boss*']}}", "mandate: {allow: []}");
    let peers = "[{name: aide, protocol: A2A, url: 'https://peer.test/aide'}, {name: boss, protocol: A2A, url: 'https://peer.test/boss'},";
    scene.manifests = scene.manifests.replacen("upstreams: [", &format!("upstreams: {peers}"), 1);
    for upstream in ["aide", "boss"] {
        scene.record(0, json!({"upstream": upstream, "tool": "method:GetAgentCard"}));
        scene.record(
            0,
            json!({"upstream": upstream, "tool": "sum", "delegation": {"peer": "", "depth": 1}}),
        );
    }
    let inbound = json!({"port": 80, "from": "10.0.0.1", "revision": 1});
    scene.record(0, json!({"upstream": "git", "tool": "drop", "inbound": inbound}));
    let learned = scene.learn();
    learned.still_refuses(&["boss: AgentNamespace/team spec.mandate.delegation"]);
    assert_eq!(learned.mandate()["allow"][0], json!({"upstream": "aide", "actions": ["sum"]}));
    assert!(learned.passes("aide", "sum"), "{}", learned.text);
    assert!(!learned.passes("boss", "sum") && !learned.passes("git", "drop"));
}

#[test]
fn every_call_is_held_to_the_hours() {
    let mut scene = Scene::new("mandate: {hours: '06:00-22:00 UTC'}", "mandate: {allow: []}");
    let call =
        json!({"upstream": "git", "tool": "search", "reason": "NotGranted", "monitored": true});
    for hour in [0, 14, 24] {
        scene.record(hour * HOUR, call.clone());
    }
    let learned = scene.learn();
    learned.still_refuses(&["git search (1 call): refused as OutsideHours by AgentNamespace/team"]);
    assert!(learned.passes("git", "search"));
}

#[test]
fn a_held_call_is_learned_only_if_it_was_sent() {
    let mut scene = Scene::blank();
    for (tool, decision) in
        [("drop", "HOLD"), ("drop", "DENY"), ("push", "HOLD"), ("push", "ALLOW")]
    {
        scene.record(0, json!({"upstream": "git", "tool": tool, "decision": decision}));
    }
    let learned = scene.learn();
    assert_eq!(learned.mandate()["allow"], json!([{"upstream": "git", "actions": ["push"]}]));
    assert!(learned.text.contains("Learned from 1 call "), "{}", learned.text);
}

#[test]
fn what_is_loosened_hidden_or_left_out_is_said() {
    let above = "mandate: {deny: [{upstream: git, resources: [secret]}]}";
    let own = "mandate: {allow: [], effects: ReadOnly, data: Public, callsPerMinute: 2, budget: {tokens: {perDay: 200}}}";
    let mut scene = Scene::new(above, own)
        .called("api", &["POST /a/1", "POST /a/2", "POST /a/purge", "connect"]);
    scene.manifests = scene.manifests.replace("POST /refunds", "POST /a/refund");
    scene.record(0, json!({"upstream": "git", "tool": "search", "reason": "NotGranted"}));
    scene.asked_model(0, None, 100);
    let learned = scene.learn();
    assert!(learned.text.contains("also stands for POST /a/purge"), "{}", learned.text);
    for part in [
        "loosens effects: the Agent's own limit is ReadOnly, and its calls needed Mutating",
        "loosens data",
        "loosens callsPerMinute: the Agent's own limit is 2, and its calls needed 6",
        "tokens.perDay is kept at 200",
        "also match POST /a/refund",
        "api connect (1 call): not learned",
        "only the first reason",
    ] {
        learned.asks_review(part);
    }
}

#[test]
fn no_spelling_of_a_metadata_service_is_proposed() {
    let mut scene = Scene::blank();
    let hosts = ["Metadata.Google.Internal.:80", "[fd00:ec2:0::254]:80", "[::ffff:169.254.1.1]:80"];
    for host in hosts {
        scene.record(0, json!({"host": host, "tool": "connect"}));
    }
    let learned = scene.learn();
    learned.still_refuses(&hosts);
    assert_eq!(learned.proposal.manifests().len(), 1);
}

#[test]
fn more_than_a_mandate_holds_is_an_error() {
    let names: Vec<_> = (0..2049).map(|n| format!("tool{n}")).collect();
    let scene = Scene::blank().called("git", &Vec::from_iter(names.iter().map(String::as_str)));
    let error = scene.try_learn().err().unwrap().to_string();
    assert!(error.contains("the limit is 2048"), "{error}");
}
