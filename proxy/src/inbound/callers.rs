//! Who is calling, and at what clearance.

use std::sync::Arc;
use std::time::Duration;

use remit_core::clearance::Clearance;
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use remit_core::serves::{CallerStanding, ServedPort};
use remit_core::source::Rule;
use remit_protocols::atn::handshake::SESSION_HEADER;
use remit_transport::peers::Peers;

use super::{Door, Link, Visitor, unchecked};
use crate::gate::{Agreement, Gate, Terms};

/// How often the authority is asked about a caller whose answer is still open.
const RECHECK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Caller {
    pub(super) id: String,
    pub(super) clearance: Clearance,
    /// The ATN session of a caller from another organisation.
    pub(super) agreement: Option<Arc<Agreement>>,
}

impl Caller {
    /// Whether it is of this trust domain, and so known to the authority.
    pub(super) fn is_local(&self) -> bool {
        self.id.starts_with("spiffe://")
    }
}

impl Door {
    /// The caller, if it proves an identity that the port lists.
    pub(super) async fn identify(
        &self,
        link: &Link,
        visitor: &mut Visitor,
        (served, at): (&ServedPort, &Rule),
    ) -> Result<Caller, Refusal> {
        let secret = visitor.head.headers.remove(SESSION_HEADER);
        if let Some(secret) = secret.filter(|_| !served.capabilities.is_empty()) {
            let caller = self.partner(&secret, visitor).await?;
            return visitor.introduce(&caller.id, (served, at)).map(|()| caller);
        }
        let Some(id) = link.svid.clone() else { return Err(unverified(served.port)) };
        visitor.introduce(&id, (served, at))?;
        let clearance = clearance_of(&*self.peers, &id).await?;
        Ok(Caller { id, clearance, agreement: None })
    }
}

pub(super) async fn clearance_of(peers: &dyn Peers, id: &str) -> Result<Clearance, Refusal> {
    let why = match peers.standing(id).await.map_err(unchecked)? {
        CallerStanding::Cleared(clearance) => return Ok(clearance),
        CallerStanding::Stopped => "is stopped",
        CallerStanding::Gone => "no longer exists",
    };
    Err(Refusal::new(Reason::CallerStopped, format_args!("the Agent {id} {why}")))
}

/// Waits until the authority's word on a caller of this trust domain shuts it out of a port.
pub(super) async fn downfall(
    gate: &Arc<Gate>,
    peers: &dyn Peers,
    port: u16,
    caller: Option<&Caller>,
) -> (Terms, Refusal) {
    let Some(caller) = caller.filter(|caller| caller.agreement.is_none()) else {
        return std::future::pending().await;
    };
    loop {
        tokio::time::sleep(RECHECK_EVERY).await;
        let (held, terms) = (clearance_of(peers, &caller.id).await, gate.terms());
        let Ok(Some((served, at))) = terms.served(port) else { continue };
        let refusal = held.and_then(|held| served.clears(held, &at)).err();
        if let Some(refusal) = refusal.filter(|refusal| super::holds(&terms, refusal)) {
            return (terms, refusal);
        }
    }
}

fn unverified(port: u16) -> Refusal {
    let message = format!(
        "port {port} takes only verified callers; an Agent reaches it through an upstream with credential.mtls"
    );
    Refusal::new(Reason::CallerUnverified, message)
}

/// Whether a request that was never admitted may go on, which it may only at a port that is not served.
pub(super) fn is_open_to_all(terms: &Terms, port: u16) -> Result<(), Refusal> {
    terms.served(port)?.map_or(Ok(()), |_| Err(unverified(port)))
}

impl Visitor {
    /// Takes note of an identity that has been proved, and looks it up among the port's callers.
    fn introduce(&mut self, id: &str, (served, at): (&ServedPort, &Rule)) -> Result<(), Refusal> {
        self.note(|call| call.caller = Some(id.to_owned()));
        served.lists(id, at).map(|()| self.is_listed = true)
    }
}
