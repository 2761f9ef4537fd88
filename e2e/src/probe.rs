//! The smallest running agent, for tests of what happens around one.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use serde_json::{Value, json};

use crate::{BUSYBOX, Metrics, NODE_IP, Namespace, REGISTRY, eventually};

/// The busybox pod `probe` of the Agent `probe`, which may `GET /ping` from an upstream in the test's own process.
pub struct Probe {
    pub namespace: Namespace,
    port: u16,
    requests: Arc<AtomicUsize>,
    stopped: Arc<AtomicBool>,
}

impl Probe {
    pub fn start(prefix: &str) -> Self {
        let probe = Self::define(prefix, json!({}));
        probe.namespace.apply(&Self::pod("probe").to_string()).success();
        probe.namespace.wait_ready("pod/probe");
        probe
    }

    /// The AgentNamespace, with `settings` added to its spec, and the Agent, but no pod.
    pub fn define(prefix: &str, mut settings: Value) -> Self {
        let listener = TcpListener::bind((NODE_IP, 0)).unwrap();
        let port = listener.local_addr().unwrap().port();
        let probe = Self {
            namespace: Namespace::new(prefix),
            port,
            requests: Arc::default(),
            stopped: Arc::default(),
        };
        let (requests, stopped) = (Arc::clone(&probe.requests), Arc::clone(&probe.stopped));
        thread::spawn(move || {
            for mut stream in
                listener.incoming().flatten().take_while(|_| !stopped.load(Ordering::SeqCst))
            {
                // A sidecar that is killed may leave a connection with no request on it.
                let head_ends = BufReader::new(&stream)
                    .lines()
                    .map_while(Result::ok)
                    .any(|line| line.is_empty());
                requests.fetch_add(head_ends.into(), Ordering::SeqCst);
                stream
                    .write_all(
                        b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\nConnection: close\r\n\r\npong",
                    )
                    .ok();
            }
        });
        settings["principal"] = json!("ops@acme.example");
        settings["attestation"] = json!({"require": "None"});
        settings["upstreams"] = json!([{"name": "pong", "protocol": "HTTP", "url": format!("http://{NODE_IP}:{port}")}]);
        probe.namespace.govern(&settings.to_string());
        probe.namespace.agent("probe", &Self::agent_spec().to_string());
        probe
    }

    pub fn agent_spec() -> Value {
        json!({
            "workload": {"images": [format!("{REGISTRY}/busybox")]},
            "mandate": {"allow": [{"upstream": "pong", "actions": ["GET /ping"]}]},
        })
    }

    /// It names its node, so it starts even while that is cordoned.
    pub fn pod(name: &str) -> Value {
        let command = ["sh", "-c", "trap exit TERM; sleep inf & wait"];
        json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": name, "labels": {"remit.dev/agent": "probe"}},
            "spec": {"nodeName": "node", "serviceAccountName": "probe", "containers": [{"name": "agent", "image": BUSYBOX, "command": command}]},
        })
    }

    pub fn url(&self) -> String {
        format!("http://{NODE_IP}:{}/ping", self.port)
    }

    /// How many calls have reached the upstream.
    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::SeqCst)
    }

    /// Whether a call gets through. Panics if the agent's view and the upstream's differ.
    pub fn gets_through(&self) -> bool {
        let before = self.requests();
        let ran = self.namespace.exec("probe", &["wget", "-qO-", &self.url()]);
        assert!(ran.succeeded() || ran.stderr.contains("server returned error"), "{ran}");
        assert_eq!(self.requests() - before, usize::from(ran.succeeded()), "{ran}");
        ran.succeeded()
    }

    #[track_caller]
    pub fn wait_until_calls_pass(&self, pass: bool) {
        eventually("calls are judged otherwise", || {
            (self.gets_through() == pass).then_some(()).ok_or("they are not")
        });
    }

    pub fn metric(&self, name: &str) -> f64 {
        Metrics::of_sidecar(&self.namespace.name, "probe").sum(name, &[])
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        TcpStream::connect((NODE_IP, self.port)).ok();
    }
}
