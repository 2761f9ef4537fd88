//! Statements and bundles, made by hand so that a test can get any one part wrong.

use super::registry::BUNDLE;
use base64::{Engine, engine::general_purpose::STANDARD};
use rcgen::{KeyPair, SigningKey};
use remit_crds::image::Digest;
use serde_json::{Value, json};

const IN_TOTO: &str = "application/vnd.in-toto+json";

pub(super) fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub(super) fn provenance(subject: &Digest) -> Value {
    json!({
        "_type": "https://in-toto.io/Statement/v1",
        "subject": [{"name": "app", "digest": {"sha256": subject.hex()}}],
        "predicateType": "https://slsa.dev/provenance/v1",
        "predicate": {
            "buildDefinition": {"externalParameters": {
                "workflow": {"repository": "https://git.example/acme/app", "ref": "refs/heads/main"},
            }},
            "runDetails": {
                "builder": {"id": "https://ci.example/builder"},
                "metadata": {"finishedOn": "2026-01-01T00:00:00Z"},
            },
        },
    })
}

pub(super) fn changed(mut value: Value, pointer: &str, to: impl Into<Value>) -> Value {
    *value.pointer_mut(pointer).unwrap() = to.into();
    value
}

pub(super) fn envelope(key: &KeyPair, statement: &Value) -> Value {
    let payload = statement.to_string();
    let signature = key.sign(&sigstore_verify::types::pae(IN_TOTO, payload.as_bytes())).unwrap();
    json!({"payloadType": IN_TOTO, "payload": base64(payload), "signatures": [{"sig": base64(signature)}]})
}

pub(super) fn bundle(key: &KeyPair, statement: &Value) -> Value {
    let material = json!({"publicKey": {}});
    json!({"mediaType": BUNDLE, "verificationMaterial": material, "dsseEnvelope": envelope(key, statement)})
}

/// Accepts what `provenance` says when `key` signs it, and little else.
pub(super) fn policy(key: &KeyPair) -> Value {
    json!({
        "signers": [{"publicKey": key.public_key_pem()}],
        "builders": ["https://ci.example/*"],
        "sources": [{"repository": "https://git.example/acme/*", "refs": ["refs/heads/main"]}],
    })
}
