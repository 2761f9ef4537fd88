//! Calls that others make to the ports that this pod's Agent serves.
//!
//! ```text
//! caller ─► listen ─► callers ─► asked ─► signature ─► proofs ─► record ─► application
//! kubelet ─► listen ─► probes ─────────────────────────────────────────────────┘
//! ```

mod asked;
mod callers;
mod card;
mod delivery;
mod listen;
mod partners;
mod probes;
mod proofs;
mod signature;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use http::{Request, Response};
use remit_core::audit::{self, DlpScope};
use remit_core::catalogue::Protocol;
use remit_core::decision::{Refusal, Verdict};
use remit_core::delegation::Lineage;
use remit_core::probe::Probe;
use remit_core::reason::Reason;
use remit_core::serves::ServedPort;
use remit_core::source::Rule;
use remit_transport::peers::Peers;

pub(crate) use self::asked::Asked;
use self::callers::Caller;
use self::delivery::Application;
pub(crate) use self::listen::bind;
use crate::body;
use crate::gate::{Gate, Subject, Terms};
use crate::web::{self, Answer, Head};

/// As on the way out, a kill and a token that fails hold in Monitor mode too.
const ALWAYS_HOLD: [Reason; 5] = [
    Reason::CallerStopped,
    Reason::SignerRevoked,
    Reason::TokenInvalid,
    Reason::TokenReplayed,
    Reason::TokenStale,
];

/// What admission settled for one pod.
#[derive(Clone, Debug, Default)]
pub struct Guarded {
    /// The ports that the capture rules send here.
    pub ports: Vec<u16>,
    pub probes: Vec<Probe>,
}

/// One agent's way in.
pub struct Door {
    gate: Arc<Gate>,
    peers: Arc<dyn Peers>,
    guarded: Guarded,
    application: Application,
    listening: listen::Shared,
}

/// A connection to a served port.
struct Link {
    from: SocketAddr,
    /// The address that it was made to, where the application listens.
    to: SocketAddr,
    tls: bool,
    /// The SPIFFE ID in the certificate that the caller showed.
    svid: Option<String>,
}

/// One request, and what is known of it so far.
struct Visitor {
    terms: Terms,
    head: Head,
    body: Body,
    /// What a record of it says.
    subject: Subject,
    /// Whether the port lists whoever sent it.
    is_listed: bool,
}

/// A request that has passed every check.
struct Admitted {
    caller: Caller,
    /// One for each call that is no housekeeping.
    calls: Vec<Subject>,
    lineage: Lineage,
    is_detached: bool,
}

impl Door {
    pub fn new(gate: Arc<Gate>, peers: Arc<dyn Peers>, guarded: Guarded) -> Arc<Self> {
        let (application, listening) = (Application::new(), listen::Shared::new());
        Arc::new(Self { gate, peers, guarded, application, listening })
    }

    async fn answer(&self, link: &Link, request: Request<Body>) -> Response<Body> {
        let (terms, (parts, body)) = (self.gate.terms(), request.map(body::drained).into_parts());
        let (mut head, fault) = Head::arriving(parts, link.to);
        delivery::drop_claims(&mut head.headers);
        let listed = terms.bundle().serves.iter().find(|served| served.port == link.to.port());
        let protocol = listed.map_or_else(|| web::guess_protocol(&head.headers), |it| it.protocol);
        let inbound = audit::Inbound {
            port: link.to.port(),
            from: link.from.ip().to_canonical().to_string(),
            revision: terms.bundle().revision,
            ..audit::Inbound::default()
        };
        let action = format!("{} {}", head.method, head.path);
        let subject = Subject { action, inbound: Some(inbound), ..Subject::default() };
        let visitor = Visitor { terms, head, body, subject, is_listed: false };
        let answer = self.receive(link, visitor, protocol, fault).await;
        answer.unwrap_or_else(|refused| web::respond(protocol, &refused))
    }

    async fn receive(
        &self,
        link: &Link,
        mut visitor: Visitor,
        protocol: Protocol,
        fault: Option<Refusal>,
    ) -> Answer {
        let terms = visitor.terms.clone();
        let judged = match terms.served(link.to.port()) {
            // Its connection is older than the change.
            Ok(None) => return self.deliver(link, visitor, protocol, None).await,
            Ok(Some((served, at))) => self.admit(link, &mut visitor, (served, &at), fault).await,
            // Why it is closed is none of a stranger's business.
            Err(closed) if link.svid.is_none() => {
                Err(Refusal::new(closed.reason, "this agent takes no calls just now"))
            }
            Err(closed) => {
                visitor.note(|call| call.caller.clone_from(&link.svid));
                Err(closed)
            }
        };
        match judged {
            Ok(mut admitted) => {
                for call in &mut admitted.calls {
                    call.event = terms.record(call, Verdict::default(), DlpScope::Request)?;
                }
                self.deliver(link, visitor, protocol, Some(admitted)).await
            }
            Err(refusal) => {
                let holds = holds(&terms, &refusal);
                let verdict = Verdict::of(refusal, holds);
                if visitor.is_listed {
                    terms.record(&visitor.subject, verdict, DlpScope::Request)?;
                } else {
                    terms.turn_away(&visitor.subject, verdict)?;
                }
                self.deliver(link, visitor, protocol, None).await
            }
        }
    }

    /// Nothing of the body is read until the caller is known to be welcome.
    async fn admit(
        &self,
        link: &Link,
        visitor: &mut Visitor,
        (served, at): (&ServedPort, &Rule),
        fault: Option<Refusal>,
    ) -> Result<Admitted, Refusal> {
        let mut caller = self.identify(link, visitor, (served, at)).await?;
        served.clears(caller.clearance, at)?;
        fault.map_or(Ok(()), Err)?;
        let lineage = asked::lineage(&visitor.head, served.protocol)?;
        visitor.note(|call| call.depth = Some(lineage.depth));

        let whole = asked::read_body(visitor, served.protocol).await?;
        let asked = asked::read(&visitor.head, &whole, served.protocol)?;
        if let Some(agreement) = &caller.agreement {
            partners::within_scope(agreement, served, &asked, visitor)?;
        }
        let signed = signature::verify(&caller, visitor, served.protocol, &whole).await?;
        let calls = self.verify(&caller, visitor, (&asked, &whole), signed).await?;
        // The body and the authority may have taken a while.
        if caller.agreement.is_none() {
            caller.clearance = callers::clearance_of(&*self.peers, &caller.id).await?;
        }
        still_welcome(&self.gate.terms(), served.port, &caller)?;
        let is_detached = asked.iter().any(|asked| asked.is_detached);
        Ok(Admitted { caller, calls, lineage, is_detached })
    }
}

impl Visitor {
    fn note(&mut self, change: impl FnOnce(&mut audit::Inbound)) {
        self.subject.inbound.as_mut().map(change);
    }
}

fn holds(terms: &Terms, refusal: &Refusal) -> bool {
    terms.enforces() || ALWAYS_HOLD.contains(&refusal.reason)
}

fn still_welcome(terms: &Terms, port: u16, caller: &Caller) -> Result<(), Refusal> {
    let Some((served, at)) = terms.served(port)? else { return Ok(()) };
    caller.agreement.as_ref().map_or(Ok(()), |agreement| agreement.holds())?;
    served.lists(&caller.id, &at).and_then(|()| served.clears(caller.clearance, &at))
}

/// For when the authority gives no answer.
fn unchecked(error: anyhow::Error) -> Refusal {
    tracing::warn!(error = format!("{error:#}"), "cannot check a caller");
    Refusal::new(
        Reason::CallerUnchecked,
        "the authority cannot be asked about this call; try again",
    )
}
