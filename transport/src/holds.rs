//! How a proxy reaches whoever owns holds: the cluster's authority, or the one inside `remit proxy`.

use futures::future::BoxFuture;
use remit_core::approval::{Claim, Claimed};
use uuid::Uuid;

pub trait Holds: Send + Sync {
    /// Uses the call's approvals if it has them all, and otherwise opens the holds that it lacks.
    fn claim<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, anyhow::Result<Claimed>>;

    /// Whether all of these are still undecided. It uses nothing up, so a caller that has gone costs no approval.
    fn are_pending<'a>(&'a self, holds: &'a [Uuid]) -> BoxFuture<'a, anyhow::Result<bool>>;
}
