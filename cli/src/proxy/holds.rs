//! Holds as a person at a laptop needs them: tied to one server, and announced on standard error.

use std::path::PathBuf;
use std::sync::Arc;

use futures::future::BoxFuture;
use remit_core::approval::{Claim, Claimed};
use remit_core::audit::sha256_hex;
use remit_core::pattern::visible;
use remit_transport::holds::Holds;
use uuid::Uuid;

use super::say;

pub(super) struct Announced {
    pub(super) holds: Arc<dyn Holds>,
    pub(super) state: PathBuf,
    /// The server's command and folder, or its URL. Proxies that share a policy have the same names for all else.
    pub(super) server: Option<String>,
}

impl Holds for Announced {
    fn claim<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, anyhow::Result<Claimed>> {
        Box::pin(async move {
            let mut claim = claim.clone();
            if let Some(server) = &self.server {
                claim.call.upstream = format!("{} ({})", claim.call.upstream, visible(server));
                claim.call.fingerprint =
                    sha256_hex(format!("{} {server}", claim.call.fingerprint).as_bytes());
            }
            let claimed = self.holds.claim(&claim).await?;
            if let Claimed::Pending { undecided, .. } = &claimed {
                for hold in undecided.iter().filter(|hold| !claim.awaited.contains(hold)) {
                    say(format_args!(
                        "{} is held; run: remit approve {hold} --state {}",
                        claim.call.action,
                        self.state.display()
                    ));
                }
            }
            Ok(claimed)
        })
    }

    fn are_pending<'a>(&'a self, holds: &'a [Uuid]) -> BoxFuture<'a, anyhow::Result<bool>> {
        self.holds.are_pending(holds)
    }
}
