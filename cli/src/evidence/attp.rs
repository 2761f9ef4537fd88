//! What the Trust Authority signs, checked against its `/.well-known/attp-trust`.

use anyhow::ensure;
use jiff::Timestamp;
use remit_protocols::attp::{self, Passport, PublicKey};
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
