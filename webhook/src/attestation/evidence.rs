//! Sigstore bundles and cosign's older layers, brought to one form. None of it is checked yet.

use super::pull_secret::BASE64;
use base64::Engine;
use remit_crds::image::Digest;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// How the media type of every version of the bundle format begins.
pub(super) const BUNDLE: &str = "application/vnd.dev.sigstore.bundle";
const ENVELOPE: &str = "application/vnd.dsse.envelope.v1+json";
const SIMPLE_SIGNING: &str = "application/vnd.dev.cosign.simplesigning.v1+json";
const IN_TOTO: &str = "application/vnd.in-toto+json";
const MAX_SIGNATURES: usize = 8;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Descriptor {
    pub(super) media_type: String,
    pub(super) artifact_type: Option<String>,
    digest: String,
    annotations: Option<BTreeMap<String, String>>,
}

impl Descriptor {
    pub(super) fn digest(&self) -> Option<Digest> {
        self.digest.parse().ok()
    }

    pub(super) fn annotation(&self, name: &str) -> Option<&str> {
        self.annotations.as_ref()?.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }
}

pub(super) struct Evidence {
    pub(super) form: Form,
    pub(super) payload: Vec<u8>,
    pub(super) signatures: Vec<Vec<u8>>,
    /// The same payload and signature as a Sigstore bundle, if a certificate came with them.
    pub(super) certified: Option<Value>,
}

#[derive(Clone, Copy)]
pub(super) enum Form {
    /// An in-toto statement in a DSSE envelope.
    Statement,
    /// The payload of an older `.sig` tag.
    SimpleSigning,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Envelope {
    payload_type: String,
    payload: String,
    signatures: Vec<Signature>,
}

#[derive(Deserialize)]
struct Signature {
    sig: String,
}

impl Evidence {
    pub(super) fn parse(layer: &Descriptor, content: &[u8]) -> Result<Self, String> {
        let json = || serde_json::from_slice::<Value>(content).map_err(|_| malformed("JSON"));
        match layer.media_type.as_str() {
            ENVELOPE => {
                let envelope = json()?;
                let certified = as_bundle(layer, "dsseEnvelope", envelope.clone());
                Ok(Self { certified, ..Self::from_envelope(&envelope)? })
            }
            SIMPLE_SIGNING => {
                let signature =
                    layer.annotation("dev.cosignproject.cosign/signature").unwrap_or_default();
                let hash = hex::decode(Digest::of(content).hex()).unwrap_or_default();
                let message = json!({
                    "messageDigest": {"algorithm": "SHA2_256", "digest": BASE64.encode(hash)},
                    "signature": signature,
                });
                Ok(Self {
                    form: Form::SimpleSigning,
                    payload: content.to_vec(),
                    signatures: vec![decode(signature)?],
                    certified: as_bundle(layer, "messageSignature", message),
                })
            }
            media_type if media_type.starts_with(BUNDLE) => {
                let bundle = json()?;
                let envelope = bundle.get("dsseEnvelope").ok_or("a bundle holds no statement")?;
                let evidence = Self::from_envelope(envelope)?;
                let has_key = bundle.pointer("/verificationMaterial/publicKey").is_some();
                Ok(Self { certified: (!has_key).then_some(bundle), ..evidence })
            }
            _ => Err("a layer is neither a signature nor an attestation".into()),
        }
    }

    fn from_envelope(envelope: &Value) -> Result<Self, String> {
        let envelope = Envelope::deserialize(envelope).map_err(|_| malformed("envelope"))?;
        if envelope.payload_type != IN_TOTO {
            return Err("an envelope holds no in-toto statement".into());
        }
        let signatures = envelope.signatures.iter().take(MAX_SIGNATURES);
        Ok(Self {
            form: Form::Statement,
            payload: decode(&envelope.payload)?,
            signatures: signatures
                .map(|signature| decode(&signature.sig))
                .collect::<Result<_, _>>()?,
            certified: None,
        })
    }

    /// The bytes that a signature covers.
    pub(super) fn message(&self) -> Vec<u8> {
        match self.form {
            Form::Statement => sigstore_verify::types::pae(IN_TOTO, &self.payload),
            Form::SimpleSigning => self.payload.clone(),
        }
    }
}

/// The older tags keep in annotations just what a bundle of version 0.1 holds.
fn as_bundle(layer: &Descriptor, content_field: &str, content: Value) -> Option<Value> {
    let pem = layer.annotation("dev.sigstore.cosign/certificate")?;
    let chain = layer.annotation("dev.sigstore.cosign/chain").unwrap_or_default();
    let certificates: Vec<_> = (CertificateDer::pem_slice_iter(pem.as_bytes()).take(1))
        .chain(CertificateDer::pem_slice_iter(chain.as_bytes()).take(8))
        .filter_map(|der| Some(json!({"rawBytes": BASE64.encode(der.ok()?)})))
        .collect();
    let entry = layer.annotation("dev.sigstore.cosign/bundle").and_then(log_entry);
    Some(json!({
        "mediaType": "application/vnd.dev.sigstore.bundle+json;version=0.1",
        "verificationMaterial": {
            "x509CertificateChain": {"certificates": certificates},
            "tlogEntries": Vec::from_iter(entry),
        },
        content_field: content,
    }))
}

fn log_entry(annotation: &str) -> Option<Value> {
    let promise: Value = serde_json::from_str(annotation).ok()?;
    let entry = promise.get("Payload")?;
    let body: Value = serde_json::from_slice(&decode(entry.get("body")?.as_str()?).ok()?).ok()?;
    Some(json!({
        "logIndex": entry.get("logIndex")?.to_string(),
        "logId": {"keyId": BASE64.encode(hex::decode(entry.get("logID")?.as_str()?).ok()?)},
        "kindVersion": {"kind": body.get("kind")?, "version": body.get("apiVersion")?},
        "integratedTime": entry.get("integratedTime")?.to_string(),
        "inclusionPromise": {"signedEntryTimestamp": promise.get("SignedEntryTimestamp")?},
        "canonicalizedBody": entry.get("body")?,
    }))
}

/// DSSE allows either alphabet.
fn decode(text: &str) -> Result<Vec<u8>, String> {
    BASE64.decode(text.replace('-', "+").replace('_', "/")).map_err(|_| malformed("base64"))
}

fn malformed(part: &str) -> String {
    format!("a signature or attestation has malformed {part}")
}
