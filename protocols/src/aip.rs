//! The Agent Identity Protocol.

mod token;

pub use token::{HEADER, Token, arguments_hash};
