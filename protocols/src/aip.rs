//! The Agent Identity Protocol.

pub mod policy;
mod token;

pub use token::{HEADER, Token, arguments_hash};
