//! Agents that call agents: served ports, their probes, and delegation over A2A with the official SDK.

use std::process::Command;
use std::sync::LazyLock;

use remit_e2e::{BUSYBOX, Image, Namespace, REGISTRY, eventually, run, tools_path};
use serde_json::{Value, json};

/// The clients' image, with the A2A SDK.
static IMAGE: LazyLock<Image> = LazyLock::new(|| {
    let base = format!("{REGISTRY}/peers:base");
    let mut append = Command::new("crane");
    append.args(["append", "-b", &crate::clients::IMAGE.tagged(), "-t", &base, "-f"]);
    run(append.arg(tools_path("a2a-layer.tar.gz"))).success();
    Image::derive(&base, "peers", &["--env=PYTHONPATH=/opt/a2a"])
});

fn id(team: &Namespace, agent: &str) -> String {
    format!("spiffe://cluster.local/ns/{}/agent/{agent}", team.name)
}

fn govern(team: &Namespace, upstreams: Value) {
    govern_with(team, "Assigned", &upstreams);
}

fn govern_with(team: &Namespace, trust: &str, upstreams: &Value) {
    let spec = json!({"principal": "ops", "trust": trust, "attestation": {"require": "None"}, "upstreams": upstreams});
    team.govern(&spec.to_string());
}

fn define(team: &Namespace, agent: &str, mut spec: Value) {
    spec["workload"] = json!({"images": [IMAGE.repository, format!("{REGISTRY}/busybox")]});
    team.agent(agent, &spec.to_string());
}

fn python(name: &str, arguments: &[&str]) -> Value {
    json!({"name": name, "image": IMAGE.tagged(), "workingDir": "/programs", "command": ["python"], "args": arguments})
}

fn pod(name: &str, agent: Option<&str>, containers: Value) -> String {
    let labels = agent.map_or(json!({}), |agent| json!({"remit.dev/agent": agent, "pod": name}));
    let spec = json!({"serviceAccountName": agent, "terminationGracePeriodSeconds": 1, "containers": containers});
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": labels}, "spec": spec}).to_string()
}

fn address(namespace: &Namespace, pod: &str) -> String {
    namespace.get(&format!("pod/{pod}"))["status"]["podIP"].as_str().unwrap().to_owned()
}

/// From outside any governed pod.
fn curl(arguments: &[&str]) -> String {
    run(Command::new("curl").args(["-sSk", "--noproxy", "*", "--max-time", "60"]).args(arguments))
        .success()
}

fn calls(team: &Namespace, pod: &str, container: &str) -> Vec<String> {
    let log = team.kubectl(&["logs", pod, "-c", container]).success();
    log.lines().filter_map(|line| line.strip_prefix("called ")).map(str::to_owned).collect()
}

/// `programs/probed.py`, and a container for each way to probe it: HTTP, HTTP that is redirected, TCP and gRPC.
fn probed() -> Vec<Value> {
    let headers = json!([{"name": "X-Probe", "value": "$(HOME)"}]);
    let probes = [
        json!({"httpGet": {"port": "web", "path": "/health?deep=1", "httpHeaders": headers}}),
        json!({"httpGet": {"port": 8000, "path": "moved", "httpHeaders": headers}}),
        json!({"tcpSocket": {"port": 8000}}),
        json!({"grpc": {"port": 9000, "service": "desk"}}),
    ];
    let container = |(index, mut probe): (usize, Value)| {
        (probe["periodSeconds"], probe["timeoutSeconds"]) = (json!(1), json!(20));
        probe["failureThreshold"] = json!(1);
        let mut container = json!({"name": format!("c{index}"), "image": BUSYBOX});
        if index == 0 {
            container = python("c0", &["probed.py"]);
            container["ports"] = json!([{"name": "web", "containerPort": 8000}]);
        }
        container["readinessProbe"] = probe;
        container
    };
    probes.into_iter().enumerate().map(container).collect()
}

#[test]
fn probes_answer_the_same_with_the_sidecar_as_without() {
    let (team, plain) = (Namespace::new("probed"), Namespace::new("unprobed"));
    plain.apply(&pod("app", None, json!(probed()))).success();
    govern(&team, json!([]));
    let port =
        |port: u16, protocol: &str| json!({"port": port, "protocol": protocol, "callers": []});
    let spec = |serves: Value| json!({"mandate": {"allow": []}, "serves": serves});
    define(&team, "desk", spec(json!([port(8000, "HTTP"), port(9000, "GRPC")])));
    team.apply(&pod("app", Some("desk"), json!(probed()))).success();

    let mut hooked = python("c", &[]);
    hooked["lifecycle"] = json!({"preStop": {"httpGet": {"port": 8000}}});
    let refusal = team.dry_run(&pod("hooked", Some("desk"), json!([hooked]))).failure();
    assert!(
        refusal.contains("lifecycle.preStop.httpGet") && refusal.contains("use exec"),
        "{refusal}"
    );

    for (state, expected) in
        [("", [true; 4]), ("sick", [false, false, true, false]), ("dead", [false; 4])]
    {
        for namespace in [&plain, &team].into_iter().filter(|_| !state.is_empty()) {
            // Through a port that is not served, and so is open to anyone.
            curl(&[&format!("http://{}:7000/{state}", address(namespace, "app"))]);
        }
        for namespace in [&plain, &team] {
            eventually(&format!("{} is probed as {state:?}", namespace.name), || {
                let statuses = namespace.get("pod/app")["status"]["containerStatuses"].take();
                let ready = [0, 1, 2, 3].map(|index| statuses[index]["ready"] == true);
                (ready == expected).then_some(()).ok_or(statuses)
            });
        }
    }

    let more = json!({"spec": spec(json!([port(8000, "HTTP"), port(7000, "HTTP")]))});
    team.kubectl(&["patch", "agent/desk", "--type=merge", "-p", &more.to_string()]).success();
    let condition = team.condition("agent/desk", "Ready", "False");
    assert_eq!(condition["message"], "port 7000 is open to anyone in 1 of its pods; replace them");
}

#[test]
fn a_guarded_server_takes_only_its_callers_and_no_token_twice() {
    let team = Namespace::new("guarded");
    govern(&team, json!([]));
    let desk = |least: &str| {
        let port = |port: u16, protocol: &str| json!({"port": port, "protocol": protocol, "callers": [id(&team, "reader")], "minClearance": least});
        json!({"mandate": {"allow": []}, "serves": [port(8080, "MCP"), port(8000, "HTTP")]})
    };
    define(&team, "desk", desk("L2"));
    let listening = |name: &str, port: u16| {
        let mut container = python(name, &[&format!("{name}.py")]);
        container["readinessProbe"] = json!({"tcpSocket": {"port": port}, "periodSeconds": 1});
        container
    };
    let (web, tickets) = (listening("probed", 8000), listening("tickets", 8080));
    team.apply(&pod("one", Some("desk"), json!([web, tickets]))).success();
    team.apply(&pod("two", Some("desk"), json!([web]))).success();
    let [one, two] = ["one", "two"].map(|pod| {
        team.wait(&format!("pod/{pod}"), "jsonpath={.status.podIP}");
        address(&team, pod)
    });
    let urls = [
        format!("https://{one}:8080/mcp"),
        format!("https://{one}:8000"),
        format!("https://{two}:8000"),
    ];
    let credential = json!({"mtls": {"serverID": id(&team, "desk")}});
    let upstreams = json!([
        {"name": "tickets", "protocol": "MCP", "url": urls[0], "credential": credential},
        {"name": "one", "protocol": "HTTP", "url": urls[1], "credential": credential, "assert": ["AIP", "ATTP"]},
        // Since it asserts nothing, a token of the agent's own choosing goes through.
        {"name": "two", "protocol": "HTTP", "url": urls[2], "credential": credential},
    ]);
    govern_with(&team, "Assigned", &upstreams);
    let allow = ["tickets", "one", "two"].map(|name| json!({"upstream": name}));
    define(&team, "reader", json!({"mandate": {"allow": allow}}));
    team.apply(&pod("reader", Some("reader"), json!([python("main", &["agent.py", "idle"])])))
        .success();
    ["pod/one", "pod/two", "pod/reader"].into_iter().for_each(|pod| team.wait_ready(pod));

    let call = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"delete_ticket","arguments":{"id":"1"}}}"#;
    for scheme in ["http", "https"] {
        let said = curl(&["--json", call, &format!("{scheme}://{one}:8080/mcp")]);
        assert!(said.contains("CallerUnverified"), "{said}");
    }
    let search = ["python", "agent.py", "call", &urls[0], "search", r#"{"query": "fire"}"#];
    assert_eq!(team.exec("reader", &search).success().trim(), "T-1 matches 'fire'");
    assert_eq!(calls(&team, "one", "tickets"), ["search"]);

    let get = |url: &str, header: &str| {
        team.exec("reader", &["curl", "-sS", "-H", header, &format!("{url}/headers")]).json()
    };
    let seen = get(&urls[1], "Remit-Caller: someone else");
    assert_eq!(
        [&seen["remit-caller"], &seen["remit-caller-clearance"]],
        [&id(&team, "reader"), "L2"]
    );
    assert_eq!(seen["x-attp-agent-id"], id(&team, "reader"));
    let replayed = get(&urls[2], &format!("AIP-Token: {}", seen["aip-token"].as_str().unwrap()));
    assert_eq!(replayed["error"]["reason"], "TokenReplayed", "{replayed}");
    assert!(calls(&team, "two", "probed").is_empty());

    define(&team, "reader", json!({"clearance": "L1", "mandate": {"allow": allow}}));
    eventually("the caller's new clearance holds", || {
        let answer = get(&urls[2], "A: b");
        (answer["error"]["reason"] == "ClearanceTooLow").then_some(()).ok_or(answer)
    });
    govern_with(&team, "Earned", &upstreams);
    eventually("the level that it has earned counts", || {
        let answer = get(&urls[2], "A: b").to_string();
        answer.contains("the caller holds L0").then_some(()).ok_or(answer)
    });
    team.audit_records(|records| {
        let has = |field: &str, value: &str| {
            let mut inbound =
                records.iter().filter(|it| it["inbound"]["caller"] == id(&team, "reader"));
            inbound.any(|record| record[field] == value)
        };
        has("tool", "search") && has("reason", "TokenReplayed") && has("reason", "ClearanceTooLow")
    });
}

#[test]
fn the_a2a_sdk_delegates_as_far_as_the_first_agent_allows() {
    let team = Namespace::new("delegating");
    // Two pods of the Agent `relay`, each of which hands its tasks to the other.
    let [ping, pong] =
        ["ping", "pong"].map(|name| format!("https://{name}.{}.svc:8080", team.name));
    let credential = json!({"mtls": {"serverID": id(&team, "relay")}});
    govern(
        &team,
        json!([
            {"name": "ping", "protocol": "A2A", "url": ping, "credential": credential, "assert": ["AIP", "ATTP"]},
            {"name": "pong", "protocol": "A2A", "url": pong, "credential": credential},
            {"name": "vault", "protocol": "HTTP", "url": "http://vault.test"},
        ]),
    );
    let allow = |names: &[&str]| Vec::from_iter(names.iter().map(|name| json!({"upstream": name})));
    let relay = |names: &[&str]| {
        json!({
            "mandate": {"allow": allow(names), "delegation": {"allow": [id(&team, "relay")]}},
            "serves": [{"port": 8080, "protocol": "A2A", "callers": [id(&team, "*")]}],
        })
    };
    define(&team, "relay", relay(&["ping", "pong"]));
    let delegation =
        json!({"allow": [id(&team, "*")], "maxDepth": 2, "attenuate": ["Scopes", "Budget"]});
    define(
        &team,
        "lead",
        json!({"mandate": {"allow": allow(&["ping", "pong"]), "delegation": delegation}}),
    );
    for (name, own, next) in [("ping", &ping, &pong), ("pong", &pong, &ping)] {
        let mut server = python("main", &["relay.py", "serve", own, next]);
        server["readinessProbe"] = json!({"tcpSocket": {"port": 8080}, "periodSeconds": 1});
        team.apply(&pod(name, Some("relay"), json!([server]))).success();
        team.kubectl(&["expose", "pod", name, "--port=8080"]).success();
    }
    team.apply(&pod("lead", Some("lead"), json!([python("main", &["agent.py", "idle"])])))
        .success();
    ["pod/ping", "pod/pong", "pod/lead"].into_iter().for_each(|pod| team.wait_ready(pod));
    let card = |url: &str| {
        team.exec("lead", &["curl", "-fsS", &format!("{url}/.well-known/agent-card.json")])
    };
    for url in [&ping, &pong] {
        eventually("the Service answers", || card(url).result());
    }

    let send = |calls: &[&str]| {
        team.exec("lead", &[&["python", "relay.py", "send", &ping], calls].concat()).success()
    };
    let said =
        send(&["JSONRPC,whole,0", "HTTP+JSON,whole,0", "HTTP+JSON,stream,0", "JSONRPC,stream,5"]);
    assert!(said.starts_with("lead\nlead\nlead\nlead | relay | A2AClientError"), "{said}");
    assert!(said.contains("this would be delegation 3 of a task that allows 2"), "{said}");

    // Only the peer is edited, and the caller's bundle follows.
    let before = team.get("agent/lead")["status"]["revision"].take();
    define(&team, "relay", relay(&["ping", "pong", "vault"]));
    eventually("the caller's pod knows", || {
        let status = team.get("agent/lead")["status"].take();
        (status["revision"] != before && status["pods"]["current"] == 1).then_some(()).ok_or(status)
    });
    let said = send(&["JSONRPC,stream,0"]);
    assert!(said.contains("it may call vault *, and this agent may not"), "{said}");
    assert_eq!(calls(&team, "ping", "main"), ["0", "0", "0", "5"]);
    assert_eq!(calls(&team, "pong", "main"), ["4"]);
    team.audit_records(|records| {
        let decided = |depth: u8, reason: Value| {
            records.iter().any(|it| it["delegation"]["depth"] == depth && it["reason"] == reason)
        };
        decided(2, Value::Null)
            && decided(3, json!("DelegationTooDeep"))
            && decided(1, json!("NotAttenuated"))
    });
}
