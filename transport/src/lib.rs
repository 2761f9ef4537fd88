//! How Remit's parts listen and reach each other. Nothing here knows of Kubernetes or judges a call.
//!
//! Every server uses [`tls`], [`server`], [`admin`], [`shutdown`] and [`telemetry`].
//! A sidecar also keeps an [`audit`] chain.

pub mod admin;
pub mod audit;
pub mod backoff;
pub mod random;
pub mod server;
pub mod shutdown;
pub mod telemetry;
pub mod tls;
