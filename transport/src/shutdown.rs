//! Turns the kubelet's signal into a token that tasks can wait on.

use tokio::signal::unix::{SignalKind, signal};
pub use tokio_util::sync::CancellationToken;

/// A token that is cancelled by `SIGTERM` or `SIGINT`.
pub fn on_signal() -> CancellationToken {
    let token = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        match signal(kind) {
            Ok(mut signals) => {
                let token = token.clone();
                tokio::spawn(async move {
                    signals.recv().await;
                    token.cancel();
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot listen for signals, so shutdown will be abrupt")
            }
        }
    }
    token
}
