//! A Governor's `registries`: how admission reaches each one.

use super::Problems;
use crate::image::{is_host, is_path_component};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use x509_parser::pem::Pem;

/// How admission reaches one registry. A registry that is not listed is reached over HTTPS.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Registry {
    /// The host as images name it, with its port if they have one.
    #[schemars(length(max = 260))]
    pub host: String,
    /// PEM certificates to trust for this registry or its mirror, besides the system's roots.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65536))]
    pub ca_bundle: Option<String>,
    /// Speak HTTP instead of HTTPS. Default: false.
    #[serde(rename = "plainHTTP", skip_serializing_if = "Option::is_none")]
    pub plain_http: Option<bool>,
    /// A host, with an optional path, to ask in place of `host`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512))]
    pub mirror: Option<String>,
    /// A pull Secret in Remit's namespace. A pod's own pull secrets are tried first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub pull_secret_name: Option<String>,
}

impl Registry {
    /// What admission must refuse in this value, by field.
    pub fn problems(&self) -> Problems {
        let mut problems = Problems::new();
        if !is_host(&self.host) {
            problems
                .push(("host".into(), "write a host and an optional port, with no scheme".into()));
        }
        if !self.mirror.as_deref().is_none_or(is_host_and_path) {
            let message = "write a host, an optional port and an optional path, with no scheme";
            problems.push(("mirror".into(), message.into()));
        }
        if !self.ca_bundle.as_deref().is_none_or(is_certificates) {
            problems.push(("caBundle".into(), "is not a list of PEM certificates".into()));
        } else if self.ca_bundle.is_some() && self.plain_http == Some(true) {
            problems.push(("caBundle".into(), "has no effect with plainHTTP; remove one".into()));
        }
        problems
    }
}

fn is_host_and_path(mirror: &str) -> bool {
    let mut parts = mirror.split('/');
    parts.next().is_some_and(is_host) && parts.all(is_path_component)
}

fn is_certificates(bundle: &str) -> bool {
    let mut blocks = Pem::iter_from_buffer(bundle.as_bytes()).peekable();
    blocks.peek().is_some() && blocks.all(|pem| pem.is_ok_and(|pem| pem.parse_x509().is_ok()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn hosts_mirrors_and_certificates_are_checked() {
        for (spec, fields) in [
            (json!({"host": "docker.io", "mirror": "cache.example:5000/hub"}), vec![]),
            (
                json!({"host": "https://a.example", "mirror": "b.example/../x"}),
                vec!["host", "mirror"],
            ),
            (json!({"host": "a.example", "caBundle": "text"}), vec!["caBundle"]),
        ] {
            let problems = serde_json::from_value::<Registry>(spec).unwrap().problems();
            assert_eq!(problems.iter().map(|(field, _)| field).collect::<Vec<_>>(), fields);
        }
    }
}
