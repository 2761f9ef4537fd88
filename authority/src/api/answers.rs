//! Answers other than plain JSON, as types that the OpenAPI document can be read from.

use std::marker::PhantomData;

use axum::Json;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, NoContent, Response};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::atn::Signed;
use super::openapi::{JSON, Operation, Output};

const LINES: &str = "application/jsonl";

pub(super) struct Created<T>(pub(super) T);

impl<T: Serialize> IntoResponse for Created<T> {
    fn into_response(self) -> Response {
        (StatusCode::CREATED, Json(self.0)).into_response()
    }
}

impl<T: JsonSchema> Output for Created<T> {
    fn describe(operation: &mut Operation) {
        let schema = operation.schema::<T>();
        operation.answers(StatusCode::CREATED, json!({JSON: {"schema": schema}}));
    }
}

impl Output for NoContent {
    fn describe(operation: &mut Operation) {
        operation.answers(StatusCode::NO_CONTENT, json!({}));
    }
}

/// An export, as JSON Lines.
pub(super) struct Lines(pub(super) Body);

impl IntoResponse for Lines {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, LINES)], self.0).into_response()
    }
}

impl Output for Lines {
    fn describe(operation: &mut Operation) {
        operation.answers(StatusCode::OK, json!({LINES: {"schema": {"type": "string"}}}));
    }
}

/// Server-sent events, each with a `T` as its data.
pub(super) struct Events<T>(Response, PhantomData<T>);

impl<T> Events<T> {
    pub(super) fn new(stream: impl IntoResponse) -> Self {
        Self(stream.into_response(), PhantomData)
    }
}

impl<T> IntoResponse for Events<T> {
    fn into_response(self) -> Response {
        self.0
    }
}

impl<T: JsonSchema> Output for Events<T> {
    fn describe(operation: &mut Operation) {
        // OpenAPI 3.1 cannot describe a stream's items. 3.2 calls this `itemSchema`.
        let data = operation.schema::<T>();
        let content = json!({"schema": {"type": "string"}, "x-itemSchema": data});
        operation.answers(StatusCode::OK, json!({"text/event-stream": content}));
    }
}

/// Documents that are built or signed as JSON. Each names the fields that it always has, and may have more.
macro_rules! documents {
    ($(#[doc = $description:literal] $name:ident { $($field:literal: $type:ty,)* })*) => {$(
        #[doc = $description]
        #[derive(Serialize)]
        #[serde(transparent)]
        pub(super) struct $name(pub(super) Value);

        impl JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(schemas: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({
                    "description": $description.trim(),
                    "type": "object",
                    "properties": {$($field: schemas.subschema_for::<$type>()),*},
                    "required": [$($field),*],
                })
            }
        }
    )*};
}

type Object = Map<String, Value>;

documents! {
    /// A W3C DID document.
    DidDocument {
        "id": String, "verificationMethod": Vec<Object>, "assertionMethod": Vec<String>,
    }
    /// A signed passport, as ADL's core specification defines it.
    Passport {
        "adl_spec": String, "id": String, "name": String, "cryptographic_identity": Object,
    }
    /// A signed enforcement record, as the ADL Runtime Protocol defines it.
    EnforcementRecord {
        "adl_enforcement_record": String, "session": String, "events": Vec<Object>, "signature": Object,
    }
    /// One of Remit's Kubernetes objects. Its CRD describes its `spec`.
    Manifest {
        "apiVersion": String, "kind": String, "metadata": Object, "spec": Option<Object>,
    }
    /// An ATTP passport. `signature` covers all its other fields, and `keyId` names a key in `/.well-known/attp-trust`.
    AttpPassport {
        "agentId": String, "publicKey": String, "publicKeyHash": String, "principalId": String,
        "scope": Vec<String>, "trustLevel": u8, "issuedAt": String, "expiresAt": String,
        "issuer": String, "keyId": String, "protocolVersion": String, "signature": String,
    }
    /// A JSON Web Key for Ed25519, P-256 or ML-DSA.
    AtnKey {
        "kty": String, "alg": String, "kid": String,
    }
    /// An Agent's entry in the ATN index, and each of its artifacts as a JWS.
    AtnAgent {
        "id": String, "handshake_endpoint": String, "key": AtnKey,
        "manifest": Signed, "manifest_url": String, "manifest_digest": String,
        "delegation": Signed, "delegation_url": String, "delegation_digest": String,
        "provenance": Signed, "provenance_url": String, "provenance_digest": String,
    }
}
