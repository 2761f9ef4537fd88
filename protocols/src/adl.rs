//! The Agent Definition Language's evidence: passports, enforcement records and `did:web`.
//!
//! Documents stay JSON values, because a signature covers members that we may not know.

pub mod did;
pub mod passport;
pub mod record;

use aws_lc_rs::{
    digest::{SHA256, digest},
    signature::{ED25519, UnparsedPublicKey},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL};
use serde_json::{Value, json};

/// An Ed25519 public key.
pub type Key = [u8; 32];

/// Makes an Ed25519 signature.
pub type Sign<'a> = &'a dyn Fn(&[u8]) -> [u8; 64];

fn canonical(document: &Value) -> Vec<u8> {
    // Only a number that JSON cannot hold has no canonical form, and a `Value` has none.
    serde_json_canonicalizer::to_vec(document).unwrap_or_default()
}

/// The SHA-256 of a document's canonical form (RFC 8785), in base64url.
pub fn digest_of(document: &Value) -> String {
    BASE64URL.encode(digest(&SHA256, &canonical(document)))
}

/// Signs `document`, and puts the signature in the object at `holder`.
fn attach_signature(mut document: Value, holder: &str, sign: Sign<'_>) -> Value {
    let value = BASE64URL.encode(sign(&canonical(&document)));
    if let Some(Value::Object(holder)) = document.pointer_mut(holder) {
        holder.insert(
            "signature".into(),
            json!({"algorithm": "Ed25519", "value": value, "signed_content": "canonical"}),
        );
    }
    document
}

fn check_signature(document: &Value, holder: &str, key: &Key) -> Result<(), String> {
    let mut rest = document.clone();
    let signature =
        rest.pointer_mut(holder).and_then(|holder| holder.as_object_mut()?.remove("signature"));
    let signature = signature.ok_or("it is not signed")?;
    if text(&signature, "/algorithm") != Some("Ed25519")
        || text(&signature, "/signed_content") != Some("canonical")
    {
        return Err("only Ed25519 signatures over the canonical form can be checked".into());
    }
    let value = text(&signature, "/value")
        .and_then(|value| BASE64URL.decode(value.trim_end_matches('=')).ok());
    let verified =
        UnparsedPublicKey::new(&ED25519, key).verify(&canonical(&rest), &value.unwrap_or_default());
    verified
        .map_err(|_| "its signature is invalid: it was altered, or signed by another key".into())
}

fn text<'a>(document: &'a Value, pointer: &str) -> Option<&'a str> {
    document.pointer(pointer)?.as_str()
}
