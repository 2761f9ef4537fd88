//! A signer's `publicKey`, parsed.

use crate::image::Digest;
use std::{fmt, str::FromStr};
use x509_parser::{
    oid_registry::{
        OID_EC_P256, OID_KEY_TYPE_EC_PUBLIC_KEY, OID_NIST_EC_P384, OID_NIST_EC_P521,
        OID_SIG_ED25519,
    },
    pem::parse_x509_pem,
    prelude::{FromDer, SubjectPublicKeyInfo},
    public_key::PublicKey as Parsed,
};

/// A public key of a kind that cosign signs with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    pub kind: KeyKind,
    /// Of the whole SubjectPublicKeyInfo in DER.
    fingerprint: Digest,
    /// The key itself: a curve point, or a PKCS #1 RSAPublicKey.
    pub raw: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    P256,
    P384,
    P521,
    Ed25519,
    Rsa,
}

impl FromStr for PublicKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains("PRIVATE KEY") {
            return Err("is a private key; use the public one, such as cosign.pub".into());
        }
        let malformed = "is not a PEM public key, which begins -----BEGIN PUBLIC KEY-----";
        let (rest, pem) = parse_x509_pem(text.trim().as_bytes()).map_err(|_| malformed)?;
        if parse_x509_pem(rest).is_ok() {
            return Err("holds more than one key; give each a signer of its own".into());
        }
        let (_, info) = SubjectPublicKeyInfo::from_der(&pem.contents).map_err(|_| malformed)?;
        let kind = kind_of(&info)
            .ok_or("must be ECDSA (P-256, P-384 or P-521), Ed25519, or RSA of 2048 to 8192 bits")?;
        Ok(Self {
            kind,
            raw: info.subject_public_key.data.to_vec(),
            fingerprint: Digest::of(info.raw),
        })
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {}", self.fingerprint)
    }
}

fn kind_of(info: &SubjectPublicKeyInfo<'_>) -> Option<KeyKind> {
    if info.algorithm.algorithm == OID_SIG_ED25519 {
        return Some(KeyKind::Ed25519);
    }
    if info.algorithm.algorithm == OID_KEY_TYPE_EC_PUBLIC_KEY {
        let curve = info.algorithm.parameters.as_ref()?.as_oid().ok()?;
        let curves = [
            (OID_EC_P256, KeyKind::P256),
            (OID_NIST_EC_P384, KeyKind::P384),
            (OID_NIST_EC_P521, KeyKind::P521),
        ];
        return curves.into_iter().find_map(|(oid, kind)| (oid == curve).then_some(kind));
    }
    match info.parsed().ok()? {
        Parsed::RSA(key) if (2048..=8192).contains(&key.key_size()) => Some(KeyKind::Rsa),
        _ => None,
    }
}
