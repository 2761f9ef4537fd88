//! A real Prometheus, with the configuration in `config/monitoring`.

use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::{env, fs};

use remit_e2e::{repo_path, run, tools_path};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::gitops::{items, objects, read};
use crate::mcp_peers::Running;

pub(super) struct Prometheus {
    url: String,
    _server: Running,
    _state: TempDir,
}

impl Prometheus {
    /// Scrapes Remit's servers and the sidecars of one namespace, every second, from outside any pod.
    pub(super) fn scraping(namespace: &str) -> Self {
        let mut config = objects(&read("config/monitoring/prometheus.yaml")).remove(0);
        config["global"] = json!({"scrape_interval": "1s", "evaluation_interval": "1s"});
        let rules = repo_path("config/monitoring").join(config["rule_files"][0].as_str().unwrap());
        config["rule_files"] = json!([rules.canonicalize().unwrap()]);
        for job in config["scrape_configs"].as_array_mut().unwrap() {
            let discovery = &mut job["kubernetes_sd_configs"][0];
            discovery["kubeconfig_file"] = json!(env::var("KUBECONFIG").unwrap());
            if discovery["role"] == "pod" {
                discovery["namespaces"] = json!({"names": [namespace]});
            }
        }
        let state = TempDir::new().unwrap();
        fs::write(state.path().join("prometheus.yml"), config.to_string()).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let server = Command::new(tools_path("platform/bin/prometheus"))
            .args([&format!("--web.listen-address={address}"), "--log.level=warn"])
            .current_dir(&state)
            .stdin(Stdio::null())
            .spawn();
        Self {
            url: format!("http://{address}/api/v1/query"),
            _server: Running(server.unwrap()),
            _state: state,
        }
    }

    /// False while the server is starting. Panics if the query is wrong.
    pub(super) fn has_data(&self, query: &str) -> bool {
        let ran = run(Command::new("curl").args([
            "-sS",
            &self.url,
            "--data-urlencode",
            &format!("query={query}"),
        ]));
        let Ok(answer) = serde_json::from_str::<Value>(&ran.stdout) else { return false };
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        items(&answer["data"]["result"]).any(|series| series["value"][1] != "NaN")
    }
}
