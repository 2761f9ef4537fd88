//! What a request to a served port asks for.

use bytes::Bytes;
use http::Method;
use remit_core::catalogue::Protocol;
use remit_core::decision::Refusal;
use remit_core::delegation::{DEPTH_HEADER, Lineage};
use remit_core::reason::Reason;
use remit_protocols::json::Json;

use super::{Visitor, proofs};
use crate::gate::NOT_DELEGATED;
use crate::web::Head;
use crate::{a2a, mcp};

/// One call. Only a batch, and a message that asks for push notifications, are more than one.
pub(crate) struct Asked<'a> {
    pub(crate) action: String,
    /// `None` in plain HTTP and gRPC, where a token covers the query and the body.
    pub(crate) arguments: Option<Json<'a>>,
    pub(crate) housekeeping: bool,
    pub(crate) needs_token: bool,
    /// The application may go on working on it after it has answered.
    pub(crate) is_detached: bool,
}

impl Asked<'_> {
    pub(crate) fn new(action: String) -> Self {
        Self {
            action,
            arguments: None,
            housekeeping: false,
            needs_token: false,
            is_detached: false,
        }
    }
}

/// The body, if anything in it must be checked. Otherwise it streams, and counts as empty.
pub(super) async fn read_body(visitor: &mut Visitor, protocol: Protocol) -> Result<Bytes, Refusal> {
    let is_read = match protocol {
        Protocol::Mcp | Protocol::A2a => true,
        Protocol::Grpc => false,
        _ => proofs::are_offered(&visitor.head),
    };
    if !is_read {
        return Ok(Bytes::new());
    }
    let (read, body) = match visitor.terms.read_request(std::mem::take(&mut visitor.body)).await {
        Ok(whole) => (Ok(whole.clone()), visitor.head.whole(whole)),
        Err((refusal, body)) => (Err(refusal), body),
    };
    visitor.body = body;
    read
}

pub(super) fn read<'a>(
    head: &Head,
    body: &'a [u8],
    protocol: Protocol,
) -> Result<Vec<Asked<'a>>, Refusal> {
    let plain = Asked::new(format!("{} {}", head.method, head.path));
    match protocol {
        Protocol::Mcp
            if body.is_empty() && [Method::GET, Method::DELETE].contains(&head.method) =>
        {
            Ok(vec![Asked { housekeeping: true, ..plain }])
        }
        Protocol::Mcp => mcp::asked(head, body),
        Protocol::A2a => {
            let request = a2a::Request::read(head, body)?;
            Ok(Vec::from_iter(request.actions.into_iter().map(|action| Asked {
                arguments: Some(request.signed),
                housekeeping: request.housekeeping,
                is_detached: request.is_detached,
                ..Asked::new(action)
            })))
        }
        Protocol::Grpc => Ok(vec![Asked::new(head.path.trim_start_matches('/').to_owned())]),
        _ => Ok(vec![plain]),
    }
}

/// Where the task stands, by the word of the caller's sidecar. An A2A message has been handed on at least once.
pub(super) fn lineage(head: &Head, protocol: Protocol) -> Result<Lineage, Refusal> {
    let mut stated = head.headers.get_all(DEPTH_HEADER).iter();
    let lineage = match (stated.next(), stated.next()) {
        (None, _) => Some(Lineage::default()),
        (Some(only), None) => {
            let text = only.to_str().unwrap_or_default();
            let passed_on = text.strip_suffix(NOT_DELEGATED);
            if passed_on.is_some() && protocol == Protocol::A2a {
                let why = "this port takes delegations, so the caller's upstream must have the protocol A2A";
                return Err(Refusal::new(Reason::DelegationDenied, why));
            }
            passed_on.unwrap_or(text).parse().ok()
        }
        _ => None,
    };
    let Lineage { depth, limit } = lineage
        .ok_or_else(|| Refusal::malformed(format_args!("its {DEPTH_HEADER} is not one depth")))?;
    Ok(Lineage { depth: depth.max((protocol == Protocol::A2a).into()), limit })
}
