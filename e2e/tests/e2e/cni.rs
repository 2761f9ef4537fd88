//! `Redirect` capture under Pod Security `restricted`, which takes the CNI plugin.

use remit_e2e::{Probe, kubectl};
use serde_json::json;

/// A namespace that enforces `restricted`, and whose AgentNamespace has said what that needs.
fn restricted() -> Probe {
    let probe = Probe::define("cni", json!({}));
    let name = &probe.namespace.name;
    kubectl(&["label", "namespace", name, "pod-security.kubernetes.io/enforce=restricted"])
        .success();
    let stalled = probe.namespace.condition(&format!("agentnamespace/{name}"), "Stalled", "True");
    let advice =
        format!("the chart's cni.enabled, or set capture: Explicit on AgentNamespace/{name}");
    assert!(stalled["message"].as_str().unwrap().ends_with(&advice), "{stalled}");
    probe
}

#[test]
fn without_the_plugin_the_agent_namespace_says_what_to_change() {
    let probe = restricted();
    let object = format!("agentnamespace/{}", probe.namespace.name);
    for (spec, says) in [
        (json!({"mode": "Monitor"}), "its pods get capture Explicit"),
        (json!({"mode": "Enforce", "capture": "Explicit"}), "admission judges"),
    ] {
        kubectl(&["patch", &object, "--type=merge", "-p", &json!({"spec": spec}).to_string()])
            .success();
        let ready = probe.namespace.condition(&object, "Ready", "True");
        assert!(ready["message"].as_str().unwrap().starts_with(says), "{ready}");
    }
}

mod alone {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};
    use std::path::{Path, PathBuf};
    use std::process::Command;
    use std::{env, fs};

    use remit_e2e::{
        BUSYBOX, NODE_IP, Namespace, Probe, REMIT_NAMESPACE, eventually, kubectl, repo_path, run,
    };
    use serde_json::{Value, json};
    use tempfile::TempDir;

    use crate::gitops::chart::helm;
    use crate::outage::alone::wait_until_serving;

    const COLUMNS: &str = "jsonpath={.spec.versions[0].additionalPrinterColumns[*].name}";

    /// Upgrades to a later chart, whose Agents have a new column. Dropping it goes back.
    struct Upgrade {
        values: String,
        later: TempDir,
    }

    impl Upgrade {
        fn new() -> Self {
            let later = TempDir::new().unwrap();
            run(Command::new("cp").arg("-rT").arg(repo_path("charts/remit")).arg(later.path()))
                .success();
            let agents = later.path().join("files/crds/agents.yaml");
            fs::write(
                &agents,
                fs::read_to_string(&agents).unwrap().replace("name: Age\n", "name: Born\n"),
            )
            .unwrap();
            Self { values: helm(&["get", "values", "remit", "-o", "json"], "").success(), later }
        }

        fn to(&self, chart: &Path, changes: &Value) {
            let mut values = serde_json::from_str(&self.values).unwrap();
            json_patch::merge(&mut values, changes);
            helm(&["upgrade", "remit", chart.to_str().unwrap(), "--values=-"], &values.to_string())
                .success();
        }
    }

    impl Drop for Upgrade {
        fn drop(&mut self) {
            self.to(&repo_path("charts/remit"), &json!({}));
            eventually("the Governor is as before", || {
                let sidecar =
                    kubectl(&["get", "governor/default", "-o", "jsonpath={.spec.sidecar.*}"])
                        .success();
                if sidecar.is_empty() { Ok(()) } else { Err(sidecar) }
            });
            wait_until_serving();
        }
    }

    /// The names in the node's two CNI folders, and its chain.
    fn node_state(cni: &Path) -> (Vec<PathBuf>, Value) {
        let files = ["bin", "net.d"].iter().flat_map(|folder| cni.join(folder).read_dir().unwrap());
        let mut files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
        files.sort();
        (
            files,
            serde_json::from_slice(&fs::read(cni.join("net.d/10-pods.conflist")).unwrap()).unwrap(),
        )
    }

    fn assert_needs_no_library_of_the_node(bin: &Path) {
        let line = fs::read_to_string(bin.join("remit-cni")).unwrap();
        let (loader, plugin) = line.trim().trim_start_matches("#!").split_once(' ').unwrap();
        let needed = run(Command::new(loader).args(["--list", plugin])).success();
        let mut paths = needed.lines().filter_map(|line| Some(line.split_once("=> ")?.1));
        assert!(
            needed.contains("libc") && paths.all(|path| Path::new(path).starts_with(bin)),
            "{needed}"
        );
    }

    /// A pod that `restricted` admits, and that calls its upstream as soon as it runs.
    fn eager_pod(name: &str, probe: &Probe) -> Value {
        let mut pod = Probe::pod(name);
        let agent = &mut pod["spec"]["containers"][0];
        agent["command"][2] =
            json!(format!("wget -qO- {}; trap exit TERM; sleep inf & wait", probe.url()));
        agent["securityContext"] = json!({
            "runAsUser": 1000, "runAsNonRoot": true, "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"},
        });
        pod
    }

    /// One test, since each upgrade restarts the operator. It shows a CRD's upgrade and a pod's spans on the way.
    #[test]
    fn the_plugin_captures_restricted_pods_holds_back_early_ones_and_leaves_no_trace() {
        let cni = PathBuf::from(env::var("CLUSTER").unwrap()).join("cni");
        let (before, probe, plain) =
            (node_state(&cni), super::restricted(), Namespace::new("plain"));
        let (namespace, upgrade) = (&probe.namespace, Upgrade::new());
        let collector = TcpListener::bind((NODE_IP, 0)).unwrap();
        collector.set_nonblocking(true).unwrap();
        let sidecar =
            json!({"otlpEndpoint": format!("http://{}", collector.local_addr().unwrap())});
        let with_configuration_in = |folder: &str| {
            let plugin =
                json!({"enabled": true, "binDir": cni.join("bin"), "confDir": cni.join(folder)});
            upgrade.to(
                upgrade.later.path(),
                &json!({"cni": plugin, "governor": {"spec": {"sidecar": sidecar}}}),
            );
        };

        let mut serving = Probe::agent_spec();
        serving["serves"] = json!([{"port": 8080, "protocol": "HTTP", "callers": ["spiffe://cluster.local/ns/none/*"]}]);
        namespace.agent("probe", &serving.to_string());

        fs::create_dir_all(cni.join("wrong")).unwrap();
        with_configuration_in("wrong");
        assert!(
            kubectl(&["get", "crd/agents.remit.dev", "-o", COLUMNS]).success().ends_with("Born")
        );
        namespace.wait_ready(&format!("agentnamespace/{}", namespace.name));
        let early = eager_pod("early", &probe);
        eventually("the pod is admitted", || namespace.apply(&early.to_string()).result());
        let labels = json!({"remit.dev/agent": "probe", "app": "replaced"});
        let spec = json!({"selector": {"matchLabels": labels}, "template": {"metadata": {"labels": labels}, "spec": early["spec"]}});
        namespace.apply(&json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "replaced"}, "spec": spec}).to_string()).success();
        eventually("both pods and the DaemonSet say what is wrong", || {
            let words =
                "jsonpath={.items[*].status.initContainerStatuses[1].lastState.terminated.message}";
            let said = namespace.kubectl(&["get", "pods", "-o", words]).success()
                + &kubectl(&["logs", "-n", "kube-system", "daemonset/remit-cni"]).result()?;
            let told = said.matches("without Remit's CNI plugin").count() == 2;
            if told && said.contains("is cni.confDir right?") { Ok(()) } else { Err(said) }
        });
        assert_eq!(probe.requests(), 0);

        with_configuration_in("net.d");
        kubectl(&[
            "rollout",
            "status",
            "-n",
            "kube-system",
            "daemonset/remit-cni",
            "--timeout=180s",
        ])
        .success();
        namespace.apply(&eager_pod("probe", &probe).to_string()).success();
        plain
            .kubectl(&[
                "run",
                "plain",
                "--image",
                BUSYBOX,
                "--overrides",
                r#"{"spec": {"terminationGracePeriodSeconds": 1}}"#,
            ])
            .success();
        namespace.wait_ready("pod/probe");
        namespace.wait("deployment/replaced", "condition=Available");
        eventually("both have called", || (probe.requests() == 2).then_some(()).ok_or("not yet"));
        assert_eq!(namespace.get("pod/early")["status"]["phase"], "Pending");

        let fetch = ["wget", "-qO-", &probe.url().replace("ping", "forbidden")];
        assert!(namespace.exec("probe", &fetch).failure().contains("403"));
        assert_eq!(probe.requests(), 2);
        plain.wait_ready("pod/plain");
        assert_eq!(plain.exec("plain", &fetch).success(), "pong");
        let operator = format!("--as=system:serviceaccount:{REMIT_NAMESPACE}:remit-operator");
        for (namespace, pod) in [(&plain, "pod/plain"), (namespace, "pod/probe")] {
            let refusal = namespace.kubectl(&["delete", pod, &operator]).failure();
            assert!(refusal.contains("only a pod that came before"), "{refusal}");
        }
        // The agent listens on neither port, so only the rules can have led the first to the sidecar.
        let address = namespace.get("pod/probe")["status"]["podIP"].take();
        let answers =
            [8080, 8081].map(|port| TcpStream::connect((address.as_str().unwrap(), port)).is_ok());
        assert_eq!(answers, [true, false]);
        assert_needs_no_library_of_the_node(&cni.join("bin"));
        let loosen = ["annotate", "--overwrite", "pod/probe", "remit.dev/capture=--monitor"];
        assert!(namespace.kubectl(&loosen).failure().contains("cannot change"));
        let (mut export, mut line) =
            (eventually("spans are sent", || collector.accept()).0, [0; 15]);
        export.read_exact(&mut line).unwrap();
        assert_eq!(&line, b"POST /v1/traces");

        // As the cluster's own CNI does when it restarts.
        let joined = node_state(&cni).1;
        fs::write(cni.join("own"), before.1.to_string()).unwrap();
        fs::rename(cni.join("own"), cni.join("net.d/10-pods.conflist")).unwrap();
        eventually("it joins again", || {
            (node_state(&cni).1 == joined).then_some(()).ok_or("not yet")
        });

        drop(upgrade);
        eventually("the node is as it was", || {
            let now = node_state(&cni);
            if now == before { Ok(()) } else { Err(format!("{now:?}")) }
        });
        namespace.kubectl(&["delete", "pod/probe", "--timeout=180s"]).success();
    }
}
