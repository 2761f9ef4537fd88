//! Who is calling. A handler that takes one of these is refused, before its body is read, to everyone else.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use remit_core::messages::{AgentName, OPERATOR_PATH, TOKEN_HEADER};
use remit_transport::server::Peer;
use spiffe::SpiffeId;
use uuid::Uuid;

use super::Authority;
use crate::refusal::Refusal;
use crate::store::Sidecar;

fn spiffe_id(parts: &Parts) -> Result<&SpiffeId, Refusal> {
    match parts.extensions.get() {
        Some(Peer(Some(id))) => Ok(id),
        _ => Err(Refusal::Unauthenticated("this needs an SVID as the client certificate".into())),
    }
}

pub(super) struct Operator;

impl FromRequestParts<Arc<Authority>> for Operator {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &Arc<Authority>) -> Result<Self, Refusal> {
        match spiffe_id(parts)?.path() {
            OPERATOR_PATH => Ok(Self),
            _ => Err(Refusal::Forbidden("only the operator may do this".into())),
        }
    }
}

/// The sidecar named in the path, and the Agent named in its SVID.
pub(super) struct AgentSidecar {
    pub(super) id: Uuid,
    pub(super) agent: AgentName,
    agent_id: String,
}

impl AgentSidecar {
    pub(super) fn stored(&self) -> Sidecar {
        Sidecar {
            id: self.id,
            agent_id: self.agent_id.clone(),
            namespace: self.agent.namespace.clone(),
            agent: self.agent.to_string(),
        }
    }
}

impl FromRequestParts<Arc<Authority>> for AgentSidecar {
    type Rejection = Refusal;

    async fn from_request_parts(
        parts: &mut Parts,
        state: &Arc<Authority>,
    ) -> Result<Self, Refusal> {
        let svid = spiffe_id(parts)?.clone();
        let agent = AgentName::from_spiffe_path(svid.path())
            .ok_or_else(|| Refusal::Forbidden("only an Agent's sidecar may do this".into()))?;
        let Path(id) = Path::from_request_parts(parts, state)
            .await
            .map_err(|error| Refusal::Malformed(error.body_text()))?;
        Ok(Self { id, agent, agent_id: format!("{}/{id}", svid.trust_domain_name()) })
    }
}

/// A person who may read the records of one namespace, or of all.
pub(super) struct Auditor {
    pub(super) only: Option<String>,
}

impl FromRequestParts<Arc<Authority>> for Auditor {
    type Rejection = Refusal;

    async fn from_request_parts(
        parts: &mut Parts,
        authority: &Arc<Authority>,
    ) -> Result<Self, Refusal> {
        let token = parts.headers.get(TOKEN_HEADER).and_then(|token| token.to_str().ok());
        let token = token.ok_or_else(|| {
            Refusal::Unauthenticated(format!("this needs a token in {TOKEN_HEADER}"))
        })?;
        let namespace = authority.issuer.auditor_namespace(token)?;
        Ok(Self { only: (namespace != authority.namespace).then_some(namespace) })
    }
}
