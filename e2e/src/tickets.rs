//! A real MCP server, `programs/tickets.py`, in an ungoverned namespace of its own.

use crate::{Image, Namespace};

/// Its tools are `search(query)`, `get_ticket(id)`, `add_comment(id, text)` and `delete_ticket(id)`.
pub struct Tickets {
    pub namespace: Namespace,
}

impl Tickets {
    pub fn start() -> Self {
        let (namespace, image) = (Namespace::new("tools"), Image::python("tools/tickets").tagged());
        let manifests = format!(
            "
apiVersion: v1
kind: Pod
metadata: {{name: tickets, labels: {{app: tickets}}}}
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: server
      image: {image}
      command: [python, /programs/tickets.py]
      readinessProbe: {{tcpSocket: {{port: 8080}}, periodSeconds: 1}}
    - name: models
      image: {image}
      command: [python, /programs/provider.py, 0.0.0.0, '8081']
---
apiVersion: v1
kind: Service
metadata: {{name: tickets}}
spec: {{selector: {{app: tickets}}, ports: [{{name: mcp, port: 8080}}, {{name: models, port: 8081}}]}}
"
        );
        namespace.apply(&manifests).success();
        namespace.wait_ready("pod/tickets");
        Self { namespace }
    }

    pub fn url(&self) -> String {
        format!("http://tickets.{}.svc:8080/mcp", self.namespace.name)
    }

    /// Of the stand-in for a model provider, `programs/provider.py`, that runs beside it.
    pub fn models_url(&self) -> String {
        format!("http://tickets.{}.svc:8081/v1", self.namespace.name)
    }

    /// The name of every tool that it has been asked to run, in order.
    pub fn calls(&self) -> Vec<String> {
        let log = self.namespace.kubectl(&["logs", "tickets"]).success();
        log.lines().filter_map(|line| line.strip_prefix("called ")).map(str::to_owned).collect()
    }
}
