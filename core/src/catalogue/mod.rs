//! The upstreams that exist for an agent. Nothing outside the catalogue is reachable.

mod address;
mod class;
mod upstream;

pub use address::{Address, Host, Scheme};
pub use class::{ActionClass, Class, DataClass, Effects};
pub use upstream::{Assertion, Credential, Protocol, SecretCredential, SecretHeader, Upstream};

use crate::{
    pattern::fold,
    source::{Rule, Sourced},
};
use address::is_within;
use serde::{Deserialize, Serialize};

/// The upstreams of a chain of AgentNamespaces, the root's first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Catalogue(Vec<Sourced<Upstream>>);

impl Catalogue {
    /// Adds an entry, unless an earlier one has its name or address; that one's rule is the error.
    pub fn add(&mut self, upstream: Upstream, rule: Rule) -> Result<(), Rule> {
        let clashes = |earlier: &Sourced<Upstream>| {
            let (theirs, ours) = (&earlier.value.url, &upstream.url);
            // One object may nest its own paths, but a child may not take part of an ancestor's.
            let takes_path = || {
                let (ours, theirs) = (fold(&ours.path), fold(&theirs.path));
                if earlier.rule.object == rule.object {
                    ours == theirs
                } else {
                    is_within(&ours, &theirs)
                }
            };
            let same_listener = (&theirs.host, theirs.port) == (&ours.host, ours.port);
            earlier.value.name == upstream.name
                || (same_listener && (takes_path() || theirs.scheme != ours.scheme))
        };
        if let Some(earlier) = self.0.iter().find(|earlier| clashes(earlier)) {
            return Err(earlier.rule.clone());
        }
        self.0.push(Sourced::new(upstream, rule));
        Ok(())
    }

    pub fn entries(&self) -> &[Sourced<Upstream>] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = &Upstream> + Clone {
        self.0.iter().map(|entry| &entry.value)
    }

    pub fn get(&self, name: &str) -> Option<&Upstream> {
        self.iter().find(|upstream| upstream.name == name)
    }

    /// The entries that serve a host and port. They share a scheme, and differ in path. A wildcard
    /// serves no host that a more specific entry names, on any port.
    pub fn at(&self, host: &str, port: u16) -> Vec<&Upstream> {
        let mut matching: Vec<_> =
            self.iter().filter(|upstream| upstream.url.host.matches(host)).collect();
        let most = matching.iter().map(|upstream| upstream.url.host.specificity()).max();
        matching.retain(|upstream| {
            Some(upstream.url.host.specificity()) == most && upstream.url.port == port
        });
        matching
    }

    /// The entry that an HTTP request belongs to: the one with the longest path. A request that only
    /// resembles an entry's path belongs to none, so it cannot pass under a shorter entry's grant.
    pub fn route(&self, host: &str, port: u16, path: &str) -> Option<&Upstream> {
        let folded = fold(path);
        let resembled = self
            .at(host, port)
            .into_iter()
            .filter(|upstream| is_within(&folded, &fold(&upstream.url.path)));
        resembled
            .max_by_key(|upstream| upstream.url.path.len())
            .filter(|upstream| is_within(path, &upstream.url.path))
    }

    /// Whether a server might take this path for one of an entry that takes payments.
    pub fn resembles_payee(&self, host: &str, port: u16, path: &str) -> bool {
        let resembles = |upstream: &Upstream| is_within(&fold(path), &fold(&upstream.url.path));
        self.at(host, port).into_iter().any(|it| it.takes_payments() && resembles(it))
    }

    /// Keeps only the name, protocol and address of the entries that `needed` leaves out. Those
    /// still keep wildcards off their hosts, and let a refusal come in the caller's protocol.
    pub fn trimmed(mut self, needed: impl Fn(&str) -> bool) -> Self {
        for Sourced { value, .. } in self.0.iter_mut().filter(|entry| !needed(&entry.value.name)) {
            (value.ca_bundle, value.credential, value.actions) = (None, None, Vec::new());
            value.negotiate = None;
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Source;
    use serde_json::json;

    fn add(catalogue: &mut Catalogue, owner: &str, name: &str, url: &str) -> bool {
        let upstream =
            serde_json::from_value(json!({"name": name, "protocol": "HTTP", "url": url})).unwrap();
        catalogue.add(upstream, Source::new("AgentNamespace", owner).at("spec.upstreams")).is_ok()
    }

    fn sample() -> Catalogue {
        let mut catalogue = Catalogue::default();
        for (name, url) in [
            ("web", "https://*"),
            ("api", "https://a.test"),
            ("admin", "https://a.test/admin"),
            ("odd", "https://b.test:8443"),
        ] {
            assert!(add(&mut catalogue, "root", name, url));
        }
        catalogue
    }

    #[test]
    fn an_ancestor_wins_a_clash_of_name_or_address() {
        let cases = [
            ("api", "https://c.test", false),
            ("alias", "https://A.test./", false),
            ("part", "https://a.test/v2", false),
            ("tunnel", "tls://a.test:443", false),
            ("other", "https://c.test", true),
        ];
        for (name, url, added) in cases {
            assert_eq!(add(&mut sample(), "child", name, url), added, "{url}");
        }
    }

    #[test]
    fn routes_to_the_most_specific_entry() {
        let cases = [
            ("a.test", "/x", Some("api")),
            ("a.test", "/admin/x", Some("admin")),
            ("a.test", "/administrator", Some("api")),
            ("a.test", "/%41dmin/x", None),
            ("c.test", "/", Some("web")),
            ("b.test", "/", None),
        ];
        for (host, path, name) in cases {
            assert_eq!(
                sample().route(host, 443, path).map(|upstream| upstream.name.as_str()),
                name,
                "{host}{path}"
            );
        }
    }

    #[test]
    fn a_lookalike_action_gets_the_stricter_class() {
        let upstream: Upstream = serde_json::from_value(json!({
            "name": "git", "protocol": "MCP", "url": "https://a.test",
            "actions": [{"match": ["get_*"], "effects": "ReadOnly", "data": "Restricted", "categories": ["code"]}],
        }))
        .unwrap();
        let class = |action| {
            let class = upstream.classify(action);
            (class.effects, class.data, class.categories)
        };
        assert_eq!(class("get_file"), (Effects::ReadOnly, DataClass::Restricted, vec!["code"]));
        assert_eq!(class("GET_file"), (Effects::Mutating, DataClass::Restricted, vec!["code"]));
        assert_eq!(class("push"), (Effects::Mutating, DataClass::Internal, vec![]));
    }
}
