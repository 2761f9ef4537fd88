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

mod approval;
mod authorship;
mod check;
mod notice;
mod pod;
mod server;
mod workload;

pub use check::{Context, check};
pub use notice::{Notice, Reason, Severity};
pub use server::{Config, run};
pub use workload::template;
