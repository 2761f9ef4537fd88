//! Admission: what may be written to a cluster, and what is added to an agent's pod.
//!
//! ```text
//! server ─┬─► Remit's kinds ─► remit_crds review
//!         ├─► pod: case ─► confinement ─► images (attestation) ─► inject, stamp
//!         └─► authorship: what an agent's own service account writes
//! ```
//!
//! The mutating webhook only helps a pod along. The validating webhook judges the final pod, and
//! [`check`] gives the same verdict without a cluster.

pub mod attestation;

// The modules that read objects index only JSON values, which gives null instead of panicking.
#[allow(clippy::indexing_slicing)]
mod approval;
#[allow(clippy::indexing_slicing)]
mod authorship;
#[allow(clippy::indexing_slicing)]
mod check;
mod notice;
#[allow(clippy::indexing_slicing)]
mod pod;
#[allow(clippy::indexing_slicing)]
mod server;
#[allow(clippy::indexing_slicing)]
mod workload;

pub use check::{Context, check};
pub use notice::{Notice, Reason, Severity};
pub use server::{Config, run};
pub use workload::template;
