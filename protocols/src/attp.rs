//! The Agent Trust Transport Protocol: P-256 signatures over canonical JSON, passports, and signed requests.

mod envelope;
mod key;
mod passport;
mod request;

pub use envelope::{Compliance, Envelope, Link, Receipt};
pub use key::{PublicKey, SigningKey, Unsigned, keys_in, seal_with};
pub use passport::{Papers, Passport};
pub use request::{
    CHALLENGE, CHALLENGE_SIGNATURE, Claims, Request, body_hash, embed, is_header, passport_in,
    without_claims,
};
use serde_json::{Value, json};

pub const VERSION: &str = "1.0";
/// Where a Trust Authority describes itself.
pub const DISCOVERY_PATH: &str = "/.well-known/attp-trust";
/// The `uri` of ATTP's extension in an A2A card.
pub const CARD_EXTENSION: &str = "urn:ietf:id:draft-sharif-attp";

/// ATTP's error codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    ActionLimit,
    SanctionsMatch,
    TrustInsufficient,
    KillSwitchActive,
    NonceReplay,
    TimestampExpired,
    GateDeny,
}

impl Code {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ActionLimit => "ATTP-ACTION-LIMIT",
            Self::SanctionsMatch => "ATTP-SANCTIONS-MATCH",
            Self::TrustInsufficient => "ATTP-TRUST-INSUFFICIENT",
            Self::KillSwitchActive => "ATTP-KILL-SWITCH-ACTIVE",
            Self::NonceReplay => "ATTP-NONCE-REPLAY",
            Self::TimestampExpired => "ATTP-TIMESTAMP-EXPIRED",
            Self::GateDeny => "ATTP-GATE-DENY",
        }
    }
}

/// A level as people read it, such as `L3 -- Elevated`.
pub fn label(level: u8) -> String {
    let names = ["No Access", "Restricted", "Standard", "Elevated", "Full Access"];
    format!("L{level} -- {}", names.get(usize::from(level)).unwrap_or(&"Unknown"))
}

/// The entry of an A2A card's `capabilities.extensions` that gives the agent's level and its Trust Authority.
pub fn card_extension(level: u8, authority: &str) -> Value {
    json!({
        "uri": CARD_EXTENSION,
        "required": false,
        "params": {"trustLevel": level, "trustAuthority": authority, "protocolVersion": VERSION},
    })
}
