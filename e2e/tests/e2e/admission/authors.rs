//! An agent whose service account may write anything can still write only beneath itself.

use super::*;

fn empowered(prefix: &str) -> Namespace {
    let namespace = team(prefix, "{}");
    namespace.agent("sibling", &agent_spec("mandate: {allow: [{upstream: mail}]}"));
    namespace
        .kubectl(&[
            "create",
            "rolebinding",
            "all",
            "--clusterrole=cluster-admin",
            "--serviceaccount",
            &format!("{}:worker", namespace.name),
        ])
        .success();
    namespace
}

fn as_worker(namespace: &Namespace, args: &[&str], input: &str) -> Ran {
    let user = format!("--as=system:serviceaccount:{}:worker", namespace.name);
    namespace.kubectl_with_input(&[&[user.as_str()], args].concat(), input)
}

fn pod_of(agent: &str) -> String {
    let changes = format!(
        "{{metadata: {{name: {agent}, labels: {{remit.dev/agent: {agent}}}}}, spec: {{serviceAccountName: {agent}}}}}"
    );
    merged(pod(UNSCHEDULED, "{}"), &changes).to_string()
}

#[test]
fn an_agent_creates_agents_and_pods_beneath_itself() {
    let namespace = empowered("spawner");
    let account =
        json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "grandchild"}});
    let (child, grandchild) = (
        manifest("Agent", "child", &agent_spec("parent: worker")),
        manifest("Agent", "grandchild", &agent_spec("parent: child")),
    );
    as_worker(
        &namespace,
        &["create", "-f=-"],
        &format!("{account}\n{child}\n{grandchild}\n{}", pod_of("grandchild")),
    )
    .success();
    assert_eq!(init_containers(&namespace.get("pod/grandchild")), ["remit-proxy", "remit-capture"]);
    as_worker(&namespace, &["delete", "pod/grandchild", "agent/grandchild"], "").success();
}

#[test]
fn an_agent_writes_nothing_beside_or_above_itself() {
    let namespace = empowered("climber");
    let agent = |changes| manifest("Agent", "new", &agent_spec(changes));
    let template = merged(
        serde_json::from_str(&pod_of("sibling")).unwrap(),
        "{apiVersion: null, kind: null, spec: {restartPolicy: Never}}",
    );
    let job = json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "job"}, "spec": {"template": template}});
    let secret =
        |changes| merged(json!({"apiVersion": "v1", "kind": "Secret"}), changes).to_string();
    let created = [
        (agent("{}"), "spec.parent: "),
        (agent("{parent: sibling, mandate: null}"), "spec.parent: "),
        (
            agent("{parent: worker, mandate: {allow: [{upstream: mail}]}}"),
            "Agent/worker spec.mandate.allow allows only git",
        ),
        (
            agent("{parent: worker, workload: {serviceAccountName: sibling}}"),
            "another workload's service account",
        ),
        (
            agent("{parent: worker, workload: {credentialsSecretName: other}}"),
            "only its own credentials",
        ),
        (manifest("AgentPolicy", "loose", "{}"), "may not edit what governs"),
        (pod_of("sibling"), "only its own pods"),
        (secret("metadata: {name: remit-credentials}"), "may not write credentials"),
        (
            secret(
                "{metadata: {name: t, annotations: {kubernetes.io/service-account.name: sibling}}, type: kubernetes.io/service-account-token}",
            ),
            "a token in a Secret",
        ),
        (job.to_string(), "spec.template.metadata.labels.remit.dev/agent: "),
    ];
    for (manifest, expected) in created {
        assert_rejected(as_worker(&namespace, &["create", "-f=-"], &manifest), &[expected]);
    }

    namespace
        .apply(&format!(
            "{}\n{}",
            merged(serde_json::from_str(&pod_of("sibling")).unwrap(), "spec: {nodeSelector: null}"),
            manifest("AgentPolicy", "strict", "{tools: {allowed: []}}")
        ))
        .success();
    namespace.wait_ready("pod/sibling");
    namespace.kubectl(&["create", "deployment", "other", "--image=none", "--replicas=0"]).success();
    let changed: [(&[&str], &str); 9] = [
        (&["scale", "deployment/other", "--replicas=1"], "only by editing it"),
        (
            &[
                "patch",
                "agent/worker",
                "--type=merge",
                "-p",
                "spec: {mandate: {allow: [{upstream: mail}]}}",
            ],
            "only the Agents beneath it",
        ),
        (&["label", "agent/worker", "tier=free"], "only the Agents beneath it"),
        (
            &[
                "patch",
                "agent/worker",
                "--subresource=status",
                "--type=merge",
                "-p",
                "status: {clearance: L4}",
            ],
            "may not edit what governs",
        ),
        (&["delete", "agent/sibling"], "only the Agents beneath it"),
        (&["delete", "agentpolicy/strict"], "may not edit what governs"),
        (&["delete", "configmap/remit-bundle-worker"], "may not edit what governs"),
        (&["create", "token", "sibling"], "another's token"),
        (
            &["debug", "sibling", "--profile=baseline", "--image", &ATTESTED.0.tagged()],
            "may not enter other pods",
        ),
    ];
    for (command, expected) in changed {
        assert_rejected(as_worker(&namespace, command, ""), &[expected]);
    }
    as_worker(&namespace, &["create", "configmap", "notes"], "").success();
    as_worker(&namespace, &["create", "secret", "generic", "notes"], "").success();
}

#[test]
fn an_agent_enters_no_other_pod() {
    let namespace = empowered("intruder");
    namespace
        .apply(
            &merged(
                serde_json::from_str(&pod_of("sibling")).unwrap(),
                "spec: {nodeSelector: null}",
            )
            .to_string(),
        )
        .success();
    namespace.wait_ready("pod/sibling");
    assert_rejected(
        as_worker(&namespace, &["exec", "sibling", "--", "touch", "/tmp/entered"], ""),
        &["may not enter other pods"],
    );
    assert_eq!(namespace.exec("sibling", &["ls", "/tmp"]).success(), "");
}
