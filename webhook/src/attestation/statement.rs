//! What a payload claims: which image it is about, and how that was built.

use super::{
    error::clip,
    evidence::{Evidence, Form},
};
use jiff::Timestamp;
use remit_crds::{
    attestation::{Requirement, bare_repository},
    image::Digest,
};
use serde_json::Value;

const SLSA_V1: &str = "https://slsa.dev/provenance/v1";
const SLSA_V0_2: &str = "https://slsa.dev/provenance/v0.2";
const COSIGN_SIGNATURE: &str = "https://sigstore.dev/cosign/sign/v1";
const STATEMENT_TYPES: [&str; 2] =
    ["https://in-toto.io/Statement/v1", "https://in-toto.io/Statement/v0.1"];

pub(super) struct Statement {
    pub(super) predicate_type: String,
    subjects: Vec<String>,
    pub(super) provenance: Provenance,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Provenance {
    pub(super) builder: Option<String>,
    pub(super) origin: Option<Origin>,
    pub(super) built_at: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Origin {
    pub(super) repository: String,
    pub(super) git_ref: Option<String>,
}

/// Provenance vouches for an image as a signature does. A scan report or an SBOM does not.
pub(super) fn can_meet(predicate_type: &str, requirement: Requirement) -> bool {
    [SLSA_V1, SLSA_V0_2].contains(&predicate_type)
        || (predicate_type == COSIGN_SIGNATURE && requirement < Requirement::Provenance)
}

impl Statement {
    pub(super) fn parse(evidence: &Evidence) -> Result<Self, String> {
        let malformed = || "a signed statement is malformed".to_owned();
        let json: Value = serde_json::from_slice(&evidence.payload).map_err(|_| malformed())?;
        if let Form::SimpleSigning = evidence.form {
            let digest =
                text(&json, "/critical/image/docker-manifest-digest").ok_or_else(malformed)?;
            return Ok(Self {
                predicate_type: COSIGN_SIGNATURE.into(),
                subjects: Vec::from_iter(digest.strip_prefix("sha256:").map(Into::into)),
                provenance: Provenance::default(),
            });
        }
        text(&json, "/_type")
            .filter(|kind| STATEMENT_TYPES.contains(kind))
            .ok_or_else(malformed)?;
        let predicate_type = text(&json, "/predicateType").ok_or_else(malformed)?;
        let subjects =
            list(&json, "/subject").filter_map(|subject| text(subject, "/digest/sha256"));
        let predicate = json.get("predicate").unwrap_or(&Value::Null);
        Ok(Self {
            predicate_type: predicate_type.into(),
            subjects: subjects.map(Into::into).collect(),
            provenance: match predicate_type {
                SLSA_V1 => Provenance::v1(predicate),
                SLSA_V0_2 => Provenance::v0_2(predicate),
                _ => Provenance::default(),
            },
        })
    }

    pub(super) fn check_subject(&self, digest: &Digest) -> Result<(), String> {
        if self.subjects.iter().any(|subject| subject == digest.hex()) {
            return Ok(());
        }
        let other = self.subjects.first().map(|other| format!(" (sha256:{})", clip(other)));
        Err(format!("what is attached was made for another image{}", other.unwrap_or_default()))
    }
}

impl Provenance {
    /// Version 1 leaves it to each build type where the source goes.
    fn v1(predicate: &Value) -> Self {
        let parameters =
            predicate.pointer("/buildDefinition/externalParameters").unwrap_or(&Value::Null);
        let in_fields = ["/workflow", "/sourceToBuild", ""].into_iter().find_map(|at| {
            let origin = Origin::from_uri(text(parameters, &format!("{at}/repository"))?);
            let git_ref = text(parameters, &format!("{at}/ref")).map(Into::into).or(origin.git_ref);
            Some(Origin { git_ref, ..origin })
        });
        let in_uri = first_text(parameters, &["/configSource/uri", "/source/uri", "/source"]);
        let times = ["/runDetails/metadata/finishedOn", "/runDetails/metadata/startedOn"];
        Self {
            builder: text(predicate, "/runDetails/builder/id").map(Into::into),
            origin: Origin::choose(
                in_fields.or(in_uri.map(Origin::from_uri)),
                list(predicate, "/buildDefinition/resolvedDependencies"),
            ),
            built_at: first_text(predicate, &times).and_then(|time| time.parse().ok()),
        }
    }

    fn v0_2(predicate: &Value) -> Self {
        let stated = text(predicate, "/invocation/configSource/uri").map(Origin::from_uri);
        let times = ["/metadata/buildFinishedOn", "/metadata/buildStartedOn"];
        Self {
            builder: text(predicate, "/builder/id").map(Into::into),
            origin: Origin::choose(stated, list(predicate, "/materials")),
            built_at: first_text(predicate, &times).and_then(|time| time.parse().ok()),
        }
    }
}

impl Origin {
    /// The stated source, or else the first Git dependency. No later one counts: any build can
    /// depend on an accepted repository.
    fn choose<'a>(
        stated: Option<Self>,
        dependencies: impl Iterator<Item = &'a Value>,
    ) -> Option<Self> {
        let mut uris = dependencies.filter_map(|dependency| text(dependency, "/uri"));
        let first = uris.find(|uri| uri.starts_with("git+")).map(Self::from_uri);
        match (stated, first) {
            (Some(stated), Some(first)) if stated.repository == first.repository => {
                Some(Self { git_ref: stated.git_ref.or(first.git_ref), ..first })
            }
            (stated, first) => stated.or(first),
        }
    }

    /// Reads `git+https://host/a/b@ref` and `https://host/a/b.git#ref`.
    fn from_uri(uri: &str) -> Self {
        let host_start = uri.find("://").map_or(0, |at| at + 3);
        let mut after_host = uri.char_indices().skip_while(|&(at, c)| at < host_start || c != '/');
        let split = after_host.find(|(_, c)| matches!(c, '@' | '#'));
        let (repository, git_ref) = uri.split_at(split.map_or(uri.len(), |(at, _)| at));
        let git_ref = git_ref.get(1..).filter(|git_ref| !git_ref.is_empty());
        Self { repository: bare_repository(repository).into(), git_ref: git_ref.map(Into::into) }
    }
}

fn text<'a>(json: &'a Value, pointer: &str) -> Option<&'a str> {
    json.pointer(pointer)?.as_str().filter(|text| !text.is_empty())
}

fn first_text<'a>(json: &'a Value, pointers: &[&str]) -> Option<&'a str> {
    pointers.iter().find_map(|pointer| text(json, pointer))
}

fn list<'a>(json: &'a Value, pointer: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    json.pointer(pointer).and_then(Value::as_array).into_iter().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn the_source_is_found_where_each_builder_puts_it() {
        let (repository, main) = ("https://git.example/a/b", Some("refs/heads/main"));
        let uri = "git+https://git.example/a/b@refs/heads/main";
        let other = "git+https://git.example/other@refs/heads/x";
        for (parameters, dependencies, expected) in [
            (
                json!({"workflow": {"repository": repository, "ref": main}}),
                vec![other],
                (repository, main),
            ),
            (json!({"repository": repository, "ref": main}), vec![], (repository, main)),
            (
                json!({"configSource": {"uri": "https://git.example/a/b.git#refs/heads/main"}}),
                vec![],
                (repository, main),
            ),
            (json!({"source": repository}), vec![uri], (repository, main)),
            (json!({"source": repository}), vec![other], (repository, None)),
            (json!({}), vec!["pkg:docker/python@3", uri, other], (repository, main)),
            (
                json!({"source": "git+ssh://git@git.example/a@v@1"}),
                vec![],
                ("ssh://git@git.example/a", Some("v@1")),
            ),
        ] {
            let dependencies: Vec<_> = dependencies.iter().map(|uri| json!({"uri": uri})).collect();
            let definition =
                json!({"externalParameters": parameters, "resolvedDependencies": dependencies});
            let origin = Provenance::v1(&json!({"buildDefinition": definition})).origin.unwrap();
            assert_eq!(
                (origin.repository.as_str(), origin.git_ref.as_deref()),
                expected,
                "{parameters}"
            );
        }
    }
}
