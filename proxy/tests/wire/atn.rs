//! ATN between two installations, each with its own authority, CA, keys and trust domain, and with a foreign partner.

mod foreign;
mod install;
mod partners;
mod sessions;

use std::time::Duration;

use serde_json::{Value, json};

fn schema() -> Value {
    json!({"url": "https://schemas.test/data-read.json", "digest": format!("sha256:{:064}", 1)})
}

/// `base` with each member of `changes` merged in. A null removes one.
fn patched(mut base: Value, changes: &Value) -> Value {
    let (Some(members), Some(changes)) = (base.as_object_mut(), changes.as_object()) else {
        return changes.clone();
    };
    for (name, change) in changes {
        let old = members.remove(name).unwrap_or_default();
        members.extend((!change.is_null()).then(|| (name.clone(), patched(old, change))));
    }
    base
}

/// A sidecar's settings for asking `agent` for `data-read`.
fn asking(agent: &str, changes: Value) -> Value {
    let negotiate = json!({"agent": agent, "capability": "data-read", "schema": schema(), "purpose": "research"});
    let settings = json!({
        "upstream": {"negotiate": negotiate, "actions": [{"match": ["*"], "resource": "set"}]},
        "mandate": {"delegation": {"allow": ["https://*"]}},
        "bundle": {"provenance": {}},
    });
    patched(settings, &changes)
}

/// A sidecar's settings for offering `data-read` on a port to the agents of `origin`.
fn offering(port: u16, origin: &str, changes: Value) -> Value {
    let capability = json!({
        "id": "data-read", "schema": schema(), "actions": ["read", "list"],
        "resources": ["public/*"], "resource": "set",
    });
    let served = json!({
        "port": port, "protocol": "MCP", "callers": [format!("{origin}/*")], "minClearance": "L2",
        "capabilities": [capability],
    });
    patched(json!({"bundle": {"provenance": {}, "serves": [served]}}), &changes)
}

async fn eventually<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let waiting = async {
        loop {
            if let Some(found) = look().await {
                return found;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(90), waiting).await.map_err(|_| what).unwrap()
}
