//! Signatures by a long-lived key. The key is the whole of the trust, so no log is consulted.

use super::evidence::Evidence;
use aws_lc_rs::signature::{self as scheme, UnparsedPublicKey, VerificationAlgorithm};
use ed25519_dalek::{Digest, Sha512, Signature, SignatureError, VerifyingKey};
use remit_crds::attestation::{KeyKind, PublicKey};

/// The signer's name if `key` signed `evidence`.
pub(super) fn verify(key: &PublicKey, evidence: &Evidence) -> Option<String> {
    let message = evidence.message();
    let is_valid = |signature: &Vec<u8>| {
        let mut schemes = schemes(key.kind).into_iter();
        schemes.any(|scheme| {
            UnparsedPublicKey::new(scheme, &key.raw).verify(&message, signature).is_ok()
        }) || (key.kind == KeyKind::Ed25519
            && verify_prehashed(&key.raw, &message, signature).is_ok())
    };
    evidence.signatures.iter().any(is_valid).then(|| key.to_string())
}

/// Ed25519ph, which cosign 3 signs with where cosign 2 used plain Ed25519.
fn verify_prehashed(key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), SignatureError> {
    let (hash, signature) = (Sha512::new_with_prefix(message), Signature::from_slice(signature)?);
    VerifyingKey::try_from(key)?.verify_prehashed_strict(hash, None, &signature)
}

/// An envelope does not name its hash or padding. They vary with cosign's version and the KMS.
fn schemes(kind: KeyKind) -> Vec<&'static dyn VerificationAlgorithm> {
    match kind {
        KeyKind::P256 => vec![&scheme::ECDSA_P256_SHA256_ASN1],
        KeyKind::P384 => vec![&scheme::ECDSA_P384_SHA384_ASN1, &scheme::ECDSA_P384_SHA256_ASN1],
        KeyKind::P521 => vec![&scheme::ECDSA_P521_SHA512_ASN1, &scheme::ECDSA_P521_SHA256_ASN1],
        KeyKind::Ed25519 => vec![&scheme::ED25519],
        KeyKind::Rsa => vec![
            &scheme::RSA_PKCS1_2048_8192_SHA256,
            &scheme::RSA_PKCS1_2048_8192_SHA384,
            &scheme::RSA_PKCS1_2048_8192_SHA512,
            &scheme::RSA_PSS_2048_8192_SHA256,
            &scheme::RSA_PSS_2048_8192_SHA384,
            &scheme::RSA_PSS_2048_8192_SHA512,
        ],
    }
}
