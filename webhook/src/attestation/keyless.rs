//! Signatures by a short-lived Sigstore certificate, verified offline against a trusted root.

use super::{
    error::clip,
    evidence::{Evidence, Form},
    statement::Origin,
};
use jiff::Timestamp;
use remit_crds::image::Digest;
use serde::Deserialize;
use sigstore_verify::{
    VerificationPolicy, Verifier,
    trust_root::{SIGSTORE_PRODUCTION_TRUSTED_ROOT, TrustedRoot},
    types::{Bundle, Sha256Hash, SignatureContent},
};

pub(super) struct Root {
    verifier: Verifier,
    policy: VerificationPolicy,
}

/// What a certificate that chains to the root says of its holder.
#[derive(Debug)]
pub(super) struct Holder {
    pub(super) issuer: String,
    pub(super) subject: String,
    /// The repository that the CI system itself says the job ran for.
    pub(super) origin: Option<Origin>,
    pub(super) signed_at: Option<Timestamp>,
}

impl Root {
    pub(super) fn new(json: Option<&str>) -> Result<Self, String> {
        let root = TrustedRoot::from_json(json.unwrap_or(SIGSTORE_PRODUCTION_TRUSTED_ROOT));
        let root = root.map_err(|error| clip(&error.to_string()))?;
        // Proof from a log is required when the root names one. Without a transparency log, as
        // in GitHub's instance for private repositories, a signed timestamp still is.
        let mut policy = VerificationPolicy::any_identity();
        if root.tlogs.is_empty() {
            policy = policy.skip_tlog_unsafe();
        }
        if root.ctlogs.is_empty() {
            policy = policy.skip_sct();
        }
        Ok(Self {
            verifier: Verifier::new(&root).map_err(|error| clip(&error.to_string()))?,
            policy,
        })
    }

    /// `None` if the evidence comes with no certificate.
    pub(super) fn verify(
        &self,
        evidence: &Evidence,
        digest: &Digest,
    ) -> Option<Result<Holder, String>> {
        let bundle = evidence.certified.as_ref()?;
        let verify = || -> Result<Holder, Box<dyn std::error::Error>> {
            let (bundle, policy) = (Bundle::deserialize(bundle)?, &self.policy);
            let result = match evidence.form {
                Form::Statement => {
                    // With both kinds of content, the library could verify the one we do not read.
                    if !matches!(bundle.content, SignatureContent::DsseEnvelope(_)) {
                        return Err("the bundle holds two signatures".into());
                    }
                    self.verifier.verify(Sha256Hash::from_hex(digest.hex())?, &bundle, policy)?
                }
                Form::SimpleSigning => {
                    self.verifier.verify(evidence.payload.as_slice(), &bundle, policy)?
                }
            };
            let claims = result.certificate().map(|certificate| &certificate.ci_claims);
            Ok(Holder {
                issuer: result.issuer().ok_or("it names no issuer")?.into(),
                subject: result.identity().ok_or("it names no identity")?.as_str().into(),
                origin: claims.and_then(|claims| {
                    let repository = claims.source_repository_uri.clone()?;
                    Some(Origin { repository, git_ref: claims.source_repository_ref.clone() })
                }),
                signed_at: result.verified_timestamps().iter().min().copied(),
            })
        };
        Some(verify().map_err(|error| clip(&error.to_string())))
    }
}
