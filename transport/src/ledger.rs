//! Where a proxy draws its slices of the budgets that it shares with others.

use std::pin::Pin;

use remit_core::budget::{Account, Draw, Slice};

pub type Drawing<'a> = Pin<Box<dyn Future<Output = anyhow::Result<Slice>> + Send + 'a>>;

/// The authority, or on a laptop its store.
pub trait Ledger: Send + Sync {
    /// A cluster's authority takes the accounts from the operator, and not from here.
    fn draw<'a>(&'a self, draw: &'a Draw, accounts: &'a [Account]) -> Drawing<'a>;
}
