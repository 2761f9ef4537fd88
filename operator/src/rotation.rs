//! Replacing the built-in CA without a failed handshake.
//!
//! A new root is trusted for half a period before it signs anything, and the old one for half a period after it stops:
//!
//! ```text
//! old  ── signs ──────────┤ trusted │
//! new           │ trusted ├── signs ──────────┤
//!               0        1/2        1 period
//! ```

use std::time::Duration;

use jiff::Timestamp;
use remit_transport::tls::Credential;
use serde::{Deserialize, Serialize};

use crate::ca::Ca;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Root {
    certificate: String,
    key: String,
    made: Timestamp,
}

/// The newest root, and the one before it. This is what `roots.json` holds.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Roots {
    newest: Root,
    previous: Option<Root>,
    /// When `newest` takes over. It is stored, so that a longer period never hands the signing back.
    signs_from: Timestamp,
}

impl Roots {
    pub(crate) fn first(now: Timestamp) -> anyhow::Result<Self> {
        let Credential { certificate, key } = Ca::generate_root()?;
        Ok(Self { newest: Root { certificate, key, made: now }, previous: None, signs_from: now })
    }

    /// The roots as they should be at `now`.
    pub(crate) fn advanced(&self, period: Duration, now: Timestamp) -> anyhow::Result<Self> {
        let halfway = now.checked_add(period / 2)?;
        if now < self.replaced_at(period)? {
            return Ok(Self { signs_from: self.signs_from.min(halfway), ..self.clone() });
        }
        Ok(Self { previous: Some(self.newest.clone()), signs_from: halfway, ..Self::first(now)? })
    }

    pub(crate) fn next_step(&self, period: Duration, now: Timestamp) -> anyhow::Result<Timestamp> {
        if now < self.signs_from { Ok(self.signs_from) } else { self.replaced_at(period) }
    }

    fn replaced_at(&self, period: Duration) -> anyhow::Result<Timestamp> {
        Ok(self.newest.made.checked_add(period)?.max(self.signs_from.checked_add(period / 2)?))
    }

    pub(crate) fn ca(&self, now: Timestamp) -> anyhow::Result<Ca> {
        let signer =
            self.previous.as_ref().filter(|_| now < self.signs_from).unwrap_or(&self.newest);
        let trusted = self
            .previous
            .iter()
            .chain([&self.newest])
            .map(|root| root.certificate.as_str())
            .collect();
        Ca::new(
            Credential { certificate: signer.certificate.clone(), key: signer.key.clone() },
            trusted,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_signs_was_trusted_half_a_period_earlier_and_still_is_half_a_period_later() {
        let (period, at) =
            (Duration::from_secs(8), |second| Timestamp::from_second(second).unwrap());
        let mut roots = Roots::first(at(0)).unwrap();
        let step = |second| {
            roots = roots.advanced(period, at(second)).unwrap();
            roots.ca(at(second)).unwrap()
        };
        let history: Vec<Ca> = (0..30).map(step).collect();
        for window in history.windows(9) {
            assert!(window.iter().all(|ca| ca.trusted().contains(window[4].signer())));
        }
        assert!(
            history[12].trusted().contains(history[0].signer())
                && history[12].signer() != history[0].signer()
        );
        assert!(!history[16].trusted().contains(history[0].signer()));
    }
}
