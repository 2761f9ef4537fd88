//! Mandates, rules, bundles, the audit record and messages between parts. No I/O and no clock.

pub mod audit;
pub mod messages;
