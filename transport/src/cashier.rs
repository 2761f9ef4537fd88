//! Where a proxy takes its payments, and its other signed actions.

use std::sync::Arc;

use futures::future::BoxFuture;
use remit_core::bundle::Bundle;
use remit_core::payment::{Answer, Order, Settlement};
use serde_json::Value;

/// The authority, or on a laptop its store. A cluster's takes the bundle from the operator, and not from here.
pub trait Cashier: Send + Sync {
    fn order(&self, order: Order, bundle: Arc<Bundle>) -> BoxFuture<'_, anyhow::Result<Answer>>;

    /// Gives the receipt, if this earns one. Sending it twice changes nothing.
    fn settle(
        &self,
        settlement: Settlement,
        bundle: Arc<Bundle>,
    ) -> BoxFuture<'_, anyhow::Result<Option<Value>>>;
}
