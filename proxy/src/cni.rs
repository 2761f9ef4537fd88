//! Capture without a privileged init container: a chained CNI plugin, and what keeps it on a node.
//!
//! ```text
//! DaemonSet ─► node ─┬─► programs   copies this binary, nft and their libraries to the node
//!                    └─► chain      adds the plugin to the node's network configuration
//! container runtime ─► plugin       installs the capture rules in a new pod's network
//! ```
//!
//! The runtime hands the plugin the pod's annotations, so no part of this has a credential or asks the API server.

mod chain;
mod node;
mod plugin;
mod programs;

use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

pub use self::node::Node;
pub use self::plugin::{COMMAND_ENV, answer};

/// The plugin's file, and its `type` in a network configuration.
const PLUGIN: &str = "remit-cni";
const CHECK_LIMIT: Duration = Duration::from_secs(5);

/// Fails unless the capture rules are in this pod, which takes no privilege to find out.
///
/// Only they lead port 53 of loopback to the sidecar, and none of the agent's containers has started yet.
pub fn check_captured() -> anyhow::Result<()> {
    let reached = TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, 53).into(), CHECK_LIMIT);
    anyhow::ensure!(
        reached.is_ok(),
        "this pod's network was made without Remit's CNI plugin, so its traffic is not captured; \
         replace the pod once DaemonSet/{PLUGIN} is ready on its node"
    );
    Ok(())
}
