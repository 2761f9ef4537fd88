//! Remit's main job, step by step. It prints what came back and checks it, so the demo and its test are one program.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::{fs, thread};

use crate::{
    Image, Metrics, NODE_IP, Namespace, Ran, Signer, Tickets, eventually, remit, repo_path,
};

struct Scene {
    namespace: Namespace,
    tickets: Tickets,
    signer: Signer,
    /// One program, built three times.
    unattested: Image,
    foreign: Image,
    attested: Image,
}

pub fn main_job() {
    println!("Starting an MCP server, and building and attesting the agent's images");
    let scene = Scene::set();
    scene.grants_bound_agents();
    scene.unproven_pods_are_rejected();
    scene.an_attested_pod_runs();
    scene.calls_are_governed();
    scene.a_policy_edit_holds_at_once();
    scene.there_is_evidence();
    scene.a_runaway_is_stopped();
}

impl Scene {
    fn set() -> Self {
        thread::scope(|scope| {
            let tickets = scope.spawn(Tickets::start);
            let namespace = Namespace::new("support");
            let [unattested, foreign, attested] =
                [(); 3].map(|()| Image::python(&format!("{}/triage", namespace.name)));
            let signer = Signer::generate();
            signer.attest(&attested);
            Signer::generate().attest(&foreign);
            Self {
                tickets: tickets.join().expect("the MCP server starts"),
                namespace,
                signer,
                unattested,
                foreign,
                attested,
            }
        })
    }

    fn grants_bound_agents(&self) {
        step(
            1,
            "The platform team grants a few kinds of call. An Agent that asks for more is rejected.",
        );
        shown(
            "kubectl apply -f e2e/demo/platform.yaml",
            self.apply("platform.yaml", &self.attested),
        )
        .success();
        self.namespace.wait_ready(&format!("agentnamespace/{}", self.namespace.name));

        let refusal = shown(
            "kubectl apply -f e2e/demo/greedy.yaml",
            self.apply("greedy.yaml", &self.attested),
        )
        .failure();
        let granter = format!("AgentNamespace/{}", self.namespace.name);
        names(&refusal, &["spec.mandate.allow[0].actions[1]", "delete_ticket", &granter]);
        names(&refusal, &["spec.mandate.budget.costUSD.perDay", "5000", "100", "Clearance/L2"]);

        shown("kubectl apply -f e2e/demo/team.yaml", self.apply("team.yaml", &self.attested))
            .success();
        self.namespace.wait_ready("agent/triage");
        shown("kubectl get agents", self.namespace.kubectl(&["get", "agents"])).success();
    }

    fn unproven_pods_are_rejected(&self) {
        step(
            2,
            "A pod is rejected if its image is unattested or attested by another key, or if it has no Agent.",
        );
        for (image, what) in
            [(&self.unattested, "unattested"), (&self.foreign, "attested by another key")]
        {
            let refusal = shown(
                &format!("kubectl apply -f e2e/demo/pod.yaml  # {what}"),
                self.apply("pod.yaml", image),
            );
            names(&refusal.failure(), &["spec.containers[0].image", "not attested"]);
        }
        let image = format!("--image={}", self.attested.tagged());
        let stray = shown(
            &format!("kubectl run stray {image}"),
            self.namespace.kubectl(&["run", "stray", &image]),
        );
        names(&stray.failure(), &["remit.dev/agent"]);
        assert_eq!(self.namespace.kubectl(&["get", "pods", "-o", "name"]).success(), "");
    }

    fn an_attested_pod_runs(&self) {
        step(
            3,
            "The same program, attested by cosign with SLSA provenance, is pinned, gets a sidecar and an SVID, and runs.",
        );
        let command = format!("kubectl apply -f e2e/demo/pod.yaml  # {}", self.attested.tagged());
        shown(&command, self.apply("pod.yaml", &self.attested)).success();
        self.namespace.wait_ready("pod/triage");
        shown("kubectl get pods", self.namespace.kubectl(&["get", "pods"])).success();

        let fields = r#"jsonpath={.spec.initContainers[*].name}{"\n"}{.spec.containers[0].image}"#;
        let spec = shown(
            &format!("kubectl get pod triage -o '{fields}'"),
            self.namespace.kubectl(&["get", "pod/triage", "-o", fields]),
        );
        let spec = spec.success();
        assert!(
            spec.starts_with("remit-proxy ")
                && spec.ends_with(&format!("@{}", self.attested.digest)),
            "{spec}"
        );

        let id =
            format!("spiffe_id=\"spiffe://cluster.local/ns/{}/agent/triage\"", self.namespace.name);
        let svid = shown_metrics(
            "triage:8788",
            &self.sidecar_metrics(),
            &["remit_sidecar_svid_expiry_timestamp_seconds"],
        );
        names(&svid, &[&id]);
    }

    fn calls_are_governed(&self) {
        step(
            4,
            "The agent uses the official MCP SDK and knows nothing of Remit. Only its granted call gets out.",
        );
        names(
            &self.call("search", r#"{"query": "printer"}"#).success(),
            &["T-1 matches 'printer'"],
        );
        let refusal = self.call("delete_ticket", r#"{"id": "T-1"}"#);
        assert!(!refusal.succeeded(), "{refusal}");
        names(&refusal.stdout, &["AIP-E001"]);
        self.server_saw(&["search"]);

        let elsewhere = TcpListener::bind((NODE_IP, 0)).unwrap();
        let port = elsewhere.local_addr().unwrap().port().to_string();
        let connect = ["python", "/programs/agent.py", "connect", NODE_IP, &port];
        shown(
            &format!("kubectl exec triage -- {}", connect.join(" ")),
            self.namespace.exec("triage", &connect),
        )
        .failure();
        elsewhere.set_nonblocking(true).unwrap();
        assert_eq!(
            elsewhere.accept().expect_err("the agent's connection got out").kind(),
            ErrorKind::WouldBlock
        );
        // The listener is within reach of a pod that Remit does not govern, so its silence means something.
        let reach = format!("import socket; socket.create_connection(('{NODE_IP}', {port}))");
        self.tickets.namespace.exec("tickets", &["python", "-c", &reach]).success();
        elsewhere.accept().expect("an ungoverned pod connects");
        println!(
            "  The listener at that address saw no connection from the agent, and one from an ungoverned pod."
        );
    }

    fn a_policy_edit_holds_at_once(&self) {
        step(5, "The AgentPolicy is edited, and the running pod obeys without a restart.");
        let comment = r#"{"id": "T-1", "text": "On it."}"#;
        self.call("add_comment", comment).success();
        let (pod, revision) = (self.namespace.get("pod/triage"), self.revision());

        let patch =
            r#"{"spec": {"tools": {"rules": [{"tool": "add_comment", "action": "Block"}]}}}"#;
        let patched =
            self.namespace.kubectl(&["patch", "agentpolicy/tools", "--type=merge", "-p", patch]);
        shown(&format!("kubectl patch agentpolicy tools --type=merge -p '{patch}'"), patched)
            .success();
        eventually("the sidecar has the new bundle", || {
            (self.revision() > revision).then_some(()).ok_or("it has not")
        });

        let refusal = self.call("add_comment", comment);
        assert!(!refusal.succeeded(), "{refusal}");
        names(&refusal.stdout, &["AgentPolicy/tools"]);
        self.server_saw(&["search", "add_comment"]);
        shown("kubectl get pods", self.namespace.kubectl(&["get", "pods"])).success();
        let now = self.namespace.get("pod/triage");
        for statuses in ["containerStatuses", "initContainerStatuses"] {
            assert_eq!(
                now["status"][statuses][0]["containerID"],
                pod["status"][statuses][0]["containerID"]
            );
        }
    }

    fn there_is_evidence(&self) {
        step(
            6,
            "The pod's hash chain verifies, and the metrics show the calls and the rejections.",
        );
        let expected = [
            ("search", "ALLOW"),
            ("delete_ticket", "DENY"),
            ("add_comment", "ALLOW"),
            ("add_comment", "DENY"),
        ];
        let is_tool =
            |record: &&serde_json::Value| expected.iter().any(|(tool, _)| record["tool"] == *tool);
        let records = self
            .namespace
            .audit_records(|records| records.iter().filter(is_tool).count() == expected.len());
        let calls = records
            .iter()
            .filter(is_tool)
            .map(|record| (record["tool"].as_str().unwrap(), record["decision"].as_str().unwrap()));
        assert_eq!(calls.collect::<Vec<_>>(), expected);

        let dir = tempfile::tempdir().unwrap();
        let (file, key) = (dir.path().join("audit.jsonl"), dir.path().join("audit.pem"));
        let export = remit(&["audit", "export", "-n", &self.namespace.name]).success();
        fs::write(&key, remit(&["audit", "key"]).success()).unwrap();
        println!(
            "\n$ remit audit export -n {} | tee audit.jsonl | grep delete_ticket",
            self.namespace.name
        );
        export
            .lines()
            .filter(|line| line.contains("delete_ticket"))
            .for_each(|line| println!("  {line}"));
        let verify = |text: &str, note: &str| {
            fs::write(&file, text).unwrap();
            let ran =
                remit(&["audit", "verify", file.to_str().unwrap(), "--key", key.to_str().unwrap()]);
            shown(&format!("remit audit verify audit.jsonl --key <(remit audit key){note}"), ran)
        };
        verify(&export, "").success();
        assert_eq!(
            verify(&export.replacen("DENY", "ALLOW", 1), "  # after changing a DENY to ALLOW").code,
            Some(1)
        );

        let (sidecar, webhook) = (self.sidecar_metrics(), Metrics::of_component("webhook"));
        shown_metrics("triage:8788", &sidecar, &["aip_calls_total", "aip_denials_total"]);
        assert!(
            sidecar.sum("aip_calls_total", &["upstream=\"tickets\"", "decision=\"ALLOW\""]) >= 2.0
        );
        assert!(sidecar.sum("aip_denials_total", &["upstream=\"tickets\"", "AIP-E001"]) >= 1.0);
        shown_metrics("remit-webhook:9090", &webhook, &["remit_admission_rejections_total"]);
        assert!(webhook.sum("remit_admission_rejections_total", &[]) >= 4.0);
    }

    fn a_runaway_is_stopped(&self) {
        step(
            7,
            "An agent with 10 cents a day is stuck in a loop with its model, here a stand-in. It is stopped at its budget.",
        );
        shown("kubectl apply -f e2e/demo/runaway.yaml", self.apply("runaway.yaml", &self.attested))
            .success();
        self.namespace.wait("job/runaway", "condition=Complete");
        let said = shown(
            "kubectl logs job/runaway",
            self.namespace.kubectl(&["logs", "job/runaway", "-c", "agent"]),
        )
        .success();
        names(
            &said,
            &[
                "call 4: 2000 tokens",
                "call 6: 403",
                "Agent/runaway spec.mandate.budget.costUSD.perDay",
            ],
        );

        let name = &self.namespace.name;
        shown(&format!("remit usage -n {name}"), remit(&["usage", "-n", name])).success();
        let usage = remit(&["usage", "-n", name, "-o", "json"]).json();
        let own = usage
            .as_array()
            .into_iter()
            .flatten()
            .find(|account| account["owner"] == format!("Agent/{name}/runaway"));
        assert!(
            own.and_then(|own| own["costUSD"]["spent"].as_f64())
                .is_some_and(|spent| (0.099..=0.1).contains(&spent)),
            "{usage}"
        );
        let halted = self.namespace.condition("agent/runaway", "Halted", "True");
        println!(
            "\nAgent runaway, condition Halted\n  {}",
            halted["message"].as_str().unwrap_or_default()
        );
    }

    fn apply(&self, file: &str, image: &Image) -> Ran {
        let manifests = fs::read_to_string(repo_path("e2e/demo").join(file))
            .unwrap()
            .replace("$NAMESPACE", &self.namespace.name)
            .replace("$PUBLIC_KEY", &format!("{:?}", self.signer.public_key()))
            .replace("$TICKETS", &self.tickets.url())
            .replace("$MODELS", &self.tickets.models_url())
            .replace("$REPOSITORY", &image.repository)
            .replace("$IMAGE", &image.tagged());
        self.namespace.apply(&manifests)
    }

    fn call(&self, tool: &str, arguments: &str) -> Ran {
        let url = self.tickets.url();
        let ran = self
            .namespace
            .exec("triage", &["python", "/programs/agent.py", "call", &url, tool, arguments]);
        shown(
            &format!(
                "kubectl exec triage -- python /programs/agent.py call {url} {tool} '{arguments}'"
            ),
            ran,
        )
    }

    fn server_saw(&self, expected: &[&str]) {
        let calls = self.tickets.calls();
        println!("  So far the MCP server has run: {}", calls.join(", "));
        assert_eq!(calls, expected);
    }

    fn sidecar_metrics(&self) -> Metrics {
        Metrics::of_sidecar(&self.namespace.name, "triage")
    }

    fn revision(&self) -> f64 {
        self.sidecar_metrics().sum("remit_sidecar_bundle_revision", &[])
    }
}

fn step(number: u8, title: &str) {
    println!("\n\n== {number}. {title}");
}

fn shown(command: &str, ran: Ran) -> Ran {
    println!("\n$ {command}");
    ran.stdout.lines().chain(ran.stderr.lines()).for_each(|line| println!("  {line}"));
    ran
}

fn shown_metrics(place: &str, metrics: &Metrics, names: &[&str]) -> String {
    let samples: Vec<_> = names.iter().flat_map(|name| metrics.samples(name, &[])).collect();
    println!("\nGET {place}/metrics\n  {}", samples.join("\n  "));
    samples.join("\n")
}

#[track_caller]
fn names(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "expected {part:?} in: {text}"));
}
