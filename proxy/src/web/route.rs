//! Where a request is going. The agent's word picks among the catalogue's addresses, and never adds one.

use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;
use http::{Method, Uri};
use remit_core::catalogue::{Host, Protocol, Scheme, Upstream};
use remit_core::decision::Refusal;
use remit_core::reason::Reason;

use super::Head;
use crate::a2a;
use crate::gate::{Refused, Subject, Terms};
use crate::listen::{Shortcuts, is_name, upstreams_at};

/// What an MCP client reads to learn where its user signs in.
const DISCOVERY: [&str; 3] =
    ["oauth-protected-resource", "oauth-authorization-server", "openid-configuration"];

/// How a connection came to the sidecar.
pub(crate) enum Arrival {
    /// Redirected, or through CONNECT.
    For(Origin),
    AtProxy {
        shortcuts: Shortcuts,
        loopback: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) tls: bool,
    /// In lower case. An IPv6 address has its brackets.
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl Origin {
    pub(crate) fn authority(&self) -> String {
        if self.port == usual_port(self.tls) {
            self.host.clone()
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", if self.tls { "https" } else { "http" }, self.authority())
    }

    fn of(upstream: &Upstream) -> Option<Self> {
        let host = match &upstream.url.host {
            Host::Name(name) => name.clone(),
            Host::Ip(address) if address.is_ipv6() => format!("[{address}]"),
            Host::Ip(address) => address.to_string(),
            Host::Wildcard(_) => return None,
        };
        (!upstream.url.is_opaque()).then_some(Self {
            tls: upstream.url.scheme == Scheme::Https,
            host,
            port: upstream.url.port,
        })
    }

    fn is_named_by(&self, authority: &[u8]) -> bool {
        Authority::try_from(authority).is_ok_and(|authority| {
            let host = plain_host(authority.host());
            // A Service's name may be written with the cluster's domain or without.
            let same = host
                .strip_prefix(&self.host)
                .is_some_and(|rest| matches!(rest, "" | ".cluster.local" | ".svc.cluster.local"));
            same && !authority.as_str().contains('@')
                && authority.port_u16().is_none_or(|port| port == self.port)
        })
    }
}

fn usual_port(tls: bool) -> u16 {
    if tls { 443 } else { 80 }
}

pub(super) fn plain_host(host: &str) -> String {
    host.trim_end_matches('.').to_ascii_lowercase()
}

pub(super) struct Place {
    pub(super) origin: Origin,
    pub(super) path: String,
    /// Set when the request names another host than the one it goes to.
    pub(super) fault: Option<Refusal>,
}

pub(super) fn locate(terms: &Terms, arrival: &Arrival, request: &Parts) -> Result<Place, Refusal> {
    let uri = &request.uri;
    let origin = match arrival {
        Arrival::For(origin) => origin.clone(),
        Arrival::AtProxy { shortcuts, loopback } => {
            match uri.host().filter(|_| request.version < http::Version::HTTP_2) {
                Some(host) => {
                    let tls = uri.scheme_str() == Some("https");
                    Origin {
                        tls,
                        host: plain_host(host),
                        port: uri.port_u16().unwrap_or(usual_port(tls)),
                    }
                }
                None => return shortcut(terms, shortcuts, *loopback, request),
            }
        }
    };
    let fault = claimed_hosts(request).any(|claimed| !origin.is_named_by(claimed)).then(|| {
        Refusal::malformed(format_args!(
            "its Host is not {}, which the connection is for",
            origin.authority()
        ))
    });
    Ok(Place { origin, path: uri.path().to_owned(), fault })
}

fn claimed_hosts(request: &Parts) -> impl Iterator<Item = &[u8]> {
    let in_target = request.uri.authority().map(|authority| authority.as_str().as_bytes());
    request.headers.get_all(HOST).iter().map(|host| host.as_bytes()).chain(in_target)
}

fn shortcut(
    terms: &Terms,
    shortcuts: &Shortcuts,
    loopback: bool,
    request: &Parts,
) -> Result<Place, Refusal> {
    // Any web page can make a browser call localhost, and must not get to use the agent's credentials.
    let local = |text: &[u8], any_address: bool| {
        let host = Uri::try_from(text).ok().and_then(|uri| uri.host().map(plain_host));
        host.is_some_and(|host| {
            matches!(host.as_str(), "localhost" | "127.0.0.1" | "[::1]")
                || (any_address && !is_name(&host))
        })
    };
    // An image or a link sends no Origin.
    let from_a_page =
        request.headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site");
    if from_a_page
        || !request.headers.get_all(ORIGIN).iter().all(|origin| local(origin.as_bytes(), false))
        || (loopback && !claimed_hosts(request).all(|host| local(host, true)))
    {
        return Err(Refusal::new(
            Reason::UnknownUpstream,
            "the proxy's own address serves local programs only, and no web page",
        ));
    }
    let (catalogue, path) = (&terms.bundle().catalogue, request.uri.path());
    let found = match shortcuts {
        Shortcuts::None => {
            return Err(Refusal::malformed("this port is an HTTP proxy, and needs a whole URL"));
        }
        Shortcuts::To(name) => catalogue.get(name).map(|upstream| (upstream, path.to_owned())),
        Shortcuts::ByName => catalogue.iter().find_map(|upstream| {
            let rest = path
                .strip_prefix('/')?
                .strip_prefix(&upstream.name)
                .filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
            Some((upstream, upstream.url.path.clone() + rest))
        }),
    };
    let place = found.and_then(|(upstream, path)| {
        Some(Place {
            origin: Origin::of(upstream)?,
            path: if path.is_empty() { "/".into() } else { path },
            fault: None,
        })
    });
    place.ok_or_else(|| {
        Refusal::new(
            Reason::UnknownUpstream,
            "the path does not begin with the name of an HTTP upstream that has one host",
        )
    })
}

/// The name of the upstream that a request belongs to.
pub(super) fn upstream_for<'a>(terms: &'a Terms, head: &Head) -> Option<&'a str> {
    let (catalogue, Origin { tls, host, port }) = (&terms.bundle().catalogue, &head.origin);
    let scheme = if *tls { Scheme::Https } else { Scheme::Http };
    let mut here = upstreams_at(catalogue, host, *port);
    here.retain(|upstream| upstream.url.scheme == scheme);
    let discovered = || {
        here.iter().copied().find(|upstream| {
            is_discovery(head, upstream) && terms.judge().reaches(upstream).is_ok()
        })
    };
    let routed = catalogue.route(host, *port, &head.path).filter(|_| !here.is_empty());
    // An agent's card is at the root of its host, wherever its endpoint is.
    let carded = || {
        let is_at_root = a2a::is_card(head) && head.path.matches('/').count() == 2;
        here.iter().copied().find(|upstream| is_at_root && upstream.protocol == Protocol::A2a)
    };
    discovered().or(routed).or_else(carded).map(|upstream| upstream.name.as_str())
}

/// Refuses what Monitor mode would send on unjudged, if a server might take it for a payment.
pub(super) fn disguised_payment(
    terms: &Terms,
    head: &Head,
    fault: Option<Refusal>,
) -> Option<Refused> {
    let (catalogue, Origin { host, port, .. }) = (&terms.bundle().catalogue, &head.origin);
    if terms.enforces() || !catalogue.at(host, *port).into_iter().any(Upstream::takes_payments) {
        return None;
    }
    let resembles = catalogue.resembles_payee(host, *port, &head.path);
    let why = fault
        .or(resembles.then(|| Refusal::malformed("its address resembles that of a payment")))?;
    let action = format!("{} {}", head.method, head.path);
    Some(terms.refuse(
        &Subject { host: Some(head.origin.authority()), action, ..Subject::default() },
        why,
    ))
}

pub(super) fn is_discovery(head: &Head, upstream: &Upstream) -> bool {
    let own = upstream.url.path.as_str();
    let document = match head.path.strip_prefix("/.well-known/") {
        Some(rest) => Some(rest.strip_suffix(own).unwrap_or(rest)),
        None => head.path.strip_prefix(own).and_then(|rest| rest.strip_prefix("/.well-known/")),
    };
    upstream.protocol == Protocol::Mcp
        && head.method == Method::GET
        && head.query.is_none()
        && document.is_some_and(|name| DISCOVERY.contains(&name))
}
