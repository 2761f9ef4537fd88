//! Logging for every long-running part.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

/// Logs to standard error: text on a terminal, JSON elsewhere. `REMIT_LOG` filters, as in `remit_proxy=debug`.
///
/// Also makes aws-lc the process's TLS provider, which libraries that build their own TLS set-up rely on.
pub fn init() {
    // Both fail only when an earlier call has done the same.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .with_env_var("REMIT_LOG")
        .from_env_lossy();
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr);
    let _ = if stderr().is_terminal() {
        logs.try_init()
    } else {
        logs.json().flatten_event(true).try_init()
    };
}
