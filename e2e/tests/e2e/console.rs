//! `remit console` in headless Chromium, against a running agent. The browser's steps are in `programs/console.cjs`.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use remit_e2e::{NODE_IP, Namespace, Probe, REGISTRY, Recorder, repo_path, run, tools_path};
use serde_json::{Value, json};

struct Console {
    process: Child,
    url: String,
}

impl Console {
    fn start(args: &[&str]) -> Self {
        let mut command = Command::new("remit");
        command.args(["console", "-o", "json"]).args(args).stdout(Stdio::piped());
        let (mut process, mut line) = (command.spawn().unwrap(), String::new());
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let said: Value = serde_json::from_str(&line).expect("the console starts");
        Self { process, url: said["url"].as_str().unwrap().into() }
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

#[test]
fn a_person_reads_decides_and_kills_by_keyboard_within_their_rights() {
    let (namespace, [api, models]) =
        (Namespace::new("console"), [(); 2].map(|()| Recorder::start()));
    let upstreams = json!([
        {"name": "api", "protocol": "HTTP", "url": api.url(), "actions": [{"match": ["POST /refunds"], "payment": {"amount": "sum"}}]},
        {"name": "models", "protocol": "OpenAI", "url": models.url()},
    ]);
    namespace.govern(&format!(
        "{{principal: ops, attestation: {{require: None}}, upstreams: {upstreams},
          mandate: {{callsPerMinute: 90, budget: {{costUSD: {{perDay: 20}}}}}},
          policy: {{tools: {{rules: [{{tool: 'POST /notes', action: Ask}}]}}, approval: {{approvers: [{{kind: User, name: admin}}]}}}}}}"
    ));
    namespace.agent(
        "probe",
        &format!(
            "{{workload: {{images: ['{REGISTRY}/busybox']}}, mandate: {{budget: {{costUSD: {{perDay: 0.1}}}},
              allow: [{{upstream: api, actions: ['GET /ping', 'POST /notes', 'POST /refunds']}}, {{upstream: models}}]}}}}"
        ),
    );
    namespace.apply(&Probe::pod("probe").to_string()).success();
    let viewer = namespace.kubeconfig_of("viewer@acme.example", "view");
    let admin = Console::start(&[]);
    let viewer = Console::start(&["--kubeconfig", viewer.path().to_str().unwrap()]);
    let port: u16 = admin.url.split([':', '/']).nth(4).unwrap().parse().unwrap();
    assert!(TcpStream::connect((NODE_IP, port)).is_err(), "it listens beyond loopback");
    namespace.wait_ready("pod/probe");

    let scene = json!({"admin": admin.url, "viewer": viewer.url, "namespace": namespace.name, "api": api.url(), "models": models.url()});
    run(Command::new("node")
        .arg(repo_path("e2e/programs/console.cjs"))
        .arg(scene.to_string())
        .env("NODE_PATH", tools_path("browser/node_modules")))
    .success();
    // Neither the refused call, the denied one, nor the one under the kill arrived.
    assert_eq!(api.take(), ["GET /ping", "POST /refunds", "POST /notes", "GET /ping", "GET /ping"]);
}
