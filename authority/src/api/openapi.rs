//! The OpenAPI document. Each operation is read off its handler's arguments and result.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::callers::{Auditor, SignedIn};
use crate::refusal::Refusal;

pub(super) const JSON: &str = "application/json";
const TEXT: &str = "text/plain";

pub(super) struct Route {
    pub(super) method: &'static str,
    pub(super) path: &'static str,
    pub(super) summary: &'static str,
    pub(super) parts: Vec<fn(&mut Operation)>,
}

/// One operation, as its parts describe it.
pub(super) struct Operation<'a> {
    schemas: &'a mut SchemaGenerator,
    summary: &'static str,
    parameters: Vec<Value>,
    body: Option<Value>,
    responses: Map<String, Value>,
    security: Vec<Value>,
}

/// An argument of a handler. Most say nothing about the request.
pub(super) trait Input {
    fn describe(_: &mut Operation) {}
}

/// A handler's result.
pub(super) trait Output {
    fn describe(operation: &mut Operation);
}

pub(super) trait Signature<Arguments> {
    fn describe(operation: &mut Operation);
}

macro_rules! signatures {
    ($(($($argument:ident)+))*) => {$(
        impl<F, R, $($argument: Input),+> Signature<($($argument,)+)> for F
        where
            F: Fn($($argument),+) -> R,
            R: Future<Output: Output>,
        {
            fn describe(operation: &mut Operation) {
                $(<$argument as Input>::describe(operation);)+
                <R::Output as Output>::describe(operation);
            }
        }
    )*};
}

signatures!((A) (A B) (A B C) (A B C D) (A B C D E) (A B C D E G));

impl Operation<'_> {
    pub(super) fn schema<T: JsonSchema>(&mut self) -> Value {
        self.schemas.subschema_for::<T>().into()
    }

    pub(super) fn body<T: JsonSchema>(&mut self, required: bool) {
        let schema = self.schema::<T>();
        self.body = Some(json!({"required": required, "content": {JSON: {"schema": schema}}}));
    }

    pub(super) fn header(&mut self, name: &str, description: &str) {
        self.parameters.push(
            json!({"name": name, "in": "header", "description": description, "schema": {"type": "string"}}),
        );
    }

    /// Names one of the document's `securitySchemes`.
    pub(super) fn needs(&mut self, scheme: &str) {
        self.security.push(json!({scheme: []}));
        self.refuses("401", "The token is missing or invalid");
    }

    pub(super) fn answers(&mut self, status: StatusCode, content: Value) {
        let response = json!({"description": self.summary, "content": content});
        self.responses.insert(status.as_str().into(), response);
    }

    /// Adds a header to an answer that is already described.
    pub(super) fn answers_with_header(
        &mut self,
        status: StatusCode,
        name: &str,
        description: &str,
    ) {
        if let Some(Value::Object(response)) = self.responses.get_mut(status.as_str()) {
            let header = json!({"description": description, "schema": {"type": "string"}});
            response.insert("headers".into(), json!({name: header}));
        }
    }

    pub(super) fn refuses(&mut self, status: &str, description: &str) {
        self.responses
            .insert(status.into(), json!({"description": description, "content": text()}));
    }
}

fn text() -> Value {
    json!({TEXT: {"schema": {"type": "string"}}})
}

impl<S> Input for State<S> {}
impl<T> Input for Path<T> {}
impl Input for Bytes {}
impl Input for HeaderMap {}

impl<T: JsonSchema> Input for Json<T> {
    fn describe(operation: &mut Operation) {
        operation.body::<T>(true);
    }
}

impl<T: JsonSchema> Input for Query<T> {
    fn describe(operation: &mut Operation) {
        let query = T::json_schema(operation.schemas);
        let required = query.get("required").and_then(Value::as_array);
        for (name, schema) in
            query.get("properties").and_then(Value::as_object).into_iter().flatten()
        {
            let required = required.is_some_and(|all| all.iter().any(|one| one == name));
            let parameter =
                json!({"name": name, "in": "query", "required": required, "schema": schema});
            operation.parameters.push(parameter);
        }
    }
}

impl Input for SignedIn {
    fn describe(operation: &mut Operation) {
        operation.needs("token");
        operation.refuses("403", "The token's holder may not do this");
    }
}

impl Input for Auditor {
    fn describe(operation: &mut Operation) {
        <SignedIn as Input>::describe(operation);
    }
}

/// A route that is open to anyone, and tells more to some.
impl Input for Result<SignedIn, Refusal> {
    fn describe(operation: &mut Operation) {
        operation.security.extend([json!({}), json!({"token": []})]);
    }
}

impl<T: Output> Output for Result<T, Refusal> {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
    }
}

impl<T: JsonSchema> Output for Json<T> {
    fn describe(operation: &mut Operation) {
        let schema = operation.schema::<T>();
        operation.answers(StatusCode::OK, json!({JSON: {"schema": schema}}));
    }
}

impl Output for String {
    fn describe(operation: &mut Operation) {
        operation.answers(StatusCode::OK, text());
    }
}

pub(super) fn document(routes: &[Route]) -> Value {
    let mut schemas = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into())
        .into_generator();
    let mut paths = std::collections::BTreeMap::<_, Map<_, _>>::new();
    for route in routes {
        let operation = route.operation(&mut schemas);
        paths.entry(route.path).or_default().insert(route.method.into(), operation);
    }
    let security = json!({
        "token": {
            "type": "http", "scheme": "bearer", "bearerFormat": "JWT",
            "description": "From the cluster, for the audience remit.dev/authority, or from a login. \
                Through the API server's service proxy, send it in the header Remit-Token instead.",
        },
        "aipToken": {
            "type": "apiKey", "in": "header", "name": "AIP-Token",
            "description": "Signed with the agent's current key, for the tool aip.rotateKey and the body as arguments, with one more field: \"purpose\": \"key-rotation\".",
        },
    });
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Remit authority", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {"schemas": schemas.take_definitions(true), "securitySchemes": security},
    })
}

impl Route {
    fn operation(&self, schemas: &mut SchemaGenerator) -> Value {
        let names =
            self.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let in_path = |name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}});
        let mut operation = Operation {
            schemas,
            summary: self.summary,
            parameters: names.map(in_path).collect(),
            body: None,
            responses: Map::new(),
            security: Vec::new(),
        };
        self.parts.iter().for_each(|part| part(&mut operation));
        operation.refuses("default", "Why it was refused");
        let Operation { summary, parameters, body, responses, security, .. } = operation;
        let fields = [
            ("operationId", self.id().into()),
            ("summary", summary.into()),
            ("parameters", parameters.into()),
            ("responses", responses.into()),
            ("security", security.into()),
        ];
        fields.into_iter().chain(body.map(|body: Value| ("requestBody", body))).collect()
    }

    /// Such as `put_agents_agentId_key`, which lasts as long as the route does.
    fn id(&self) -> String {
        let words = self.path.split(|letter: char| !letter.is_ascii_alphanumeric());
        let words = words.filter(|word| !["", "v1"].contains(word));
        [self.method].into_iter().chain(words).collect::<Vec<_>>().join("_")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn an_operation_says_what_its_handler_takes_and_gives() {
        let document = crate::api::declared().document();
        let schema = |name| json!({"$ref": format!("#/components/schemas/{name}")});
        for (path, pointer, expected) in [
            (
                "/v1/agents",
                "/post/requestBody/content/application~1json/schema",
                schema("NewAgent"),
            ),
            (
                "/v1/agents",
                "/post/responses/201/content/application~1json/schema",
                schema("AgentRecord"),
            ),
            ("/v1/agents", "/post/security", json!([{"token": []}])),
            ("/v1/agents/{agentId}", "/get/security", json!([{}, {"token": []}])),
            ("/v1/agents/{agentId}", "/delete/responses/204/content", json!({})),
            ("/v1/agents/{agentId}/key", "/put/operationId", json!("put_agents_agentId_key")),
            ("/v1/agents/{agentId}/key", "/put/security", json!([{"aipToken": []}])),
            ("/v1/hitl/{id}/deny", "/post/requestBody/required", json!(false)),
            ("/v1/revocations/stream", "/get/parameters/0/name", json!("Last-Event-ID")),
            ("/v1/history", "/get/parameters/0/required", json!(true)),
            ("/v1/log/checkpoint", "/get/parameters/0/required", json!(false)),
        ] {
            assert_eq!(
                document["paths"][path].pointer(pointer),
                Some(&expected),
                "{path} {pointer}"
            );
        }
        assert_eq!(document["paths"].get("/v1/sync"), None);
        // Two types of one name are numbered in the order met, which would rename a type in generated clients.
        let mut names = document["components"]["schemas"].as_object().unwrap().keys();
        assert_eq!(names.find(|name| name.ends_with('2')), None);
    }

    #[test]
    fn every_json_body_has_named_fields() {
        let document = crate::api::declared().document();
        let mut checked = 0;
        for (path, methods) in document["paths"].as_object().unwrap() {
            for operation in methods.as_object().unwrap().values() {
                let answers = operation["responses"].as_object().unwrap().values();
                let bodies = answers.chain(operation.get("requestBody"));
                for body in bodies.filter_map(|body| body["content"].get(super::JSON)) {
                    let schema = body["schema"].get("items").unwrap_or(&body["schema"]);
                    let name =
                        schema["$ref"].as_str().unwrap_or_else(|| panic!("{path}: {schema}"));
                    let schema = document.pointer(name.trim_start_matches('#')).unwrap();
                    assert!(schema["properties"].is_object(), "{path}: {schema}");
                    checked += 1;
                }
            }
        }
        assert!(checked > 30, "{checked}");
    }
}
