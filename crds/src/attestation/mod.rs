//! What an image must prove before it runs: an AgentNamespace's `attestation`.

use crate::image::{Digest, ImageRef, check_repository, fits};
use remit_core::units::Duration;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;

mod public_key;
mod registry;

pub use public_key::{KeyKind, PublicKey};
pub use registry::Registry;

/// What an image must prove before it runs. Every `attestation` in the chain must pass.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Attestation {
    /// Provenance (the default), Signature or None. Only Provenance is enough above L2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require: Option<Requirement>,
    /// Any one of these must have signed. Required unless `require` is None.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub signers: Vec<Signer>,
    /// The builder IDs to accept. Each may end in `*`. Default: any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), inner(length(max = 512)))]
    pub builders: Option<Vec<String>>,
    /// The source repositories to accept. Default: any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub sources: Option<Vec<SourceRepository>>,
    /// How long ago the image may have been built, judged when an Agent first runs a digest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_age: Option<Duration>,
    /// Repositories of helper containers that need no attestation. Each may end in `*`.
    /// Left out, they are inherited.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), inner(length(max = 512)))]
    pub exempt_images: Option<Vec<String>>,
}

/// The kind of evidence, from the weakest to the strongest.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
)]
pub enum Requirement {
    None,
    Signature,
    #[default]
    Provenance,
}

/// One of `publicKey` and `keyless`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.publicKey) != has(self.keyless)",
    "message": "set exactly one of publicKey and keyless",
}]))]
pub struct Signer {
    /// An ECDSA, Ed25519 or RSA public key in PEM, such as the contents of cosign.pub.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub public_key: Option<String>,
    /// The holder of a short-lived Sigstore certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyless: Option<Keyless>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Keyless {
    /// The OIDC issuer in the certificate, matched exactly.
    #[schemars(length(max = 512))]
    pub issuer: String,
    /// The certificate's identity: an email address or a workflow's URI. It may end in `*`.
    #[schemars(length(max = 512))]
    pub subject: String,
    /// A Sigstore trusted root as JSON. Default: that of the public instance, built in.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 131072))]
    pub trusted_root: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SourceRepository {
    /// The repository's URL, without `git+` or `.git`. It may end in `*`.
    #[schemars(length(max = 512))]
    pub repository: String,
    /// Full Git refs, such as `refs/heads/main`. Each may end in `*`. Default: any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), inner(length(max = 256)))]
    pub refs: Option<Vec<String>>,
}

/// Faults as a field's path, relative to the value that was checked, and a message.
type Problems = Vec<(String, String)>;

impl Attestation {
    pub fn requirement(&self) -> Requirement {
        self.require.unwrap_or_default()
    }

    pub fn exempts(&self, image: &ImageRef) -> bool {
        self.exempt_images.iter().flatten().any(|pattern| image.is_in(pattern))
    }

    pub fn accepts_builder(&self, builder: &str) -> bool {
        self.builders.as_ref().is_none_or(|builders| builders.iter().any(|id| fits(id, builder)))
    }

    /// What admission must refuse in this value, by field.
    pub fn problems(&self) -> Problems {
        let mut problems = self.unenforceable();
        for (i, signer) in self.signers.iter().enumerate() {
            signer.check(&format!("signers[{i}]"), &mut problems);
        }
        check_patterns("builders", self.builders.as_deref(), &mut problems);
        if self.sources.as_ref().is_some_and(Vec::is_empty) {
            problems.push(("sources".into(), EMPTY.into()));
        }
        for (i, source) in self.sources.iter().flatten().enumerate() {
            check_pattern(format!("sources[{i}].repository"), &source.repository, &mut problems);
            check_patterns(&format!("sources[{i}].refs"), source.refs.as_deref(), &mut problems);
        }
        for (i, pattern) in self.exempt_images.iter().flatten().enumerate() {
            if let Err(error) = check_repository(pattern) {
                problems.push((format!("exemptImages[{i}]"), error.to_string()));
            }
        }
        problems
    }

    /// Fields that the required kind of evidence lacks, or gives nothing to compare with.
    fn unenforceable(&self) -> Problems {
        let requirement = self.requirement();
        let mut problems = Problems::new();
        if requirement != Requirement::None && self.signers.is_empty() {
            problems.push(("signers".into(), "name a signer, or set require: None".into()));
        }
        for (field, is_set, needs) in [
            ("signers", !self.signers.is_empty(), Requirement::Signature),
            ("builders", self.builders.is_some(), Requirement::Provenance),
            ("sources", self.sources.is_some(), Requirement::Provenance),
            ("maxAge", self.max_age.is_some(), Requirement::Provenance),
        ] {
            if is_set && requirement < needs {
                let message = format!(
                    "cannot be checked under require: {requirement:?}; remove it, or require {needs:?}"
                );
                problems.push((field.into(), message));
            }
        }
        problems
    }
}

impl Signer {
    fn check(&self, field: &str, problems: &mut Problems) {
        match (&self.public_key, &self.keyless) {
            (Some(pem), None) => {
                if let Err(message) = pem.parse::<PublicKey>() {
                    problems.push((format!("{field}.publicKey"), message));
                }
            }
            (None, Some(keyless)) => keyless.check(&format!("{field}.keyless"), problems),
            _ => problems.push((field.into(), "set exactly one of publicKey and keyless".into())),
        }
    }
}

/// Two signers that read the same are the same.
impl fmt::Display for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(key) = self.public_key.as_ref().and_then(|pem| pem.parse::<PublicKey>().ok()) {
            key.fmt(f)?;
        }
        self.keyless.iter().try_for_each(|Keyless { issuer, subject, trusted_root }| {
            write!(f, "{subject} ({issuer})")?;
            trusted_root
                .iter()
                .try_for_each(|root| write!(f, " under root {}", Digest::of(root.as_bytes())))
        })
    }
}

impl fmt::Display for SourceRepository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.repository)?;
        self.refs.iter().try_for_each(|refs| write!(f, " at {}", refs.join(" or ")))
    }
}

impl Keyless {
    pub fn accepts(&self, issuer: &str, subject: &str) -> bool {
        self.issuer == issuer && fits(&self.subject, subject)
    }

    fn check(&self, field: &str, problems: &mut Problems) {
        if self.issuer.is_empty() || self.issuer.contains('*') {
            problems.push((format!("{field}.issuer"), "write the issuer's whole URL".into()));
        }
        check_pattern(format!("{field}.subject"), &self.subject, problems);
        let names_an_authority = |root: &str| {
            serde_json::from_str::<serde_json::Value>(root)
                .is_ok_and(|root| root.pointer("/certificateAuthorities/0").is_some())
        };
        if !self.trusted_root.as_deref().is_none_or(names_an_authority) {
            let message = "is not a Sigstore trusted root: JSON with certificateAuthorities";
            problems.push((format!("{field}.trustedRoot"), message.into()));
        }
    }
}

impl SourceRepository {
    pub fn accepts_repository(&self, repository: &str) -> bool {
        fits(bare_repository(&self.repository), bare_repository(repository))
    }

    pub fn accepts_ref(&self, git_ref: Option<&str>) -> bool {
        self.refs.as_ref().is_none_or(|refs| {
            git_ref.is_some_and(|git_ref| refs.iter().any(|pattern| fits(pattern, git_ref)))
        })
    }
}

/// Builders spell one repository with and without `git+` and `.git`.
pub fn bare_repository(url: &str) -> &str {
    let url = url.strip_prefix("git+").unwrap_or(url);
    url.strip_suffix(".git").unwrap_or(url)
}

const EMPTY: &str = "an empty list would accept no image; leave the field out to accept any";

fn check_patterns(field: &str, patterns: Option<&[String]>, problems: &mut Problems) {
    if patterns.is_some_and(<[_]>::is_empty) {
        problems.push((field.into(), EMPTY.into()));
    }
    for (i, pattern) in patterns.into_iter().flatten().enumerate() {
        check_pattern(format!("{field}[{i}]"), pattern, problems);
    }
}

fn check_pattern(field: String, pattern: &str, problems: &mut Problems) {
    if pattern.is_empty() {
        problems.push((field, "may not be empty".into()));
    } else if pattern.strip_suffix('*').unwrap_or(pattern).contains('*') {
        problems.push((field, format!("{pattern:?} may have * only at the end")));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_setting_that_would_be_ignored_or_misread_is_a_problem() {
        let signers = json!([{"keyless": {"issuer": "https://i.example", "subject": "a*"}}]);
        let keyless = |keyless| json!({"signers": [{"keyless": keyless}]});
        for (spec, fields) in [
            (json!({"signers": signers, "builders": ["b*"], "maxAge": "1d"}), vec![]),
            (json!({"require": "None", "exemptImages": ["vault"]}), vec![]),
            (json!({}), vec!["signers"]),
            (json!({"require": "None", "signers": signers}), vec!["signers"]),
            (json!({"require": "Signature", "signers": signers, "maxAge": "1d"}), vec!["maxAge"]),
            (json!({"signers": [{}]}), vec!["signers[0]"]),
            (json!({"signers": [{"publicKey": "key"}]}), vec!["signers[0].publicKey"]),
            (
                json!({"signers": signers, "builders": [], "sources": []}),
                vec!["builders", "sources"],
            ),
            (
                json!({"signers": signers, "sources": [{"repository": "*/a", "refs": [""]}]}),
                vec!["sources[0].repository", "sources[0].refs[0]"],
            ),
            (json!({"signers": signers, "exemptImages": ["a:1"]}), vec!["exemptImages[0]"]),
            (
                keyless(json!({"issuer": "*", "subject": "a", "trustedRoot": "{}"})),
                vec!["signers[0].keyless.issuer", "signers[0].keyless.trustedRoot"],
            ),
        ] {
            let problems = serde_json::from_value::<Attestation>(spec.clone()).unwrap().problems();
            assert_eq!(
                problems.iter().map(|(field, _)| field).collect::<Vec<_>>(),
                fields,
                "{spec}"
            );
        }
    }
}
