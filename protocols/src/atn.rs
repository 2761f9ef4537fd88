//! Agent Trust Negotiation: its signatures, documents and messages. What they mean is in `remit_core::atn`.

pub mod binding;
pub mod documents;
pub mod handshake;
mod jws;
mod key;

pub use self::jws::{Error, Jws, canonical};
pub use self::key::{Algorithm, PublicKey, SigningKey};

use aws_lc_rs::digest::SHA256;

/// `sha256:<hex>`, which is how one document names another.
pub fn digest(bytes: impl AsRef<[u8]>) -> String {
    format!("sha256:{}", hex::encode(aws_lc_rs::digest::digest(&SHA256, bytes.as_ref())))
}
