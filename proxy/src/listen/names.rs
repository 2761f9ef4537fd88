//! The addresses that the sidecar makes up for host names, so that a connection tells which name it is for.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use parking_lot::Mutex;
use remit_core::catalogue::{Catalogue, Host, Upstream};
use tokio::net::TcpStream;

/// 198.18.0.0/15 is set aside for benchmarks and is routed nowhere.
const FIRST_V4: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const ADDRESSES: u32 = 1 << 17;
/// So is 2001:2::/48. The IPv4 address fills the last 32 bits.
const FIRST_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 0);
/// At least this many names are remembered, and at most twice as many.
const GENERATION: usize = 4096;

/// The name behind each address that the agent was given: the newer generation, then the older.
#[derive(Default)]
pub(crate) struct Names(Mutex<[HashMap<IpAddr, String>; 2]>);

impl Names {
    /// A name keeps its address across restarts of the sidecar, unless another name took it first.
    pub(super) fn address_for(&self, name: &str) -> (Ipv4Addr, Ipv6Addr) {
        let free =
            |address: &Ipv4Addr| self.get((*address).into()).is_none_or(|taken| taken == name);
        let address = (0..ADDRESSES).map(|step| made_up(name, step)).find(free).unwrap_or(FIRST_V4);
        self.remember(address.into(), name);
        (address, (FIRST_V6.to_bits() | u128::from(address.to_bits())).into())
    }

    pub(super) fn remember(&self, address: IpAddr, name: &str) {
        let [newer, older] = &mut *self.0.lock();
        if newer.len() >= GENERATION {
            *older = std::mem::take(newer);
        }
        newer.insert(address, name.to_owned());
    }

    /// The host that a connection to `address` is for, and for a real address the name that led to it.
    pub(super) fn behind(
        &self,
        catalogue: &Catalogue,
        address: IpAddr,
    ) -> (String, Option<String>) {
        let address = match address.to_canonical() {
            IpAddr::V6(v6) if v6.to_bits() >> 32 == FIRST_V6.to_bits() >> 32 => {
                Ipv4Addr::from_bits(v6.to_bits() as u32).into()
            }
            other => other,
        };
        let catalogued = |v4: Ipv4Addr| {
            catalogue.iter().find_map(|upstream| match &upstream.url.host {
                Host::Name(name) if made_up(name, 0) == v4 => Some(name.clone()),
                _ => None,
            })
        };
        match address {
            IpAddr::V4(v4) if v4.to_bits().wrapping_sub(FIRST_V4.to_bits()) < ADDRESSES => (
                self.get(address).or_else(|| catalogued(v4)).unwrap_or_else(|| v4.to_string()),
                None,
            ),
            IpAddr::V4(v4) => (v4.to_string(), self.get(address)),
            IpAddr::V6(v6) => (format!("[{v6}]"), self.get(address)),
        }
    }

    fn get(&self, address: IpAddr) -> Option<String> {
        self.0.lock().iter().find_map(|generation| generation.get(&address).cloned())
    }
}

fn made_up(name: &str, step: u32) -> Ipv4Addr {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    Ipv4Addr::from_bits(
        FIRST_V4.to_bits() + (hasher.finish() as u32).wrapping_add(step) % ADDRESSES,
    )
}

/// Whether a wildcard may stand for `host`. An address in any spelling is no name: it could be a named upstream's.
pub(crate) fn is_name(host: &str) -> bool {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    host.len() < 254
        && host.split('.').all(is_label)
        && host
            .rsplit('.')
            .next()
            .is_some_and(|last| last.starts_with(|c: char| c.is_ascii_alphabetic()))
}

/// The upstreams that a host and port lead to.
pub(crate) fn upstreams_at<'a>(
    catalogue: &'a Catalogue,
    host: &str,
    port: u16,
) -> Vec<&'a Upstream> {
    let mut upstreams = catalogue.at(host, port);
    upstreams.retain(|upstream| !matches!(upstream.url.host, Host::Wildcard(_)) || is_name(host));
    upstreams
}

/// Where a redirected connection was going. One made to the listener itself was going nowhere.
#[cfg(target_os = "linux")]
pub(crate) fn original_destination(stream: &TcpStream) -> Option<SocketAddr> {
    let (socket, local) = (socket2::SockRef::from(stream), stream.local_addr().ok()?);
    let original =
        if local.is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() };
    original.ok()?.as_socket().filter(|original| !original.ip().is_loopback())
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn original_destination(_: &TcpStream) -> Option<SocketAddr> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_recent_name_has_an_address_of_its_own() {
        let (names, catalogue) = (Names::default(), Catalogue::default());
        let given: Vec<_> = (0..3 * GENERATION)
            .map(|n| format!("h{n}.example"))
            .map(|name| (names.address_for(&name), name))
            .collect();
        for ((v4, v6), name) in given.iter().rev().take(GENERATION) {
            assert_eq!(
                [(*v4).into(), (*v6).into()].map(|address| names.behind(&catalogue, address).0),
                [name.as_str(); 2]
            );
        }
        assert!(names.0.lock().iter().all(|generation| generation.len() <= GENERATION));
    }

    #[test]
    fn an_address_is_no_name() {
        assert!(is_name("a-1.example"));
        assert!(
            !["10.0.0.1", "0x7f.1", "2130706433", "[::1]", "a..b", "a b", ""]
                .into_iter()
                .any(is_name)
        );
    }
}
