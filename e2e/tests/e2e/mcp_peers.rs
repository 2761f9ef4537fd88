//! `remit proxy` between MCP's official SDKs, servers and conformance suite.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader},
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
};

use remit_e2e::{eventually, repo_path, run, tools_path};
use serde_json::{Value, json};
use tempfile::TempDir;

const POLICY: &str = r#"
apiVersion: aip.io/v1alpha1
kind: AgentPolicy
metadata: {name: peers}
spec:
  allowed_tools: [get-structured-content, trigger-long-running-operation, trigger-sampling-request, simulate-research-query]
  allowed_methods: [tools/call, prompts/get]
  tool_rules: [{tool: echo, allow_args: {message: "^.{0,20}$"}}]
  dlp: {patterns: [{name: weather, regex: rain}]}
"#;

/// A process that ends with the test.
pub(crate) struct Running(pub(crate) Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A state folder with a policy in it, and the arguments that make `remit proxy` use them.
pub(crate) fn laptop(policy: &str) -> (TempDir, Vec<String>) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().display().to_string();
    fs::write(format!("{path}/policy.yaml"), policy).unwrap();
    (
        folder,
        vec!["proxy".into(), format!("--policy={path}/policy.yaml"), format!("--state={path}")],
    )
}

fn node(program: &str) -> Command {
    let mut node = Command::new("node");
    node.arg(repo_path("e2e/programs").join(program))
        .env("NODE_PATH", tools_path("npm/node_modules"));
    node
}

fn everything() -> String {
    tools_path("npm/node_modules/.bin/mcp-server-everything").display().to_string()
}

/// Starts a server that takes its port from `PORT`, and gives its origin.
fn serve(server: &mut Command) -> (Running, String) {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let server =
        server.env("PORT", address.port().to_string()).stdout(Stdio::null()).stderr(Stdio::null());
    let running = Running(server.spawn().unwrap());
    eventually("the server listens", || TcpStream::connect(address));
    (running, format!("http://{address}"))
}

fn proxy(arguments: &[String], upstream: &str) -> (Running, String) {
    let mut remit = Command::new("remit");
    remit
        .args(arguments)
        .args(["--listen=127.0.0.1:0", "--upstream", upstream])
        .stderr(Stdio::piped());
    let mut running = Running(remit.spawn().unwrap());
    let mut log = BufReader::new(running.0.stderr.take().unwrap())
        .lines()
        .map_while(Result::ok)
        .inspect(|line| eprintln!("{line}"));
    let origin = log.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned()));
    std::thread::spawn(|| log.count());
    (running, origin.expect("the proxy listens"))
}

/// What `client` sees of server-everything over stdio, streamable HTTP and the older SSE.
fn on_every_transport(client: impl Fn() -> Command, check: impl Fn(&mut Value)) {
    for (kind, server_argument, path) in
        [("stdio", "stdio", ""), ("http", "streamableHttp", "/mcp"), ("sse", "sse", "/sse")]
    {
        let (_state, arguments) = laptop(POLICY);
        let mut seen = if kind == "stdio" {
            run(client().args([kind, "remit"]).args(&arguments).args(["--", &everything(), kind]))
                .json()
        } else {
            let (_server, origin) = serve(Command::new(everything()).arg(server_argument));
            let (_proxy, origin) = proxy(&arguments, &format!("{origin}{path}"));
            run(client().args([kind, &format!("{origin}{path}")])).json()
        };
        check(&mut seen);
        // An SDK may drop the notification that arrives together with the result.
        assert!(seen["progress"].take().as_u64() > Some(0), "no progress over {kind}");
        let redacted = "Light [REDACTED:weather] / drizzle";
        let expected = json!({
            "tools": ["echo", "get-structured-content", "simulate-research-query", "trigger-long-running-operation", "trigger-sampling-request"],
            "echo": "Echo: héllo 😀", "weather": [redacted, redacted], "sampled": true, "prompt": 1, "progress": null,
            "ungranted": -32001, "badArgument": -32002, "resources": -32001,
        });
        assert_eq!(seen, expected, "over {kind}");
    }
}

#[test]
fn the_python_sdk_is_governed_on_every_transport() {
    let python = || {
        let mut python = Command::new(tools_path("bin/python"));
        python.arg(repo_path("e2e/programs/sdk_client.py")).env("PYTHONPATH", tools_path("pypi"));
        python
    };
    on_every_transport(python, |_| {});
}

#[test]
fn the_typescript_sdk_is_governed_on_every_transport_and_in_tasks() {
    on_every_transport(
        || node("sdk-client.cjs"),
        |seen| {
            assert_eq!(
                seen.as_object_mut().unwrap().remove("task").unwrap(),
                "# Research Report: [REDACTED:weather]"
            )
        },
    );
}

/// The status of each of the suite's checks.
fn conformance(url: &str) -> BTreeMap<String, Vec<String>> {
    let results = TempDir::new().unwrap();
    let mut suite = Command::new(tools_path("npm/node_modules/.bin/conformance"));
    let ran = run(suite
        .args(["server", "--suite=all", "--url", url, "--output-dir"])
        .arg(results.path()));
    assert!(ran.succeeded(), "{ran}");
    let mut statuses = BTreeMap::<_, Vec<_>>::new();
    for scenario in fs::read_dir(&results).unwrap() {
        let checks: Vec<Value> = serde_json::from_slice(
            &fs::read(scenario.unwrap().path().join("checks.json")).unwrap(),
        )
        .unwrap();
        // The rest are a log of what was sent and received.
        for check in checks.iter().filter(|check| check["status"] != "INFO") {
            statuses.entry(check["id"].to_string()).or_default().push(check["status"].to_string());
        }
    }
    statuses
}

#[test]
fn the_conformance_suite_gives_the_same_results_through_the_proxy() {
    // The rule never matches, but makes the proxy read every message in both directions.
    let everything_granted = r#"
apiVersion: remit.dev/v1alpha1
kind: AgentPolicy
metadata: {name: open}
spec:
  tools: {allowed: ["*", "method:*"]}
  dlp: [{name: keys, builtin: PrivateKey, action: Block}]
"#;
    let (_server, origin) = serve(&mut node("conformance-server.cjs"));
    let (_state, arguments) = laptop(everything_granted);
    let (_proxy, through) = proxy(&arguments, &format!("{origin}/mcp"));
    let direct = conformance(&format!("{origin}/mcp"));
    assert!(direct.len() >= 40, "{direct:?}");
    assert_eq!(conformance(&format!("{through}/mcp")), direct);
}
