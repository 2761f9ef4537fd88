//! The sample refund agent: its limits, gates and receipts, in a cluster and on a laptop.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use remit_e2e::{
    BUSYBOX, Metrics, NODE_IP, Namespace, REGISTRY, REMIT_NAMESPACE, apply, eventually, kubectl,
    remit, repo_path, run_with_input, tools_path,
};
use serde_json::{Value, json};
use tempfile::TempDir;

const SAMPLE: &str = "config/samples/refunds";
const REFUND: &str = "/v1/charges/7/refunds";

/// Ends with the test.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// `programs/billing.py`, and a folder to work in.
struct Billing {
    url: String,
    dir: TempDir,
    _server: Process,
}

impl Billing {
    fn start() -> Self {
        let dir = TempDir::new().unwrap();
        let mut python = Command::new(tools_path("bin/python"));
        python.arg(repo_path("e2e/programs/billing.py")).arg(NODE_IP);
        let log = dir.path().join("refunds.log");
        let server = Process(python.stdout(File::create(&log).unwrap()).spawn().unwrap());
        let port = eventually("the billing service listens", || {
            fs::read_to_string(&log).unwrap().strip_suffix('\n').map(str::to_owned).ok_or("not yet")
        });
        Self { url: format!("http://{NODE_IP}:{port}"), dir, _server: server }
    }

    fn refunds(&self) -> usize {
        fs::read_to_string(self.path("refunds.log")).unwrap().lines().count() - 1
    }

    fn path(&self, name: &str) -> String {
        self.dir.path().join(name).display().to_string()
    }

    /// One of the sample's files, with this service for the addresses in it.
    fn sample(&self, file: &str) -> String {
        let text = fs::read_to_string(repo_path(SAMPLE).join(file)).unwrap();
        text.replace("https://billing.acme.example", &self.url)
            .replace("https://lists.acme.example", &self.url)
    }
}

fn refund(cents: u64, name: &str, country: &str) -> String {
    json!({"amount": cents, "currency": "usd", "payee": {"name": name, "country": country}})
        .to_string()
}

/// The sample in a namespace of its own, with busybox for its image and a second Agent beside the first.
fn deploy(billing: &Billing, namespace: &Namespace) -> Vec<String> {
    let name = namespace.name.as_str();
    let sample = billing.sample("refunds.yaml").replace("finance@", &format!("{name}@"));
    let sample = sample.replace(": refunds}", &format!(": {name}}}"));
    let mut objects: Vec<Value> =
        sample.split("\n---\n").map(|it| serde_yaml::from_str(it).unwrap()).collect();
    objects[1]["spec"]["attestation"] = json!({"require": "None"});
    objects[2]["spec"]["workload"]["images"] = json!([format!("{REGISTRY}/busybox")]);
    let pod = &mut objects[5]["spec"]["template"]["spec"];
    (pod["containers"][0]["image"], pod["terminationGracePeriodSeconds"]) =
        (json!(BUSYBOX), json!(1));
    namespace.govern(&objects[1]["spec"].to_string());
    apply(&objects[3].to_string()).success();
    for (agent, replicas) in [("refunder", 2), ("second", 1)] {
        namespace.agent(agent, &objects[2]["spec"].to_string());
        objects[5]["spec"]["replicas"] = json!(replicas);
        apply(&objects[5].to_string().replace("refunder", agent)).success();
    }
    for agent in ["refunder", "second"] {
        namespace.kubectl(&["rollout", "status", "deployment", agent, "--timeout=180s"]).success();
    }
    namespace.kubectl(&["get", "pods", "-o", "name"]).success().lines().map(str::to_owned).collect()
}

#[test]
fn the_refund_agent_passes_its_table_and_has_the_same_limits_on_a_laptop() {
    assert_eq!(
        remit(&["test", repo_path(SAMPLE).to_str().unwrap()]).success().trim(),
        "9 passed, 0 failed"
    );

    let billing = Billing::start();
    let (manifests, state) = (billing.path("refunds.yaml"), billing.path("state"));
    let sample = ["refunds.yaml", "governor.yaml"].map(|file| billing.sample(file)).join("---\n");
    fs::write(&manifests, sample).unwrap();
    fs::create_dir_all(format!("{state}/credentials")).unwrap();
    fs::write(format!("{state}/credentials/billing"), "secret").unwrap();
    let mut command = Command::new("remit");
    command.args([
        "proxy",
        "-f",
        &manifests,
        "--agent=refunds/refunder",
        "--state",
        &state,
        "--listen=127.0.0.1:0",
    ]);
    let mut proxy = Process(command.stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(proxy.0.stderr.take().unwrap()).lines();
    let url =
        log.find_map(|line| Some(line.unwrap().split_once("listening on ")?.1.to_owned())).unwrap();
    let pay = |body: String| {
        let mut curl = Command::new("curl");
        curl.args(["-s", "--noproxy", "*", "-H", "Content-Type: application/json", "-d", "@-"]);
        run_with_input(curl.arg(format!("{url}/billing{REFUND}")), &body).json()
    };
    assert_eq!(pay(refund(100, "Tarnovák Ivo", "FR"))["error"]["attpCode"], "ATTP-SANCTIONS-MATCH");
    (0..12).for_each(|_| assert_eq!(pay(refund(2500, "Ada Quill", "FR"))["status"], "refunded"));
    assert_eq!(pay(refund(1, "Ada Quill", "FR"))["error"]["attpCode"], "ATTP-ACTION-LIMIT");
    assert_eq!(billing.refunds(), 12);
    let usage = remit(&["usage", "--state", &state, "-o", "json"]).json();
    let principal = usage.as_array().unwrap().last().unwrap();
    assert_eq!(principal["owner"], "Principal/finance@acme.example");
    assert_eq!([&principal["paymentsUSD"]["spent"], &principal["paymentsUSD"]["cap"]], [300, 300]);
}

/// The Governor's gates apply to every test's payments.
mod alone {
    use super::*;
    use crate::outage::alone::Settings;

    #[test]
    fn the_refund_agents_payments_are_gated_capped_across_pods_and_proved() {
        let (billing, namespace) = (Billing::start(), Namespace::new("refunds"));
        let governor: Value = serde_yaml::from_str(&billing.sample("governor.yaml")).unwrap();
        let (_gates, name) = (Settings::set(governor["spec"].clone()), namespace.name.as_str());
        let pods = deploy(&billing, &namespace);
        let wget = format!(
            "wget -qO- --header 'Content-Type: application/json' --post-data \"$0\" {}{REFUND}",
            billing.url
        );
        let pay = |body: &str| namespace.exec(&pods[0], &["sh", "-c", &wget, body]);

        for body in [
            refund(100, "Kestravia Marine", "FR"),
            refund(100, "Ada Quill", "KP"),
            refund(8001, "Ada Quill", "FR"),
        ] {
            assert!(pay(&body).failure().contains("403"), "{body}");
        }
        std::thread::scope(|scope| {
            let held = scope.spawn(|| pay(&refund(2000, "Ada Quill", "RU")));
            let approval = eventually("the review is mirrored", || {
                let found = namespace.get("approvals")["items"][0].clone();
                Some(found).filter(Value::is_object).ok_or("there is no Approval")
            });
            assert_eq!(approval["spec"]["request"]["rule"], "Governor/default spec.gates[1]");
            assert_eq!(billing.refunds(), 0);
            let lead =
                ["--as=lead@acme.example", "--as-group=finance-leads", "--as-group=system:masters"];
            let decision = r#"{"spec": {"decision": {"verdict": "Approve"}}}"#;
            let id = approval["metadata"]["name"].as_str().unwrap();
            namespace
                .kubectl(
                    &[&["patch", "approval", id, "--type=merge", "-p", decision], &lead[..]]
                        .concat(),
                )
                .success();
            held.join().unwrap().success();
        });

        // $280 of the day's $300 is left, and three pods of two Agents ask for $1,020 at once.
        let (burst, body) = (
            format!("for _ in $(seq 34); do {wget} & done; wait"),
            refund(1000, "Ada Quill", "FR"),
        );
        let answers: String = std::thread::scope(|scope| {
            let running: Vec<_> = (pods.iter())
                .map(|pod| scope.spawn(|| namespace.exec(pod, &["sh", "-c", &burst, &body])))
                .collect();
            running.into_iter().map(|it| it.join().unwrap().stdout).collect()
        });
        assert_eq!((answers.matches("refunded").count(), billing.refunds()), (28, 29));
        let usage = remit(&["usage", "-n", name]).success();
        let words = usage.split_whitespace().collect::<Vec<_>>().join(" ");
        let row = format!("AgentNamespace/{name} paymentsUSD 300 0 300 AgentNamespace/{name}");
        assert!(words.contains(&row) && !words.contains("Principal/"), "{usage}");
        let authority = Metrics::of_component("authority");
        assert!(
            authority.sum("remit_gate_evaluations_total", &["gate=\"ofac\"", "result=\"deny\""])
                >= 1.0
        );
        assert_eq!(authority.sum("remit_sanctions_list_names", &["gate=\"ofac\""]), 2.0);

        for dollars in [1, 5, 10, 50, 100] {
            assert!(pay(&refund(dollars * 100, "Ada Quill", "FR")).failure().contains("403"));
        }
        eventually("refused payments that rise are taken for probing", || {
            let events = namespace.kubectl(&["get", "events"]).success();
            if events.contains("ProbingAnomaly") { Ok(()) } else { Err(events) }
        });

        let verify = |input: &str, key: &str| {
            fs::write(billing.path("key"), key).unwrap();
            let arguments =
                ["evidence", "verify", "-", "-o", "json", "--key", &billing.path("key")];
            run_with_input(Command::new("remit").args(arguments), input)
        };
        let log_key = remit(&["audit", "key"]).success();
        let export = eventually("every receipt is logged", || {
            let export = remit(&["evidence", "export", "-n", name]).success();
            let summary = verify(&export, &log_key).json()["summary"].take();
            assert_eq!(summary["envelopes"], 29);
            if summary["receipts"] == 29 { Ok(export) } else { Err(summary) }
        });
        let events = export
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()["entry"]["event"].take());
        let events: Vec<_> = events.collect();
        let refused = events.iter().find(|event| event["decision"] == "Refused").unwrap();
        assert_eq!(refused["gates"][0]["matches"][0]["name"], "KESTRAVIA MARINE S.A.");
        let receipt =
            events.iter().find(|event| event["kind"] == "Receipt").unwrap()["receipt"].to_string();
        assert!(receipt.contains("APPROVED"), "{receipt}");

        let discovery = format!(
            "/api/v1/namespaces/{REMIT_NAMESPACE}/services/https:remit-authority:443/proxy/.well-known/attp-trust"
        );
        let keys = kubectl(&["get", "--raw", &discovery]).success();
        let independently = |receipt: &str| {
            let mut python = Command::new(tools_path("bin/python"));
            python
                .arg(repo_path("e2e/programs/verify_attp.py"))
                .args(["receipt", &billing.path("key")]);
            run_with_input(python.env("PYTHONPATH", tools_path("pypi")), receipt)
        };
        assert_eq!(verify(&receipt, &keys).json()["summary"]["magnitude"], 2000);
        independently(&receipt).success();
        let altered = receipt.replace("Ada Quill", "Ada Quilt");
        assert_eq!(verify(&altered, &keys).code, Some(1));
        assert!(
            independently(&altered).failure().contains("the signature of the receipt is invalid")
        );
    }
}
