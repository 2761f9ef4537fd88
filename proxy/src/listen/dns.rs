//! The agent's DNS server. It answers from the catalogue, so no query leaves the pod, except in Monitor mode.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::{RData, Record, RecordType};
use parking_lot::Mutex;
use remit_core::catalogue::{Catalogue, Host};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Server, is_name};

const TTL_SECONDS: u32 = 30;
const QUERY_LIMIT: Duration = Duration::from_secs(5);
const MAX_QUERIES: usize = 256;
const MAX_DATAGRAM: usize = 4096;
/// One lookup asks for each search domain and each address family, and deserves one record.
const RECENT_REFUSALS: usize = 16;

/// The pod's `resolv.conf`.
#[derive(Debug, Default)]
pub(crate) struct Resolver {
    nameservers: Vec<SocketAddr>,
    /// Each with its leading dot.
    search: Vec<String>,
    refused: Mutex<VecDeque<String>>,
}

impl Resolver {
    pub(crate) fn parse(resolv_conf: &str) -> Self {
        let values = |key| {
            resolv_conf
                .lines()
                .filter_map(move |line| line.strip_prefix(key))
                .flat_map(str::split_whitespace)
        };
        Self {
            nameservers: values("nameserver")
                .filter_map(|address| Some((address.parse::<IpAddr>().ok()?, 53).into()))
                .collect(),
            search: values("search")
                .map(|domain| format!(".{}", domain.trim_matches('.').to_ascii_lowercase()))
                .collect(),
            refused: Mutex::default(),
        }
    }

    /// The name as it was asked, then without each search domain that a resolver may have added.
    fn spellings<'a>(&'a self, asked: &'a str) -> impl Iterator<Item = &'a str> {
        std::iter::once(asked)
            .chain(self.search.iter().filter_map(|domain| asked.strip_suffix(domain)))
    }

    /// The catalogued host that a query is for.
    fn host_for(&self, catalogue: &Catalogue, asked: &str) -> Option<String> {
        let hosts = || catalogue.iter().map(|upstream| &upstream.url.host);
        let named =
            hosts().filter_map(|host| if let Host::Name(name) = host { Some(name) } else { None });
        let mut exact = self
            .spellings(asked)
            .filter_map(|spelling| named.clone().find(|name| *name == spelling));
        // `*` would match a name with a search domain added, and the resolver would stop at that wrong one.
        let plain = self.spellings(asked).count() == 1 && is_name(asked);
        exact.next().cloned().or_else(|| {
            (plain && hosts().any(|host| host.matches(asked))).then(|| asked.to_owned())
        })
    }

    fn is_news(&self, name: &str) -> bool {
        let mut refused = self.refused.lock();
        let news = !refused.iter().any(|earlier| earlier == name);
        if news {
            refused.push_front(name.to_owned());
            refused.truncate(RECENT_REFUSALS);
        }
        news
    }

    async fn forward(&self, query: &[u8], tcp: bool) -> Option<Vec<u8>> {
        for nameserver in &self.nameservers {
            let exchange = async {
                if tcp {
                    let mut stream = TcpStream::connect(nameserver).await?;
                    write_message(&mut stream, query).await?;
                    return read_message(&mut stream).await;
                }
                let any: IpAddr = if nameserver.is_ipv4() {
                    Ipv4Addr::UNSPECIFIED.into()
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                };
                let (socket, mut reply) =
                    (UdpSocket::bind((any, 0)).await?, Vec::with_capacity(MAX_DATAGRAM));
                socket.connect(nameserver).await?;
                socket.send(query).await?;
                socket.recv_buf(&mut reply).await.map(|_| reply)
            };
            if let Ok(Ok(reply)) = timeout(QUERY_LIMIT / 2, exchange).await {
                return Some(reply);
            }
        }
        None
    }
}

impl Server {
    pub(crate) fn serve_dns(
        self: &Arc<Self>,
        udp: UdpSocket,
        tcp: TcpListener,
        resolver: Arc<Resolver>,
    ) {
        let for_tcp = resolver.clone();
        self.accept(tcp, move |server, mut stream, slot| {
            let resolver = for_tcp.clone();
            async move {
                while let Ok(Ok(query)) = timeout(QUERY_LIMIT, read_message(&mut stream)).await {
                    let Some(reply) = server.resolve(&resolver, &query, true).await else { break };
                    if write_message(&mut stream, &reply).await.is_err() {
                        break;
                    }
                }
                drop(slot);
            }
        });
        let (server, udp, turns) =
            (self.clone(), Arc::new(udp), Arc::new(Semaphore::new(MAX_QUERIES)));
        tokio::spawn(async move {
            while let Ok(turn) = turns.clone().acquire_owned().await {
                let mut query = Vec::with_capacity(MAX_DATAGRAM);
                let Ok((_, client)) = udp.recv_buf_from(&mut query).await else { continue };
                let (server, udp, resolver) = (server.clone(), udp.clone(), resolver.clone());
                tokio::spawn(async move {
                    if let Some(reply) = server.resolve(&resolver, &query, false).await {
                        // A client that gets no answer asks again.
                        let _ = udp.send_to(&reply, client).await;
                    }
                    drop(turn);
                });
            }
        });
    }

    async fn resolve(&self, resolver: &Resolver, wire: &[u8], tcp: bool) -> Option<Vec<u8>> {
        let request = Message::from_vec(wire)
            .ok()
            .filter(|message| message.metadata.message_type == MessageType::Query)?;
        let query = request.queries.first()?;
        let asked = query.name.to_ascii().trim_end_matches('.').to_ascii_lowercase();
        let terms = self.gate.terms();
        let mut reply = Message::response(request.metadata.id, OpCode::Query);
        reply.metadata.recursion_desired = request.metadata.recursion_desired;
        reply.metadata.recursion_available = true;
        reply.add_query(query.clone());
        let for_address = matches!(query.query_type, RecordType::A | RecordType::AAAA);
        match resolver.host_for(&terms.bundle().catalogue, &asked) {
            Some(host) if for_address => {
                let (v4, v6) = self.names.address_for(&host);
                let data = if query.query_type == RecordType::A {
                    RData::A(v4.into())
                } else {
                    RData::AAAA(v6.into())
                };
                reply.add_answer(Record::from_rdata(query.name.clone(), TTL_SECONDS, data));
            }
            _ if !terms.enforces() => {
                let answer = resolver.forward(wire, tcp).await?;
                let records =
                    Message::from_vec(&answer).map(|message| message.answers).unwrap_or_default();
                records
                    .iter()
                    .filter_map(|record| record.data.ip_addr())
                    .for_each(|address| self.names.remember(address, &asked));
                return Some(answer);
            }
            Some(_) => {}
            None => {
                reply.metadata.response_code = ResponseCode::NXDomain;
                let name =
                    resolver.spellings(&asked).min_by_key(|name| name.len()).unwrap_or(&asked);
                // A name with a search domain added may be a wildcard's, which the resolver asks for next.
                if for_address
                    && resolver.host_for(&terms.bundle().catalogue, name).is_none()
                    && resolver.is_news(name)
                {
                    let _ = terms.stray(name.to_owned(), "resolve".into());
                }
            }
        }
        reply.to_vec().ok()
    }
}

async fn read_message(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await.map(|_| message)
}

async fn write_message(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), message].concat()).await
}

#[cfg(test)]
mod tests {
    use remit_core::source::Source;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_query_is_for_a_catalogued_host_or_none() {
        let resolver = Resolver::parse(
            "search ns.svc.cluster.local cluster.local\nnameserver 10.96.0.10\noptions ndots:5",
        );
        let mut catalogue = Catalogue::default();
        for (name, url) in [("a", "http://a.tools.svc"), ("b", "https://*.acme.example")] {
            let upstream =
                serde_json::from_value(json!({"name": name, "protocol": "HTTP", "url": url}))
                    .unwrap();
            catalogue.add(upstream, Source::new("AgentNamespace", "n").at("")).unwrap();
        }
        for (asked, host) in [
            ("a.tools.svc.ns.svc.cluster.local", Some("a.tools.svc")),
            ("a.tools.svc.cluster.local", Some("a.tools.svc")),
            ("x.acme.example", Some("x.acme.example")),
            ("x.acme.example.cluster.local", None),
            ("secret.a.tools.svc", None),
        ] {
            assert_eq!(resolver.host_for(&catalogue, asked).as_deref(), host, "{asked}");
        }
    }
}
