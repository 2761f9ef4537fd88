//! A namespace that belongs to one test.

use std::hash::{BuildHasher, RandomState};
use std::process::Command;

use serde_json::{Value, json};

use crate::{REMIT_NAMESPACE, Ran, eventually, kubectl, run_with_input};

/// `prefix` with a random ending, so that tests can run again in the same cluster.
pub fn unique(prefix: &str) -> String {
    format!("{prefix}-{:05x}", RandomState::new().hash_one(()) & 0xfffff)
}

/// Dropping it deletes the namespace and the AgentNamespace of the same name; after a panic it first prints their state.
pub struct Namespace {
    pub name: String,
}

impl Namespace {
    /// A new namespace, not yet governed, whose name starts with `prefix`.
    pub fn new(prefix: &str) -> Self {
        let namespace = Self { name: unique(prefix) };
        kubectl(&["create", "namespace", &namespace.name]).success();
        namespace.wait("serviceaccount/default", "create");
        namespace
    }

    /// Applies this namespace's AgentNamespace, whose `spec` is given as YAML or JSON, and waits until it is Ready.
    #[track_caller]
    pub fn govern(&self, spec: &str) {
        self.apply(&manifest("AgentNamespace", &self.name, spec)).success();
        self.wait_ready(&format!("agentnamespace/{}", self.name));
    }

    /// Applies an Agent and a service account of the same name, and waits until the Agent is Ready.
    #[track_caller]
    pub fn agent(&self, name: &str, spec: &str) {
        let account =
            json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": name}});
        self.apply(&account.to_string()).success();
        // The webhook's cache may be a moment behind an AgentNamespace that was just changed.
        eventually("the Agent is accepted", || self.apply(&manifest("Agent", name, spec)).result());
        self.wait_ready(&format!("agent/{name}"));
    }

    pub fn kubectl(&self, args: &[&str]) -> Ran {
        self.kubectl_with_input(args, "")
    }

    pub fn kubectl_with_input(&self, args: &[&str], input: &str) -> Ran {
        run_with_input(Command::new("kubectl").args(["--namespace", &self.name]).args(args), input)
    }

    /// Warnings are in `stderr`.
    pub fn apply(&self, manifests: &str) -> Ran {
        self.kubectl_with_input(&["apply", "-f", "-"], manifests)
    }

    /// Admission's verdict without storing or running anything. `.json()` is the object as it would be stored.
    pub fn dry_run(&self, manifest: &str) -> Ran {
        self.kubectl_with_input(&["create", "--dry-run=server", "-o", "json", "-f", "-"], manifest)
    }

    /// An object, named as in `pod/triage`.
    #[track_caller]
    pub fn get(&self, object: &str) -> Value {
        self.kubectl(&["get", object, "-o", "json"]).json()
    }

    /// `kubectl wait --for CONDITION`, such as `condition=Complete` or `delete`.
    #[track_caller]
    pub fn wait(&self, object: &str, condition: &str) {
        self.kubectl(&["wait", object, "--for", condition, "--timeout=180s"]).success();
    }

    /// Waits for `Ready`, which kubectl accepts only for the object's current generation.
    #[track_caller]
    pub fn wait_ready(&self, object: &str) {
        self.wait(object, "condition=Ready");
    }

    /// Waits until the condition `kind` of a Remit object has `status`, and returns the condition.
    #[track_caller]
    pub fn condition(&self, object: &str, kind: &str, status: &str) -> Value {
        self.wait(object, &format!("condition={kind}={status}"));
        let conditions = self.get(object)["status"]["conditions"].take();
        conditions
            .as_array()
            .into_iter()
            .flatten()
            .find(|c| c["type"] == kind)
            .cloned()
            .unwrap_or_default()
    }

    /// Runs a command in the pod's first ordinary container.
    pub fn exec(&self, pod: &str, command: &[&str]) -> Ran {
        self.kubectl(&[&["exec", "--quiet", pod, "--"], command].concat())
    }

    /// The namespace's audit records, without the signed lines, once `enough` accepts them.
    #[track_caller]
    pub fn audit_records(&self, enough: impl Fn(&[Value]) -> bool) -> Vec<Value> {
        eventually("the audit records arrive", || {
            let export = crate::remit(&["audit", "export", "-n", &self.name]).result()?;
            let lines =
                export.lines().map(|line| serde_json::from_str::<Value>(line).expect("JSON Lines"));
            let records: Vec<_> = lines.filter(|line| line.get("eventId").is_some()).collect();
            if enough(&records) { Ok(records) } else { Err(export) }
        })
    }

    /// A kubeconfig that acts here as `user`, who is given a ClusterRole in this namespace alone.
    pub fn kubeconfig_of(&self, user: &str, role: &str) -> tempfile::NamedTempFile {
        let binding =
            ["create", "rolebinding", &unique(role), "--clusterrole", role, "--user", user];
        self.kubectl(&binding).success();
        let mut config = kubectl(&["config", "view", "--minify", "--flatten", "-o", "json"]).json();
        config["users"][0]["user"]["as"] = json!(user);
        config["contexts"][0]["context"]["namespace"] = json!(self.name);
        let file = tempfile::NamedTempFile::new().expect("a temporary file");
        std::fs::write(&file, config.to_string()).expect("the file can be written");
        file
    }

    fn print_state(&self) {
        let remit_logs = [
            "logs",
            "-n",
            REMIT_NAMESPACE,
            "-l",
            "app.kubernetes.io/name=remit",
            "--prefix",
            "--tail=15",
        ];
        for ran in [
            self.kubectl(&["get", "pods,agents,agentpolicies,events"]),
            self.kubectl(&[
                "logs",
                "-l",
                "remit.dev/agent",
                "--all-containers",
                "--prefix",
                "--ignore-errors",
                "--tail=30",
            ]),
            kubectl(&remit_logs),
        ] {
            eprintln!("{ran}");
        }
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_state();
        }
        let _ = kubectl(&[
            "delete",
            "namespace,agentnamespace",
            &self.name,
            "--wait=false",
            "--ignore-not-found",
        ]);
    }
}

#[track_caller]
fn manifest(kind: &str, name: &str, spec: &str) -> String {
    let spec: Value = serde_yaml::from_str(spec).expect("the spec is YAML");
    json!({"apiVersion": "remit.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}).to_string()
}
