//! A kubelet's probe of a served port, which the sidecar makes in its place: the kubelet is no verified caller.

use serde::{Deserialize, Serialize};

/// A probe as the webhook has rewritten it. The sidecar makes no other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Probe {
    /// The path that the kubelet asks the sidecar for, which spells a [`Check`].
    pub path: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<(String, String)>,
}

/// What the pod's author asked the kubelet to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check<'a> {
    /// The path and query, without the first slash.
    Http(&'a str),
    Tcp,
    /// The service, which may be empty.
    Grpc(&'a str),
}

impl<'a> Check<'a> {
    pub fn path(self, port: u16) -> String {
        match self {
            Self::Http(path) => format!("/probe/{port}/http/{path}"),
            Self::Tcp => format!("/probe/{port}/tcp/"),
            Self::Grpc(service) => format!("/probe/{port}/grpc/{service}"),
        }
    }

    /// The port and the check that a path spells.
    pub fn read(path: &'a str) -> Option<(u16, Self)> {
        let (port, rest) = path.strip_prefix("/probe/")?.split_once('/')?;
        let check = match rest.split_once('/')? {
            ("http", path) => Self::Http(path),
            ("tcp", "") => Self::Tcp,
            ("grpc", service) => Self::Grpc(service),
            _ => return None,
        };
        Some((port.parse().ok()?, check))
    }
}
