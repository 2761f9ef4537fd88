//! What a sidecar asks of the authority, which negotiates with other organisations for it.

use futures::future::BoxFuture;
use remit_core::atn::{Answer, Ask};

pub trait Broker: Send + Sync {
    fn ask<'a>(&'a self, ask: &'a Ask) -> BoxFuture<'a, anyhow::Result<Answer>>;
}
