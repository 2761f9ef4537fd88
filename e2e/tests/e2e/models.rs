//! The providers' official SDKs through `remit proxy -f`, in front of `programs/provider.py`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};

use remit_e2e::{remit, repo_path, run, tools_path};
use serde_json::{Value, json};
use tempfile::TempDir;

const TEXT: &str = "Write to ada@acme.example or bob";
/// Each way to call, and what its call costs in millionths of a dollar at the built-in prices.
const WAYS: [(&str, u64); 7] = [
    ("chat", 75 + 5 + 2000),
    ("azure", 75 + 5 + 2000),
    ("responses", 75 + 5 + 2000),
    ("claude", 90 + 12 + 75 + 60 + 3000),
    ("vertex-claude", 90 + 12 + 75 + 60 + 3000),
    ("gemini", 18 + 2 + 500),
    ("vertex-gemini", 18 + 2 + 500),
];

struct Process(Child);

impl Process {
    fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    /// A byte at a time, so that nothing is read ahead.
    fn line(pipe: &mut impl Read) -> String {
        let mut line = String::new();
        assert_ne!(
            BufReader::with_capacity(1, pipe).read_line(&mut line).unwrap(),
            0,
            "the process has ended"
        );
        line.trim_end().to_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

struct Scene {
    state: TempDir,
    provider: Process,
    proxy: Process,
    client: Process,
}

impl Scene {
    fn start(mut agent: Value, policy: Value) -> Self {
        let python = |program: &str| {
            let mut command = Command::new("python");
            command.arg(repo_path(program)).env("PYTHONPATH", tools_path("models"));
            command
        };
        let mut provider =
            Process::start(python("e2e/programs/provider.py").args(["127.0.0.1", "0"]));
        let origin =
            format!("http://127.0.0.1:{}", Process::line(provider.0.stdout.as_mut().unwrap()));
        let upstream = |name: &str, protocol: &str, path: &str| json!({"name": name, "protocol": protocol, "url": format!("{origin}{path}")});
        let mut azure = upstream("azure", "OpenAI", "/azure");
        azure["actions"] = json!([{"match": ["prod-chat"], "priceAs": "gpt-5"}]);
        let upstreams = [
            upstream("openai", "OpenAI", "/v1"),
            azure,
            upstream("anthropic", "Anthropic", "/a"),
            upstream("gemini", "Gemini", "/g"),
        ];
        agent["mandate"]["allow"] =
            upstreams.iter().map(|upstream| json!({"upstream": upstream["name"]})).collect();
        agent["workload"] = json!({"images": ["acme.example/agent"]});
        let team = json!({"principal": "a@acme.example", "attestation": {"require": "None"}, "upstreams": upstreams, "policy": policy});
        let object = |kind: &str, name: &str, spec: Value| json!({"apiVersion": "remit.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        let state = TempDir::new().unwrap();
        let manifests = state.path().join("team.yaml");
        fs::write(
            &manifests,
            format!(
                "{}\n---\n{}",
                object("AgentNamespace", "team", team),
                object("Agent", "writer", agent)
            ),
        )
        .unwrap();

        let mut command = Command::new("remit");
        command
            .args(["proxy", "--agent=team/writer", "--listen=127.0.0.1:0", "-f"])
            .arg(manifests)
            .arg("--state")
            .arg(state.path());
        let mut proxy = Process::start(command.stderr(Stdio::piped()));
        let said = Process::line(proxy.0.stderr.as_mut().unwrap());
        let url = said.strip_prefix("remit: listening on ").expect(&said);
        let client = Process::start(
            python("e2e/programs/models.py").args([url, &format!("{origin}/release")]),
        );
        Self { state, provider, proxy, client }
    }

    fn ask(&mut self, line: &str) -> String {
        writeln!(self.client.0.stdin.as_ref().unwrap(), "{line}").unwrap();
        Process::line(self.client.0.stdout.as_mut().unwrap())
    }

    /// The audit records, the requests that the provider got, and what `remit usage` says that the Agent spent.
    fn end(mut self) -> (Vec<Value>, Vec<String>, Value) {
        drop(self.client);
        run(Command::new("kill").arg(self.proxy.0.id().to_string())).success();
        self.proxy.0.wait().unwrap();
        self.provider.0.kill().unwrap();
        let requests = BufReader::new(self.provider.0.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap)
            .collect();
        let state = self.state.path().to_str().unwrap();
        let export = remit(&["audit", "export", "--state", state]).success();
        let records = export
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|line| line.get("decision").is_some());
        let usage = remit(&["usage", "--state", state, "-o", "json"]).json();
        let own = usage
            .as_array()
            .unwrap()
            .iter()
            .find(|account| account["owner"] == "Agent/team/writer")
            .cloned();
        (records.collect(), requests, own.unwrap_or_default())
    }
}

fn charges(records: &[Value]) -> Vec<(u64, bool)> {
    records
        .iter()
        .filter_map(|record| {
            Some((record.get("usage")?["microUSD"].as_u64()?, record["usage"]["estimated"] == true))
        })
        .collect()
}

#[test]
fn every_call_is_charged_exactly_and_no_stream_is_delayed() {
    let mut scene = Scene::start(json!({}), json!({}));
    let mut expected = Vec::new();
    for (way, cost) in WAYS {
        for manner in ["plain", "gzip", "stream hold", "stream gzip hold"] {
            assert_eq!(scene.ask(&format!("{way} {manner}")), TEXT, "{way} {manner}");
            expected.push((cost, false));
        }
    }
    assert_eq!(scene.ask("embeddings plain"), "[0.5]");
    expected.push((13, false));
    let (records, _, usage) = scene.end();
    assert_eq!(charges(&records), expected);
    let total: u64 = expected.iter().map(|(cost, _)| cost).sum();
    assert_eq!(
        (&usage["tokens"]["spent"], &usage["costUSD"]["spent"]),
        (&json!(28.0 * 300.0 + 100.0), &json!(total as f64 / 1e6))
    );
}

#[test]
fn dlp_covers_prompts_and_text_split_across_deltas() {
    let mut scene = Scene::start(
        json!({}),
        json!({"dlp": [{"name": "email", "builtin": "Email", "action": "Redact"}]}),
    );
    for (way, _) in WAYS {
        for manner in ["plain", "stream hold"] {
            assert_eq!(
                scene.ask(&format!("{way} {manner} for eve@acme.example")),
                "Write to [REDACTED:email] or bob",
                "{way} {manner}"
            );
        }
    }
    let (records, requests, _) = scene.end();
    assert!(
        requests.iter().all(|request| request.contains("for [REDACTED:email]")),
        "{requests:?}"
    );
    assert!(charges(&records).iter().all(|(_, estimated)| !estimated));
}

#[test]
fn a_refusal_is_each_sdks_own_error_and_is_not_retried() {
    let policy = json!({"dlp": [{"name": "email", "builtin": "Email", "action": "Block", "scope": "Response"}]});
    let mut scene =
        Scene::start(json!({"mandate": {"budget": {"iterations": {"perSession": 6}}}}), policy);
    let errors = [
        ("responses", "PermissionDeniedError"),
        ("claude", "PermissionDeniedError"),
        ("gemini", "ClientError"),
    ];
    let says = |said: String, words: &[&str]| {
        assert!(words.iter().all(|word| said.contains(word)) && !said.contains("ada"), "{said}")
    };
    for (way, error) in errors {
        says(scene.ask(&format!("{way} search")), &[error, "AIP-E001", "hosted:web_search"]);
        says(scene.ask(&format!("{way} stream")), &["Write to ", "Error", "AIP-E008"]);
        says(scene.ask(&format!("{way} stream cut")), &["Write to ", "Error", "AIP-E099"]);
    }
    for (way, error) in errors {
        says(scene.ask(&format!("{way} plain")), &[error, "has made its 6 model calls"]);
    }
    let (records, requests, _) = scene.end();
    assert_eq!(requests.len(), 6);
    assert_eq!(
        records
            .iter()
            .filter(|record| matches!(
                record["reason"].as_str(),
                Some("BudgetExhausted" | "SessionHalted")
            ))
            .count(),
        3
    );
    let cut_short: Vec<_> = charges(&records).into_iter().skip(1).step_by(2).collect();
    assert!(
        cut_short.len() == 3 && cut_short.iter().all(|(cost, estimated)| *cost > 0 && *estimated),
        "{cut_short:?}"
    );
}
