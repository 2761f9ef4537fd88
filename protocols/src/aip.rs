//! The Agent Identity Protocol.

pub mod policy;
mod presented;
mod token;

pub(crate) use presented::decode;
pub use presented::{MAX_LEAD, Nonce, Nonces, Presented, public_key};
pub use token::{HEADER, Token, arguments_hash};
