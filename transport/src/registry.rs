//! What a sidecar asks of the authority about identities.

use futures::future::BoxFuture;
use remit_core::registry::Signer;

pub trait Registry: Send + Sync {
    /// Resolves the Agent ID in a token that the agent signed itself.
    fn signer<'a>(&'a self, agent_id: &'a str) -> BoxFuture<'a, anyhow::Result<Signer>>;

    /// An unexpired OIDC token for an audience in the Agent's catalogue.
    fn oidc_token(&self, audience: &str) -> Option<String>;
}
