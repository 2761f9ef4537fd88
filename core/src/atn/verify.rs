//! What is believed of a partner's documents. Each way to fail has its own reason.

use std::fmt::Display;

use jiff::Timestamp;
use remit_protocols::atn::documents::{Artifact, INDEX_VERSION, Index, Kind};
use remit_protocols::atn::handshake::{Party, Reject, SKEW, VERSION, Versions};
use remit_protocols::atn::{Error, Jws, PublicKey};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Delegated, Manifest};
use crate::{decision::Refusal, pattern::visible, reason::Reason};

/// The most of a partner's words that an error repeats.
const MAX_QUOTED: usize = 512;

/// Another organisation's agent, with what it has proved. Only a single-sided partner's may lack an artifact.
#[derive(Clone, Debug)]
pub struct Peer {
    pub party: Party,
    /// Its own, and those that are pinned for its origin.
    pub keys: Vec<PublicKey>,
    pub endpoint: String,
    pub manifest: Option<Manifest>,
    pub delegated: Option<Delegated>,
    /// When its manifest or a link of its delegation ends.
    pub valid_until: Timestamp,
}

/// A refusal whose message may hold a partner's words.
pub fn fault(reason: Reason, message: impl Display) -> Refusal {
    Refusal::new(reason, format_args!("{:.MAX_QUOTED$}", visible(&message.to_string())))
}

pub fn malformed(what: impl Display, why: impl Display) -> Refusal {
    fault(Reason::AtnMalformed, format_args!("{what} cannot be read: {why}"))
}

pub fn unsigned(what: impl Display, error: Error) -> Refusal {
    let reason = match error {
        Error::Malformed(_) => Reason::AtnMalformed,
        Error::Algorithm(_) => Reason::AtnAlgorithmRefused,
        Error::Signature => Reason::AtnSignatureInvalid,
        Error::Signing => Reason::AtnUnavailable,
    };
    fault(reason, format_args!("{what} {error}"))
}

/// The content of a JWS that one of `keys` signed.
pub fn open<T: DeserializeOwned>(what: &str, jws: &Jws, keys: &[PublicKey]) -> Result<T, Refusal> {
    let content = jws.verify(keys).map_err(|error| unsigned(what, error))?;
    T::deserialize(content).map_err(|error| malformed(what, error))
}

pub fn in_force(
    what: &str,
    from: Option<Timestamp>,
    until: Option<Timestamp>,
    now: Timestamp,
) -> Result<(), Refusal> {
    let why = match (from, until) {
        (_, Some(until)) if until <= now => format!("expired at {until}"),
        (Some(from), _) if from.duration_since(now) > SKEW => format!("holds only from {from}"),
        _ => return Ok(()),
    };
    Err(fault(Reason::AtnExpired, format_args!("{what} {why}")))
}

pub fn index(
    bytes: &[u8],
    origin: &str,
    keys: &[PublicKey],
    now: Timestamp,
) -> Result<Index, Refusal> {
    let what = format!("the index of {origin}");
    let jws = Jws::parse(bytes).map_err(|error| unsigned(&what, error))?;
    let index: Index = open(&what, &jws, keys)?;
    if index.v != INDEX_VERSION {
        return Err(malformed(what, format_args!("its v is not {INDEX_VERSION}")));
    }
    if !is_origin(&index.origin, origin) {
        let message = format!("{what} says that it is of {}", index.origin);
        return Err(fault(Reason::AtnBindingMismatch, message));
    }
    in_force(&what, Some(index.issued_at), Some(index.not_after), now).map(|()| index)
}

/// Whether `url` has this scheme, host and port, and no login.
pub fn is_origin(url: &str, origin: &str) -> bool {
    let (Ok(url), Ok(origin)) = (url::Url::parse(url), url::Url::parse(origin)) else {
        return false;
    };
    url.origin() == origin.origin()
        && url.scheme() == origin.scheme()
        && url.username().is_empty()
        && url.password().is_none()
}

pub fn artifact(
    kind: Kind,
    bytes: &[u8],
    agent: &str,
    keys: &[PublicKey],
    now: Timestamp,
) -> Result<Artifact<Value>, Refusal> {
    let what = format!("the {} of {agent}", kind.index_name());
    let jws = Jws::parse(bytes).map_err(|error| unsigned(&what, error))?;
    let artifact: Artifact<Value> = open(&what, &jws, keys)?;
    if artifact.v != kind.version() {
        return Err(malformed(what, format_args!("its v is not {}", kind.version())));
    }
    if artifact.agent_id != agent {
        let message = format!("{what} says that it is of {}", artifact.agent_id);
        return Err(fault(Reason::AtnBindingMismatch, message));
    }
    if artifact.valid_until.is_none() && kind != Kind::Delegation {
        return Err(fault(Reason::AtnExpired, format_args!("{what} has no valid_until")));
    }
    in_force(&what, artifact.issued_at, artifact.valid_until, now).map(|()| artifact)
}

/// Checks a receipt in the evidence log, which each of `keys` has signed.
pub(crate) fn logged(receipt: &Value, keys: &[PublicKey]) -> Result<(), Error> {
    let jws = Jws::from_json(receipt)?;
    jws.verify(keys)?;
    keys.chunks(1).try_for_each(|key| jws.verify(key).map(drop))
}

pub fn fresh(stamped: Timestamp, now: Timestamp) -> Result<(), Refusal> {
    if stamped.duration_since(now).abs() <= SKEW {
        return Ok(());
    }
    let message = format!("the message is stamped {stamped}, over {} s from now", SKEW.as_secs());
    Err(fault(Reason::AtnStale, message))
}

/// Holds a responder's signed copy of the hello's versions to what Remit sent.
pub fn versions(versions: &Versions) -> Result<(), Refusal> {
    let Versions { selected_version: selected, supported_versions_echo: echo } = versions;
    if *echo != [VERSION] {
        let message = format!("the hello listed {:?}, and the responder saw {echo:?}", [VERSION]);
        return Err(fault(Reason::AtnVersionStripped, message));
    }
    if selected != VERSION {
        let message = format!("the responder selected {selected:?}, and only {VERSION} is spoken");
        return Err(fault(Reason::AtnVersionMismatch, message));
    }
    Ok(())
}

/// Each of ATN's five codes, and the reasons that it stands for. The first is what the bare code means.
const CODES: [(&str, &[Reason]); 5] = [
    ("version_mismatch", &[Reason::AtnVersionMismatch, Reason::AtnVersionStripped]),
    ("binding_mismatch", &[Reason::AtnBindingMismatch, Reason::AtnOriginUnknown]),
    ("refusal_match", &[Reason::AtnRefused]),
    ("scope_unsatisfiable", &[Reason::AtnScopeUnsatisfiable, Reason::AtnOfferTooWide]),
    (ARTIFACT_INVALID, &[]),
];
const ARTIFACT_INVALID: &str = "artifact_invalid";

pub fn rejection(refusal: &Refusal) -> Reject {
    let code = CODES.iter().find(|(_, reasons)| reasons.contains(&refusal.reason));
    Reject {
        error: code.map_or(ARTIFACT_INVALID, |(code, _)| code).into(),
        reason: refusal.reason.to_string(),
        message: refusal.message.clone(),
    }
}

/// What the agent is told of its peer's rejection.
pub fn rejected(Reject { error, reason, message }: &Reject, peer: &str) -> Refusal {
    let ours =
        Reason::ALL.iter().find(|known| known.as_str() == reason && reason.starts_with("Atn"));
    let coded = CODES.iter().find(|(code, _)| code == error).and_then(|(_, all)| all.first());
    let reason = ours.or(coded).copied().unwrap_or(Reason::AtnRejected);
    fault(reason, format_args!("{peer} rejected the handshake with {error}: {message}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_scheme_host_and_port_are_the_origin() {
        for (url, same) in [
            ("https://a.example/x", true),
            ("https://A.example:443", true),
            ("http://a.example/x", false),
            ("https://a.example:8443/x", false),
            ("https://a.example.b.example/x", false),
            ("https://a.example@b.example/x", false),
            ("https://user@a.example/x", false),
            ("blob:https://a.example/x", false),
            ("/x", false),
        ] {
            assert_eq!(is_origin(url, "https://a.example"), same, "{url}");
        }
    }

    #[test]
    fn a_partner_can_give_only_a_reason_of_the_handshake() {
        for (error, reason, expected) in [
            ("artifact_invalid", "AtnExpired", Reason::AtnExpired),
            ("artifact_invalid", "Killed", Reason::AtnRejected),
            ("refusal_match", "", Reason::AtnRefused),
        ] {
            let reject =
                Reject { error: error.into(), reason: reason.into(), message: "x".repeat(9999) };
            let refusal = rejected(&reject, "p");
            assert_eq!((refusal.reason, refusal.message.len()), (expected, MAX_QUOTED));
        }
    }
}
