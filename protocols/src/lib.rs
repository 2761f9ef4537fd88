//! Formats and algorithms that other people specify, with no I/O and no clock.
//!
//! - [`aip`]: the Agent Identity Protocol's token and policy files.
//! - [`json`]: JSON read strictly and in place, which is how every call is read.

pub mod aip;
pub mod json;
