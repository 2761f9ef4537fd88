//! Keys of the three families that ATN names, and their form as JSON Web Keys.

use aws_lc_rs::signature::{
    self as lc, EcdsaKeyPair, Ed25519KeyPair, KeyPair, PqdsaKeyPair, UnparsedPublicKey,
};
use aws_lc_rs::{digest, hmac, rand::SystemRandom};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Error, canonical};

/// A JWS `alg`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    #[default]
    #[serde(rename = "EdDSA", alias = "Ed25519")]
    EdDsa,
    #[serde(rename = "ES256")]
    Es256,
    #[serde(rename = "ML-DSA-44")]
    MlDsa44,
    #[serde(rename = "ML-DSA-65")]
    MlDsa65,
    #[serde(rename = "ML-DSA-87")]
    MlDsa87,
}

impl Algorithm {
    /// With the length of its public keys.
    fn verifier(self) -> (&'static dyn lc::VerificationAlgorithm, usize) {
        match self {
            Self::EdDsa => (&lc::ED25519, 32),
            Self::Es256 => (&lc::ECDSA_P256_SHA256_FIXED, 65),
            Self::MlDsa44 => (&lc::ML_DSA_44, 1312),
            Self::MlDsa65 => (&lc::ML_DSA_65, 1952),
            Self::MlDsa87 => (&lc::ML_DSA_87, 2592),
        }
    }
}

/// A key that verifies under one algorithm only. It is read and written as a JWK.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct PublicKey {
    algorithm: Algorithm,
    bytes: Vec<u8>,
}

impl PublicKey {
    pub(super) fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        let key = UnparsedPublicKey::new(self.algorithm.verifier().0, &self.bytes);
        algorithm == self.algorithm && key.verify(message, signature).is_ok()
    }

    /// Its RFC 7638 thumbprint.
    pub fn id(&self) -> String {
        BASE64.encode(digest::digest(&digest::SHA256, canonical(&self.members()).as_bytes()))
    }

    fn members(&self) -> Value {
        let part = |range: std::ops::Range<usize>| {
            BASE64.encode(self.bytes.get(range).unwrap_or_default())
        };
        match self.algorithm {
            Algorithm::EdDsa => json!({"kty": "OKP", "crv": "Ed25519", "x": part(0..32)}),
            Algorithm::Es256 => {
                json!({"kty": "EC", "crv": "P-256", "x": part(1..33), "y": part(33..65)})
            }
            algorithm => json!({"kty": "AKP", "alg": algorithm, "pub": BASE64.encode(&self.bytes)}),
        }
    }
}

impl From<PublicKey> for Value {
    fn from(key: PublicKey) -> Self {
        let mut jwk = key.members();
        if let Some(jwk) = jwk.as_object_mut() {
            jwk.extend([("kid".into(), key.id().into()), ("alg".into(), json!(key.algorithm))]);
        }
        jwk
    }
}

impl TryFrom<Value> for PublicKey {
    type Error = &'static str;

    fn try_from(jwk: Value) -> Result<Self, &'static str> {
        let text = |name| jwk.get(name).and_then(Value::as_str);
        let part = |name| {
            text(name).and_then(|text| BASE64.decode(text).ok()).ok_or("the key is not base64url")
        };
        if jwk.get("d").or(jwk.get("priv")).is_some() {
            return Err("the key holds its private part");
        }
        let (algorithm, bytes) = match (text("kty"), text("crv").or(text("alg"))) {
            (Some("OKP"), Some("Ed25519")) => (Algorithm::EdDsa, part("x")?),
            (Some("EC"), Some("P-256")) => {
                (Algorithm::Es256, [vec![4], part("x")?, part("y")?].concat())
            }
            (Some("AKP"), Some("ML-DSA-44")) => (Algorithm::MlDsa44, part("pub")?),
            (Some("AKP"), Some("ML-DSA-65")) => (Algorithm::MlDsa65, part("pub")?),
            (Some("AKP"), Some("ML-DSA-87")) => (Algorithm::MlDsa87, part("pub")?),
            _ => return Err("the key is not a JWK for Ed25519, P-256 or ML-DSA"),
        };
        let fits = bytes.len() == algorithm.verifier().1;
        fits.then_some(Self { algorithm, bytes }).ok_or("the key has the wrong length")
    }
}

pub struct SigningKey {
    pair: Pair,
    public: PublicKey,
}

enum Pair {
    Ed25519(Ed25519KeyPair),
    P256(EcdsaKeyPair),
    MlDsa(PqdsaKeyPair),
}

/// What stands around the scalar in a P-256 `ECPrivateKey` that leaves its public point out.
const SEC1: [&[u8]; 2] =
    [b"\x30\x31\x02\x01\x01\x04\x20", b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"];

impl SigningKey {
    /// The key that a secret gives for one holder. It tells nothing of any other holder's or algorithm's.
    pub fn derive(secret: &[u8; 32], algorithm: Algorithm, holder: &str) -> Result<Self, Error> {
        let label = json!([algorithm, holder]).to_string();
        let seed = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), label.as_bytes());
        let seed = seed.as_ref();
        let lattice = |parameters| PqdsaKeyPair::from_seed(parameters, seed).map(Pair::MlDsa);
        let pair = match algorithm {
            Algorithm::EdDsa => Ed25519KeyPair::from_seed_unchecked(seed).map(Pair::Ed25519),
            Algorithm::Es256 => EcdsaKeyPair::from_private_key_der(
                &lc::ECDSA_P256_SHA256_FIXED_SIGNING,
                &SEC1.join(seed),
            )
            .map(Pair::P256),
            Algorithm::MlDsa44 => lattice(&lc::ML_DSA_44_SIGNING),
            Algorithm::MlDsa65 => lattice(&lc::ML_DSA_65_SIGNING),
            Algorithm::MlDsa87 => lattice(&lc::ML_DSA_87_SIGNING),
        };
        let pair = pair.map_err(|_| Error::Signing)?;
        let bytes = match &pair {
            Pair::Ed25519(pair) => pair.public_key().as_ref(),
            Pair::P256(pair) => pair.public_key().as_ref(),
            Pair::MlDsa(pair) => pair.public_key().as_ref(),
        };
        Ok(Self { public: PublicKey { algorithm, bytes: bytes.to_vec() }, pair })
    }

    pub fn public(&self) -> &PublicKey {
        &self.public
    }

    pub(super) fn algorithm(&self) -> Algorithm {
        self.public.algorithm
    }

    pub(super) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let bytes = |signature: lc::Signature| signature.as_ref().to_vec();
        let signed = match &self.pair {
            Pair::Ed25519(pair) => pair.try_sign(message).map(bytes),
            Pair::P256(pair) => pair.sign(&SystemRandom::new(), message).map(bytes),
            Pair::MlDsa(pair) => {
                let mut signature = vec![0; pair.algorithm().signature_len()];
                pair.sign(message, &mut signature).map(|_| signature)
            }
        };
        signed.map_err(|_| Error::Signing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_has_the_thumbprint_of_rfc_8037() {
        let x = "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo";
        let key = PublicKey::try_from(json!({"kty": "OKP", "crv": "Ed25519", "x": x})).unwrap();
        assert_eq!(key.id(), "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k");
        for jwk in [
            json!({"kty": "OKP", "crv": "Ed25519", "x": x, "d": x}),
            json!({"kty": "OKP", "crv": "X25519", "x": x}),
            json!({"kty": "EC", "crv": "P-256", "x": x}),
            json!({"kty": "AKP", "alg": "ML-DSA-65", "pub": x}),
            json!({"kty": "oct", "k": x}),
        ] {
            assert!(PublicKey::try_from(jwk.clone()).is_err(), "{jwk}");
        }
    }
}
