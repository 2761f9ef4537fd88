//! The steps of `make demo`, and a Job from its first call to its last record.

use remit_e2e::{Image, Namespace, Tickets, eventually, remit};
use serde_json::{Value, json};

#[test]
fn the_demo_holds() {
    remit_e2e::main_job();
}

#[test]
fn a_job_and_its_init_container_are_governed_and_it_completes_with_its_chain_closed() {
    let (namespace, tickets, image) =
        (Namespace::new("job"), Tickets::start(), Image::python("job"));
    let upstreams = json!([{"name": "tickets", "protocol": "MCP", "url": tickets.url()}]);
    namespace.govern(&format!(
        "{{principal: p, attestation: {{require: None}}, upstreams: {upstreams}}}"
    ));
    let allow = "[{upstream: tickets, actions: [search]}]";
    namespace.agent(
        "worker",
        &format!("{{workload: {{images: ['{}']}}, mandate: {{allow: {allow}}}}}", image.repository),
    );

    let call = |tool: &str, arguments: Value| {
        json!(["python", "/programs/agent.py", "call", tickets.url(), tool, arguments.to_string()])
    };
    let must_fail = format!(
        "import subprocess, sys; sys.exit(subprocess.call({}) != 1)",
        call("delete_ticket", json!({"id": "T-1"}))
    );
    let pod = json!({
        "serviceAccountName": "worker",
        "restartPolicy": "Never",
        "initContainers": [{"name": "prepare", "image": image.tagged(), "command": ["python", "-c", must_fail]}],
        "containers": [{"name": "work", "image": image.tagged(), "command": call("search", json!({"query": "printer"}))}],
    });
    let template = json!({"metadata": {"labels": {"remit.dev/agent": "worker"}}, "spec": pod});
    let job = json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "work"}, "spec": {"backoffLimit": 0, "template": template}});
    namespace.apply(&job.to_string()).success();
    namespace.wait("job/work", "condition=Complete");

    assert_eq!(tickets.calls(), ["search"]);
    // No waiting: the Job completes only after its sidecar has shipped everything.
    let export = remit(&["audit", "export", "-n", &namespace.name]).success();
    let lines: Vec<Value> =
        export.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let decision =
        |tool: &str| lines.iter().find(|line| line["tool"] == tool).map(|line| &line["decision"]);
    assert_eq!(
        (decision("delete_ticket"), decision("search")),
        (Some(&json!("DENY")), Some(&json!("ALLOW"))),
        "{export}"
    );
    assert_eq!(lines.last().unwrap()["statement"]["state"], "Closed", "{export}");
    eventually("the Agent counts no pod", || {
        let pods = namespace.get("agent/worker")["status"]["pods"].take();
        (pods == json!({"total": 0, "current": 0})).then_some(()).ok_or(pods)
    });
}
