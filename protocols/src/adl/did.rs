//! `did:web` identifiers and their documents.

use super::{Key, text};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD as BASE64, URL_SAFE_NO_PAD as BASE64URL},
};
use serde_json::{Value, json};

const PREFIX: &str = "did:web:";

/// The identifier of whoever serves `https://host[:port]`.
pub fn of_origin(origin: &str) -> String {
    format!(
        "{PREFIX}{}",
        origin.trim_start_matches("https://").trim_end_matches('/').replace(':', "%3A")
    )
}

/// `None` for another method than `web`.
pub fn host(did: &str) -> Option<String> {
    Some(did.strip_prefix(PREFIX)?.split(':').next()?.replace("%3A", ":"))
}

/// What is served at `/.well-known/did.json`.
pub fn document(did: &str, keys: &[Key]) -> Value {
    let id = |key: &Key| format!("{did}#{}", BASE64URL.encode(key));
    let method = |key: &Key| {
        let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64URL.encode(key)});
        json!({"id": id(key), "type": "JsonWebKey2020", "controller": did, "publicKeyJwk": jwk})
    };
    json!({
        "@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/suites/jws-2020/v1"],
        "id": did,
        "verificationMethod": keys.iter().map(method).collect::<Vec<_>>(),
        "assertionMethod": keys.iter().map(id).collect::<Vec<_>>(),
    })
}

/// The keys that a document designates for assertions, in its order.
pub fn assertion_keys(document: &Value) -> Vec<Key> {
    let list = |name| document.get(name).and_then(Value::as_array).into_iter().flatten();
    let key = |designated: &Value| {
        let method = match designated.is_object() {
            true => designated,
            false => {
                list("verificationMethod").find(|method| method.get("id") == Some(designated))?
            }
        };
        let bytes = match text(method, "/publicKeyJwk/x") {
            Some(x) => BASE64URL.decode(x),
            None => BASE64.decode(text(method, "/publicKeyBase64")?),
        };
        bytes.ok()?.try_into().ok()
    };
    list("assertionMethod").filter_map(key).collect()
}
