//! The verifier against a stand-in registry, for what the real one in the end-to-end tests cannot
//! do: referrers, token services, faults, and evidence that no honest tool would write.

mod keyless;
mod lookups;
mod policy;
mod registry;
mod signing;
