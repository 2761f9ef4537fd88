pub mod attestation;
pub mod image;
