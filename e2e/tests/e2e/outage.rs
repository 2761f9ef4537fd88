//! What holds when Remit itself is down, restarted or removed.

pub(crate) mod alone {
    use std::process::Command;

    use remit_e2e::{
        BUSYBOX, Metrics, Namespace, Probe, REMIT_NAMESPACE, Tickets, eventually, kubectl, remit,
        repo_path, run, run_with_input,
    };
    use serde_json::{Value, json};

    use crate::gitops::health::apply_and_wait;
    use crate::kill_switch::kill;

    /// Remit's pods are gone and their replacements cannot be scheduled, as when a node is lost. Dropping it ends that.
    struct Outage;

    impl Outage {
        fn of(components: &str) -> Self {
            let outage = Self;
            kubectl(&["cordon", "node"]).success();
            let selector = format!("app.kubernetes.io/component in ({components})");
            kubectl(&["delete", "pods", "-n", REMIT_NAMESPACE, "-l", &selector]).success();
            outage
        }
    }

    impl Drop for Outage {
        fn drop(&mut self) {
            kubectl(&["uncordon", "node"]).success();
            wait_until_serving();
        }
    }

    pub(crate) fn wait_until_serving() {
        for component in ["operator", "webhook", "authority"] {
            let deployment = format!("deployment/remit-{component}");
            eventually("Remit is back", || {
                kubectl(&["rollout", "status", "-n", REMIT_NAMESPACE, &deployment, "--timeout=60s"])
                    .result()
            });
        }
        eventually("the operator is in sync", || {
            (Metrics::of_component("operator").sum("remit_operator_in_sync", &[]) == 1.0)
                .then_some(())
                .ok_or("it is not")
        });
        kubectl(&["wait", "governor/default", "--for=condition=Ready", "--timeout=180s"]).success();
    }

    #[test]
    fn model_calls_go_on_without_the_authority_and_its_restart_resets_no_budget() {
        let (tools, namespace) = (Tickets::start(), Namespace::new("budget"));
        let upstreams =
            json!([{"name": "openai", "protocol": "OpenAI", "url": tools.models_url()}]);
        namespace.govern(&json!({"principal": "a@acme.example", "attestation": {"require": "None"}, "upstreams": upstreams}).to_string());
        let mut agent = Probe::agent_spec();
        agent["mandate"] =
            json!({"allow": [{"upstream": "openai"}], "budget": {"iterations": {"perSession": 3}}});
        namespace.agent("probe", &agent.to_string());
        namespace.apply(&Probe::pod("probe").to_string()).success();
        namespace.wait_ready("pod/probe");
        let (url, body) = (
            tools.models_url() + "/chat/completions",
            r#"{"model":"gpt-5","max_completion_tokens":200}"#,
        );
        let call = || {
            namespace.exec(
                "probe",
                &[
                    "wget",
                    "-qO-",
                    "--header=Content-Type: application/json",
                    "--post-data",
                    body,
                    &url,
                ],
            )
        };

        call().success();
        let outage = Outage::of("authority");
        call().success();
        call().success();
        drop(outage);
        let owner = format!("owner=\"Agent/{}/probe\"", namespace.name);
        let labels = [owner.as_str(), "dimension=\"tokens\""];
        let metric = |name| Metrics::of_component("authority").sum(name, &labels);
        eventually("all three calls are counted", || {
            Some(()).filter(|()| metric("remit_budget_spent") == 900.0).ok_or("they are not")
        });
        assert_eq!(metric("remit_budget_cap"), 1e8);

        assert!(call().failure().contains("403"));
        let halted = namespace.condition("agent/probe", "Halted", "True");
        assert!(
            halted["message"].as_str().unwrap().contains("budget.iterations.perSession"),
            "{halted}"
        );
        assert_eq!(
            namespace.get("agent/probe")["status"]["usage"],
            json!({"tokens": 900, "costUSD": "0.0062"})
        );
        eventually("an Event says so", || {
            let events =
                namespace.kubectl(&["get", "events", "--field-selector=reason=Halted"]).success();
            events.contains("3 model calls").then_some(()).ok_or(events)
        });
        remit(&["resume", &format!("{}/probe", namespace.name)]).success();
        eventually("a new session opens", || call().result());
        eventually("the condition goes", || {
            let conditions = namespace.get("agent/probe")["status"]["conditions"].to_string();
            (!conditions.contains("Halted")).then_some(()).ok_or(conditions)
        });
    }

    /// Settings of the Governor, undone on drop.
    pub(crate) struct Settings(Value);

    impl Settings {
        pub(crate) fn set(spec: Value) -> Self {
            let undo = spec
                .as_object()
                .unwrap()
                .keys()
                .map(|field| (field.clone(), Value::Null))
                .collect();
            Self::patch(&spec);
            Self(undo)
        }

        fn patch(spec: &Value) {
            let patch = json!({"spec": spec}).to_string();
            eventually("the Governor is edited", || {
                kubectl(&["patch", "governor/default", "--type=merge", "-p", &patch]).result()
            });
            wait_until_serving();
        }
    }

    impl Drop for Settings {
        fn drop(&mut self) {
            Self::patch(&self.0);
        }
    }

    fn verify_export(namespace: &Namespace) {
        let export = remit(&["audit", "export", "-n", &namespace.name]).success();
        run_with_input(Command::new("remit").args(["audit", "verify", "-"]), &export).success();
    }

    #[test]
    fn with_every_remit_pod_down_governed_pods_are_refused_all_else_works_and_it_recovers_by_itself()
     {
        let (probe, doomed, plain) =
            (Probe::start("outage"), Probe::define("doomed", json!({})), Namespace::new("plain"));
        let governed = &probe.namespace;
        doomed.namespace.apply("{apiVersion: remit.dev/v1alpha1, kind: AgentPolicy, metadata: {name: p}, spec: {}}").success();
        doomed.namespace.apply(&Probe::pod("probe").to_string()).success();
        doomed.namespace.wait_ready("pod/probe");
        // The authority first, so that the others stop without signing off from its log.
        let outage = ["authority", "operator,webhook"].map(Outage::of);

        let mut unlabelled = Probe::pod("plain");
        unlabelled["metadata"]["labels"].take();
        unlabelled["spec"]["serviceAccountName"].take();
        for pod in [&Probe::pod("second"), &unlabelled] {
            assert!(
                governed.dry_run(&pod.to_string()).failure().contains("failed calling webhook")
            );
        }
        let faults = crate::status::faults(governed);
        for part in ["operator", "webhook", "authority"] {
            assert!(
                faults.contains(&format!("Deployment/remit-{part} has no ready pod")),
                "{faults}"
            );
        }
        assert!(
            faults.contains("unschedulable") && faults.contains("cannot call the webhook"),
            "{faults}"
        );
        assert!(faults.contains("the authority in remit-system answered 503"), "{faults}");
        let labels = json!({"remit.dev/agent": "probe", "app": "later"});
        let template = json!({"metadata": {"labels": labels}, "spec": Probe::pod("later")["spec"]});
        let spec = json!({"selector": {"matchLabels": labels}, "template": template});
        let workload = json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "later"}, "spec": spec});
        governed.apply(&workload.to_string()).success();
        governed.wait("deployment/later", "condition=ReplicaFailure");

        plain.apply(&unlabelled.to_string()).success();
        plain.wait_ready("pod/plain");
        plain.exec("plain", &["true"]).success();
        kubectl(&["run", "system", "-n", "kube-system", "--image", BUSYBOX, "--dry-run=server"])
            .success();
        governed.kubectl(&["create", "configmap", "settings"]).success();
        governed.kubectl(&["annotate", "pod/probe", "note=edited"]).success();
        assert!(probe.gets_through(), "a running agent works on its lease");
        let name = doomed.namespace.name.as_str();
        kubectl(&["delete", "namespace,agentnamespace", name, "--timeout=180s"]).success();
        assert!(probe.metric("remit_sidecar_spool_bytes") > 0.0);

        drop(outage);
        governed.wait("deployment/later", "condition=Available");
        governed
            .audit_records(|records| records.iter().any(|record| record["decision"] == "ALLOW"));
        verify_export(governed);
        eventually("the pod that was lost in the outage shows", || {
            let export = remit(&["audit", "export", "-n", name]).success();
            export.contains(r#""state":"Incomplete""#).then_some(()).ok_or(export)
        });
        eventually("the log says that the operator or the webhook may have lost entries", || {
            let export = remit(&["evidence", "export", "-n", &governed.name]).success();
            let said =
                run_with_input(Command::new("remit").args(["evidence", "verify", "-"]), &export)
                    .success();
            said.contains("Gaps").then_some(()).ok_or(said)
        });
        assert_eq!(
            governed.get("agent/probe")["status"]["revision"],
            1,
            "a restart alone is no new revision"
        );
    }

    #[test]
    fn without_the_operator_the_lease_ends_and_an_edited_object_is_not_healthy() {
        let _settings = Settings::set(json!({"lease": "10s"}));
        let probe = Probe::start("lease");
        assert!(probe.gets_through());
        let (namespace, edited) = (&probe.namespace, json!({"mode": "Monitor"}));
        apply_and_wait(namespace, json!({}), "3m").success();
        let outage = Outage::of("operator");
        let stale = apply_and_wait(namespace, edited.clone(), "2s").failure();
        assert!(stale.contains("InProgress"), "{stale}");
        let wait = ["wait", "agentpolicy/watched", "--for=condition=Ready", "--timeout=1s"];
        assert!(namespace.kubectl(&wait).failure().contains("timed out"));
        probe.wait_until_calls_pass(false);
        drop(outage);
        apply_and_wait(namespace, edited, "3m").success();
        probe.wait_until_calls_pass(true);
        probe
            .namespace
            .audit_records(|records| records.iter().any(|record| record["decision"] == "DENY"));
        verify_export(&probe.namespace);
    }

    #[test]
    fn without_the_webhook_and_the_authority_a_kill_arrives_through_the_config_map() {
        let probe = Probe::start("fallback");
        let outage = Outage::of("webhook,authority");
        assert!(probe.gets_through());
        let target = format!("{}/probe", probe.namespace.name);
        let (_killed, ran) = kill(&target, &["--timeout=1s"]);
        assert_eq!(ran.code, Some(1), "{ran}");
        eventually("the pod is named as unconfirmed", || {
            let said = remit(&["kill", &target, "--reason=again", "--timeout=1s"]).stdout;
            said.contains(&format!("have not confirmed it: {target}")).then_some(()).ok_or(said)
        });
        // The kubelet refreshes a volume about once a minute, or when its pod changes.
        let mut nudges = 0..;
        eventually("the sidecar reads the ConfigMap", || {
            probe
                .namespace
                .kubectl(&[
                    "annotate",
                    "pod/probe",
                    "--overwrite",
                    &format!("nudge={}", nudges.next().unwrap()),
                ])
                .success();
            if probe.gets_through() { Err("calls still pass") } else { Ok(()) }
        });
        drop(outage);
        remit(&["kill", &target, "--reason=again", "--timeout=180s"]).success();
    }

    #[test]
    fn a_cluster_at_rest_causes_no_writes() {
        let probe = Probe::start("rest");
        probe.namespace.wait("agent/probe", "jsonpath={.status.pods.current}=1");
        let writes = || Metrics::of_component("operator").sum("remit_operator_writes_total", &[]);
        let reconciles =
            || Metrics::of_component("operator").sum("remit_operator_reconciles_total", &[]);
        let objects = [
            "governor/default".to_owned(),
            "agent/probe".into(),
            format!("agentnamespace/{}", probe.namespace.name),
        ];
        // Earlier tests' namespaces may still be going, so one quiet round is what is waited for.
        let mut rounds = 0..;
        eventually("reconciling everything writes nothing", || {
            let (before, reconciled) = (writes(), reconciles());
            let note = format!("round={}", rounds.next().unwrap());
            objects.iter().for_each(|object| {
                drop(probe.namespace.kubectl(&["annotate", "--overwrite", object, &note]).success())
            });
            eventually("each is reconciled", || {
                (reconciles() >= reconciled + 3.0).then_some(()).ok_or("not yet")
            });
            (writes() == before).then_some(()).ok_or("the operator wrote")
        });
    }

    #[test]
    fn uninstalling_frees_the_cluster_and_reinstalling_finds_keys_records_and_agents() {
        let probe = Probe::start("uninstall");
        assert!(probe.gets_through());
        probe.namespace.audit_records(|records| !records.is_empty());
        let helm = || {
            let mut helm = Command::new("helm");
            helm.args(["--namespace", REMIT_NAMESPACE]);
            helm
        };
        let (values, key) = (
            run(helm().args(["get", "values", "remit", "-o", "json"])).success(),
            remit(&["audit", "key"]).success(),
        );

        run(helm().args(["uninstall", "remit", "--wait"])).success();
        for object in ["mutatingwebhookconfiguration/remit", "validatingwebhookconfiguration/remit"]
        {
            probe.namespace.wait(object, "delete");
        }
        assert!(
            probe.namespace.get("governor/default")["metadata"]["ownerReferences"].is_null(),
            "it is kept"
        );
        eventually("pods are admitted", || {
            probe
                .namespace
                .kubectl(&["run", "free", "--image", BUSYBOX, "--dry-run=server"])
                .result()
        });

        run_with_input(
            helm()
                .args(["install", "remit", "--wait", "--values", "-"])
                .arg(repo_path("charts/remit")),
            &values,
        )
        .success();
        wait_until_serving();
        probe.namespace.wait("agent/probe", "jsonpath={.status.pods.current}=1");
        assert!(probe.gets_through());
        assert_eq!(remit(&["audit", "key"]).success(), key);
        probe.namespace.audit_records(|records| records.len() >= 2);
        verify_export(&probe.namespace);
    }
}
