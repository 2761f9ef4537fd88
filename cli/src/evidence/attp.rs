//! What the Trust Authority signs, checked against its `/.well-known/attp-trust`.

use anyhow::ensure;
use jiff::Timestamp;
use remit_core::units::Usd;
use remit_protocols::attp::{self, Passport, PublicKey, Receipt};
use serde_json::{Value, json};

use super::verify::Proved;

pub(super) fn passport(
    document: &Value,
    issuers: &[PublicKey],
) -> anyhow::Result<Result<Proved, String>> {
    ensure!(
        !issuers.is_empty(),
        "an ATTP passport does not hold its issuer's key; give the authority's {} as --key",
        attp::DISCOVERY_PATH
    );
    Ok(Passport::verify(document, issuers, Timestamp::now()).map(|passport| {
        let Passport { agent_id, trust_level, issuer, expires_at, public_key_hash, .. } = &passport;
        let lines = vec![
            format!(
                "OK: the ATTP passport of {agent_id}, {}, from {issuer}, until {expires_at:.0}",
                attp::label(*trust_level)
            ),
            format!("It vouches for the key with the SHA-256 {public_key_hash}."),
        ];
        Proved(json!(passport), lines)
    }))
}

pub(super) fn receipt(
    document: &Value,
    issuers: Option<&[PublicKey]>,
) -> anyhow::Result<Result<Proved, String>> {
    ensure!(
        issuers.is_none_or(|keys| !keys.is_empty()),
        "--key holds no key of a Trust Authority; for a receipt, give the authority's {}",
        attp::DISCOVERY_PATH
    );
    Ok(Receipt::open(document, issuers).map(|(receipt, envelope)| {
        let attp::Envelope { agent_id, upstream, action, counterparty, timestamp, .. } = &envelope;
        let to = counterparty.as_ref().map(|name| format!(" to {name}")).unwrap_or_default();
        let paid = format!(", paying ${}{to}", Usd::from_micros(envelope.micro_usd));
        let paid = if envelope.is_payment() { paid.as_str() } else { "" };
        let lines = vec![
            format!("OK: {agent_id} called {upstream} {action} at {timestamp:.0}{paid}."),
            format!(
                "It is envelope {} of its chain, with the compliance result {}.",
                receipt.chain.position,
                json!(receipt.compliance_result)
            ),
        ];
        Proved(json!(envelope), lines)
    }))
}
