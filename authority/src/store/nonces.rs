//! Nonces that have been used, at any replica of any Agent.

use std::collections::BTreeSet;

use jiff::Timestamp;
use remit_core::audit::sha256_hex;

use super::Store;
use crate::refusal::Refusal;

/// Longer than any token or signature is fresh.
const LIFE_SECONDS: i64 = 600;

impl Store {
    /// Spends all of them, or none if one was used before or is there twice.
    pub(crate) fn spend_nonces(&self, nonces: &[String], now: Timestamp) -> Result<bool, Refusal> {
        let hashes: BTreeSet<_> = nonces.iter().map(|nonce| sha256_hex(nonce.as_bytes())).collect();
        if hashes.len() < nonces.len() {
            return Ok(false);
        }
        self.write(|db| {
            db.prepare_cached("DELETE FROM nonces WHERE expires < ?")?
                .execute([now.as_second()])?;
            for hash in &hashes {
                if db.prepare_cached("SELECT 1 FROM nonces WHERE hash = ?")?.exists([hash])? {
                    return Ok(false);
                }
            }
            let mut add = db.prepare_cached("INSERT INTO nonces (hash, expires) VALUES (?, ?)")?;
            for hash in &hashes {
                add.execute((hash, now.as_second() + LIFE_SECONDS))?;
            }
            Ok(true)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nonce_is_spent_once_also_across_a_restart_and_a_refusal_spends_none() {
        let dir = tempfile::tempdir().unwrap();
        for (nonces, second, expected) in [
            ("a", 0, true),
            ("b a", 1, false),
            ("b b", 1, false),
            ("b c", 2, true),
            ("a", 600, false),
            ("a", 601, true),
            ("c", 601, false),
        ] {
            let list: Vec<_> = nonces.split(' ').map(String::from).collect();
            let (store, now) = (Store::open(dir.path()), Timestamp::from_second(second).unwrap());
            assert_eq!(store.unwrap().spend_nonces(&list, now).unwrap(), expected, "{nonces}");
        }
    }
}
