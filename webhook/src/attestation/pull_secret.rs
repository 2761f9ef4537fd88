//! Docker's credential files, matched to images as the kubelet matches them.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use k8s_openapi::api::core::v1::Secret;
use remit_crds::image::canonical_host;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Base64 as people and tools write it, with or without padding.
pub(super) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Has no `Debug`, so that it cannot reach a log.
#[derive(Clone, PartialEq, Serialize)]
pub(super) struct Login {
    pub(super) username: String,
    pub(super) password: String,
}

/// Logins by the registry and path they are for, the most specific first.
#[derive(Clone)]
pub(super) struct PullSecret(Vec<(String, Login)>);

#[derive(Deserialize)]
struct DockerConfig {
    #[serde(default)]
    auths: BTreeMap<String, Entry>,
}

#[derive(Deserialize)]
struct Entry {
    auth: Option<String>,
    #[serde(alias = "Username")]
    username: Option<String>,
    #[serde(alias = "Password")]
    password: Option<String>,
}

impl PullSecret {
    pub(super) fn from_secret(secret: &Secret) -> Result<Self, String> {
        let value = |key: &str| {
            let written = secret.string_data.as_ref().and_then(|data| data.get(key));
            let stored = secret.data.as_ref().and_then(|data| data.get(key));
            written.map(String::as_bytes).or(stored.map(|bytes| bytes.0.as_slice()))
        };
        let parsed = match (value(".dockerconfigjson"), value(".dockercfg")) {
            (Some(config), _) => Self::from_docker_config(config),
            (None, Some(entries)) => parse(entries).and_then(Self::from_entries),
            (None, None) => Err("it has no key .dockerconfigjson".into()),
        };
        let name = secret.metadata.name.as_deref().unwrap_or_default();
        parsed.map_err(|why| format!("Secret {name} is no pull secret: {why}"))
    }

    pub(super) fn from_docker_config(config: &[u8]) -> Result<Self, String> {
        Self::from_entries(parse::<DockerConfig>(config)?.auths)
    }

    fn from_entries(entries: BTreeMap<String, Entry>) -> Result<Self, String> {
        let mut logins = Vec::new();
        for (address, entry) in entries {
            let login = match (entry.auth.filter(|auth| !auth.is_empty()), entry.username) {
                (Some(auth), _) => decode(&auth).ok_or_else(|| {
                    format!("the auth of {address:?} is not user:password in base64")
                })?,
                (None, Some(username)) => {
                    Login { username, password: entry.password.unwrap_or_default() }
                }
                // Docker leaves such entries when a credential helper holds the login.
                (None, None) => continue,
            };
            logins.push((scope(&address), login));
        }
        logins.sort_by(|(a, _), (b, _)| b.cmp(a));
        Ok(Self(logins))
    }

    pub(super) fn logins<'a>(
        &'a self,
        host: &'a str,
        path: &'a str,
    ) -> impl Iterator<Item = &'a Login> {
        self.0.iter().filter(move |(scope, _)| covers(scope, host, path)).map(|(_, login)| login)
    }
}

/// serde's own messages quote what they found, which here may be a password.
fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, String> {
    serde_json::from_slice(json).map_err(|error| {
        format!("its JSON is malformed at line {}, column {}", error.line(), error.column())
    })
}

fn decode(auth: &str) -> Option<Login> {
    let auth: String = auth.split_whitespace().collect();
    let text = String::from_utf8(BASE64.decode(auth).ok()?).ok()?;
    let (username, password) = text.split_once(':')?;
    Some(Login { username: username.into(), password: password.into() })
}

/// `https://index.docker.io/v1/` becomes `docker.io/`.
fn scope(address: &str) -> String {
    let address = address.split_once("://").map_or(address, |(_, rest)| rest);
    let (host, path) = address.split_once('/').unwrap_or((address, ""));
    let path = match path.split_once('/').unwrap_or((path, "")) {
        ("v1" | "v2", rest) => rest,
        _ => path,
    };
    format!("{}/{path}", canonical_host(host))
}

fn covers(scope: &str, host: &str, path: &str) -> bool {
    let (pattern, prefix) = scope.split_once('/').unwrap_or((scope, ""));
    let (pattern, pattern_port) = pattern.rsplit_once(':').unwrap_or((pattern, ""));
    let (host, port) = host.rsplit_once(':').unwrap_or((host, ""));
    let label_fits = |(pattern, label): (&str, &str)| match pattern.split_once('*') {
        Some((start, end)) => label.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == label,
    };
    port == pattern_port
        && pattern.split('.').count() == host.split('.').count()
        && pattern.split('.').zip(host.split('.')).all(label_fits)
        && format!("{path}/").starts_with(prefix)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_goes_only_where_the_kubelet_would_send_it() {
        for (address, host, path, expected) in [
            ("https://index.docker.io/v1/", "docker.io", "library/python", true),
            ("ghcr.io", "ghcr.io", "a", true),
            ("ghcr.io", "ghcr.io.other.example", "a", false),
            ("ghcr.io", "ghcr.io:8443", "a", false),
            ("http://10.0.0.1:5000/v2", "10.0.0.1:5000", "a", true),
            ("*.azurecr.io", "acme.azurecr.io", "a", true),
            ("*.azurecr.io", "a.b.azurecr.io", "a", false),
            ("quay.io/acme/", "quay.io", "acme/a", true),
            ("quay.io/acme", "quay.io", "other/a", false),
        ] {
            assert_eq!(covers(&scope(address), host, path), expected, "{address} {host}/{path}");
        }
    }

    #[test]
    fn the_most_specific_login_comes_first() {
        let config = br#"{"auths": {"a.io": {"auth": "d2lkZTpwOnE"}, "helper.io": {},
            "a.io/team": {"username": "narrow", "password": "r"}}}"#;
        let secret = PullSecret::from_docker_config(config).unwrap();
        let logins: Vec<_> =
            secret.logins("a.io", "team/x").map(|l| (&*l.username, &*l.password)).collect();
        assert_eq!(logins, [("narrow", "r"), ("wide", "p:q")]);
    }

    #[test]
    fn an_error_never_quotes_the_secret() {
        let error = PullSecret::from_docker_config(br#"{"auths": {"a.io": "hunter2"}}"#).err();
        assert_eq!(error.unwrap(), "its JSON is malformed at line 1, column 28");
    }
}
