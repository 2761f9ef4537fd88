//! The key that a sidecar signs ATTP requests with, and the passport that each lease brings for it.

use std::sync::Arc;

use remit_core::messages::LeasedPassport;
use remit_protocols::attp::{Papers, Passport, PublicKey, SigningKey};

use crate::svid::Svid;

pub(super) struct Applicant {
    key: Arc<SigningKey>,
    svid: Vec<Vec<u8>>,
}

impl Applicant {
    /// With the SVID's own key, as ATTP's SPIFFE binding asks. SPIRE may issue RSA, and then a key is made.
    pub(super) fn new(svid: &Svid) -> Option<Self> {
        Some(match &svid.attp_key {
            Some(key) => Self { key: Arc::clone(key), svid: svid.chain() },
            None => Self { key: SigningKey::generate().ok()?.into(), svid: Vec::new() },
        })
    }

    pub(super) fn key(&self) -> PublicKey {
        self.key.public()
    }

    pub(super) fn papers(
        &self,
        LeasedPassport { sealed, authority }: LeasedPassport,
    ) -> Option<Arc<Papers>> {
        let passport = Passport::read(&sealed)
            .inspect_err(|why| tracing::warn!(why, "cannot use the passport"))
            .ok()?;
        Some(Arc::new(Papers {
            key: Arc::clone(&self.key),
            passport,
            sealed,
            svid: self.svid.clone(),
            authority,
        }))
    }
}
