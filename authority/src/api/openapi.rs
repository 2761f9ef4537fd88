//! The OpenAPI document of every route that is not for Remit's own parts. Bodies come from their Rust types.

use remit_core::registry::{AgentRecord, NewAgent, NewKey, Revocation};
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

const JSON: &str = "application/json";
const LINES: &str = "application/jsonl";

enum Caller {
    Anyone,
    Token,
    CurrentKey,
}

pub(super) fn document() -> Value {
    use Caller::*;
    let mut schemas = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into())
        .into_generator();
    let [record, new_agent, new_key, revocation] = [
        schemas.subschema_for::<AgentRecord>(),
        schemas.subschema_for::<NewAgent>(),
        schemas.subschema_for::<NewKey>(),
        schemas.subschema_for::<Revocation>(),
    ]
    .map(Value::from);
    let (any, text) = (json!({}), json!({"type": "string"}));
    let comment = json!({"type": "object", "properties": {"comment": text}});
    #[rustfmt::skip]
    let operations = [
        ("post /v1/agents", "Register an agent", Token, Some(&new_agent), 201, Some((JSON, &record))),
        ("get /v1/agents/{agentId}", "An agent's record", Anyone, None, 200, Some((JSON, &record))),
        ("put /v1/agents/{agentId}/key", "Rotate an agent's key", CurrentKey, Some(&new_key), 200, Some((JSON, &record))),
        ("delete /v1/agents/{agentId}", "Revoke an agent", Token, None, 204, None),
        ("get /v1/revocations/stream", "Rotations and revocations, from Last-Event-ID on", Anyone, None, 200, Some(("text/event-stream", &revocation))),
        ("post /v1/hitl/{id}/approve", "Approve a held call", Token, Some(&comment), 200, Some((JSON, &any))),
        ("post /v1/hitl/{id}/deny", "Deny a held call", Token, Some(&comment), 200, Some((JSON, &any))),
        ("get /v1/audit", "Audit chains, each closed by a seal", Token, None, 200, Some((LINES, &text))),
        ("get /v1/audit/key", "The key that seals exports, in PEM", Anyone, None, 200, Some(("text/plain", &text))),
        ("get /v1/audit/search", "Audit records that match", Token, None, 200, Some((JSON, &any))),
        ("get /v1/usage", "What each account has spent in 24 hours", Token, None, 200, Some((JSON, &any))),
        ("get /v1/evidence", "The evidence log, with proofs", Token, None, 200, Some((LINES, &text))),
        ("get /v1/evidence/passport", "An Agent's ADL passport", Token, None, 200, Some((JSON, &any))),
        ("get /v1/evidence/record", "A session's ADL enforcement record", Token, None, 200, Some((JSON, &any))),
        ("get /v1/history", "Who changed what governs an Agent", Token, None, 200, Some((JSON, &any))),
        ("get /v1/history/manifests", "The objects behind an old revision", Token, None, 200, Some((JSON, &any))),
        ("get /v1/log/checkpoint", "The log's signed head, and its consistency with an earlier one", Anyone, None, 200, Some((JSON, &any))),
        ("get /.well-known/did.json", "The authority's DID document", Anyone, None, 200, Some((JSON, &any))),
        ("get /.well-known/openid-configuration", "OIDC discovery", Anyone, None, 200, Some((JSON, &any))),
        ("get /.well-known/jwks.json", "The keys of OIDC tokens", Anyone, None, 200, Some((JSON, &any))),
        ("get /openapi.json", "This document", Anyone, None, 200, Some((JSON, &any))),
    ];
    let mut paths = Map::new();
    for (route, summary, caller, body, status, answer) in operations {
        let (method, path) = route.split_once(' ').unwrap_or_default();
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let content = |kind: &str, schema: &Value| json!({kind: {"schema": schema}});
        let success = json!({"description": summary, "content": answer.map_or(json!({}), |(kind, schema)| content(kind, schema))});
        let mut operation = json!({
            "summary": summary,
            "parameters": names.map(|name| json!({"name": name, "in": "path", "required": true, "schema": text})).collect::<Vec<_>>(),
            "security": match caller { Anyone => json!([]), Token => json!([{"token": []}]), CurrentKey => json!([{"aipToken": []}]) },
            "responses": {status.to_string(): success, "default": {"description": "Why it was refused", "content": content("text/plain", &text)}},
        });
        if let (Some(schema), Some(fields)) = (body, operation.as_object_mut()) {
            fields.insert("requestBody".into(), json!({"content": content(JSON, schema)}));
        }
        paths
            .entry(path)
            .or_insert(json!({}))
            .as_object_mut()
            .map(|methods| methods.insert(method.into(), operation));
    }
    let security = json!({
        "token": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"},
        "aipToken": {"type": "apiKey", "in": "header", "name": "AIP-Token"},
    });
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Remit authority", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {"schemas": schemas.take_definitions(true), "securitySchemes": security},
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::{fs, path::Path};

    /// A router cannot be listed, so its source is read.
    #[test]
    fn it_has_every_public_route_and_no_other() {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
        let files = fs::read_dir(source.join("api"))
            .unwrap()
            .map(|file| file.unwrap().path())
            .chain([source.join("api.rs")]);
        let code: String = files
            .filter(|file| !file.ends_with("openapi.rs"))
            .filter_map(|file| fs::read_to_string(file).ok())
            .collect();
        let is_internal = |path: &&str| {
            ["/v1/sync", "/v1/log"].contains(path)
                || ["/v1/sidecars/", "/v1/holds", "{uuid}"].iter().any(|part| path.contains(part))
        };
        let routed: BTreeSet<_> = code
            .split(".route(")
            .skip(1)
            .filter_map(|rest| rest.split('"').nth(1))
            .filter(|path| !is_internal(path))
            .collect();
        let document = super::document();
        assert_eq!(
            document["paths"]
                .as_object()
                .unwrap()
                .keys()
                .map(String::as_str)
                .collect::<BTreeSet<_>>(),
            routed
        );
        assert!(
            document["components"]["schemas"]["AgentRecord"]["properties"]["keyHistory"]
                .is_object()
        );
    }
}
