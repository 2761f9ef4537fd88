use super::*;

const BASE: &str = r#"
apiVersion: remit.dev/v1alpha1
kind: AgentNamespace
metadata: {name: team}
spec:
  principal: acme
  attestation:
    signers: [{keyless: {issuer: "https://ci.example", subject: build}}]
    builders: ["https://ci.example/*"]
  upstreams:
    - {name: git, protocol: MCP, url: "https://git.example/mcp"}
    - {name: mail, protocol: MCP, url: "https://mail.example/mcp"}
  mandate:
    allow: [{upstream: git}, {upstream: mail}]
    deny: [{upstream: git, actions: ["*delete*"]}, {upstream: mail, actions: [send]}]
---
apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: bot, namespace: team}
spec:
  workload: {images: [registry.example/bot]}
  mandate:
    allow: [{upstream: git, actions: ["get_*", comment]}]
    hours: "08:00-18:00 UTC"
    budget: {toolCalls: {perSession: 20}}
---
apiVersion: remit.dev/v1alpha1
kind: AgentPolicy
metadata: {name: care, namespace: team}
spec:
  tools: {rules: [{tool: comment, rate: 10/hour}]}
"#;

fn changes(old: &str, new: &str) -> Vec<String> {
    let read =
        |text| manifests::snapshot(&manifests::parse("f", text).unwrap(), "default").unwrap();
    let differences = compare(&read(old), &read(new), "2026-01-01T00:00:00Z".parse().unwrap());
    let text = differences.iter().map(Difference::render).collect::<String>();
    text.lines().skip(1).map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn each_edit_shows_as_what_it_gives_or_takes() {
    for (from, to, expected) in [
        (r#""get_*", comment"#, r#"comment, get_file, "get_*""#, vec![]),
        ("actions: [send]", "actions: [other]", vec![]),
        (r#""get_*","#, r#""get_*", merge,"#, vec!["gains allow added: git merge"]),
        (r#""get_*","#, "get_file,", vec!["loses allow removed: git get_*"]),
        (
            "allow: [{upstream: git}, ",
            "allow: [{upstream: git, actions: [comment]}, ",
            vec!["loses allow removed: git get_*"],
        ),
        (r#"["*delete*"]"#, r#"["*delete*", merge]"#, vec!["loses deny added: git merge"]),
        (r#"["*delete*"]"#, r#"["delete_*"]"#, vec!["gains deny removed: git *delete*"]),
        ("perSession: 20", "perSession: 50", vec!["gains budget.toolCalls.perSession 20 -> 50"]),
        (
            "budget: {toolCalls: {perSession: 20}}",
            "",
            vec!["gains budget.toolCalls.perSession removed: 20"],
        ),
        ("08:00-18:00", "09:00-17:00", vec!["loses hours 08:00-18:00 UTC -> 09:00-17:00 UTC"]),
        ("08:00-18:00", "07:59-18:00", vec!["gains hours 08:00-18:00 UTC -> 07:59-18:00 UTC"]),
        (
            "principal: acme",
            "principal: acme\n  mode: Monitor",
            vec!["gains mode Enforce -> Monitor"],
        ),
        (
            "principal: acme",
            "principal: acme\n  trust: Earned",
            vec!["loses trust Assigned -> Earned"],
        ),
        (
            "principal: acme",
            "principal: acme\n  capture: Explicit",
            vec!["gains capture Redirect -> Explicit"],
        ),
        (
            "registry.example/bot",
            "\"registry.example/*\"",
            vec!["gains workload.images added: registry.example/*"],
        ),
        ("10/hour", "5/hour", vec!["loses tools.rules added: comment: 5/hour"]),
        ("10/hour", "10/minute", vec!["gains tools.rules removed: comment: 10/hour"]),
        (
            "  tools:",
            "  mode: Monitor\n  tools:",
            vec!["gains tools.rules removed: comment: 10/hour"],
        ),
        (
            "builders: [\"https://ci.example/*\"]",
            "",
            vec![
                "gains attestation removed: Provenance by build (https://ci.example) built by https://ci.example/*",
            ],
        ),
        (
            "https://git.example/mcp",
            "https://other.example/mcp",
            vec![
                r#"gains upstreams git url "https://git.example/mcp" -> git url "https://other.example/mcp""#,
                r#"loses upstreams git url "https://git.example/mcp" -> git url "https://other.example/mcp""#,
            ],
        ),
    ] {
        assert!(BASE.contains(from), "{from}");
        assert_eq!(changes(BASE, &BASE.replace(from, to)), expected, "{from} to {to}");
    }
}

#[test]
fn a_port_that_takes_more_callers_is_a_gain() {
    let serving = |rest: &str| {
        BASE.replace(
            "  workload:",
            &format!("  serves: [{{port: 80, protocol: MCP, {rest}}}]\n  workload:"),
        )
    };
    let narrow = serving("callers: ['spiffe://a/b'], minClearance: L2");
    assert_eq!(
        changes(&narrow, &serving("callers: ['spiffe://a/*']")),
        [
            "gains serves added: spiffe://a/* on port 80",
            "gains serves port 80 minClearance L2 -> L0"
        ]
    );
    assert_eq!(changes(&narrow, BASE), ["gains serves added: anyone on port 80"]);
    assert_eq!(changes(BASE, &narrow), ["loses serves removed: anyone on port 80"]);
}

#[test]
fn an_exemption_is_a_gain_until_it_expires() {
    let exempted = |year| {
        let spec = format!(
            "{{target: {{agentNamespace: team}}, waive: [Attestation], expires: \"{year}-01-01T00:00:00Z\"}}"
        );
        format!(
            "{BASE}---\n{{apiVersion: remit.dev/v1alpha1, kind: Exemption, metadata: {{name: e}}, spec: {spec}}}"
        )
    };
    assert_eq!(
        changes(BASE, &exempted(2027)),
        ["gains waive added: Attestation until 2027-01-01T00:00:00Z"]
    );
    assert!(changes(BASE, &exempted(2025)).is_empty());
}

#[test]
fn a_missing_link_neither_hides_a_gain_nor_counts_as_one() {
    let (_, team_only) = BASE.split_once("---").unwrap();
    assert_eq!(
        changes(team_only, &team_only.replace("comment]", "comment, merge]")),
        ["gains allow added: git merge"]
    );
    assert_eq!(
        changes(BASE, team_only),
        [
            "loses agent removed: with clearance L2",
            "loses allow removed: git comment",
            "loses allow removed: git get_*"
        ]
    );
}

#[test]
fn what_a_namespace_admits_without_an_agent_is_a_gain_too() {
    let read =
        |text: &str| manifests::snapshot(&manifests::parse("f", text).unwrap(), "default").unwrap();
    let loose = BASE.replace("  principal: acme", "  principal: acme\n  unmanagedPods: Allow\n  exempt: [{serviceAccountName: db, images: ['*']}]");
    let gains = |old, new| {
        compare_namespaces(&read(old), &read(new))
            .iter()
            .flat_map(|difference| &difference.gains)
            .map(ToString::to_string)
            .collect::<Vec<_>>()
    };
    assert_eq!(gains(BASE, &loose), ["Deny -> Allow", "added: db with *"]);
    assert_eq!(gains(&loose, BASE), [""; 0]);
    assert_eq!(
        gains(BASE, &BASE.replace("{name: team}", "{name: other}")),
        ["Deny -> not governed"]
    );
}
