//! What the webhook puts in a pod, and the sidecar expects to find there.

use crate::signed::KeySet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Names a pod's Agent.
pub const AGENT_LABEL: &str = "remit.dev/agent";
/// On an Agent. Changing its value ends the sessions that are halted or paused.
pub const RESUME_ANNOTATION: &str = "remit.dev/resume";
/// Holds the signed [`crate::stamp::Stamp`].
pub const STAMP_ANNOTATION: &str = "remit.dev/stamp";

/// What Monitor mode let through. A controller discards the warnings on the pods that it makes.
pub const FINDINGS_ANNOTATION: &str = "remit.dev/findings";

pub const SIDECAR_CONTAINER: &str = "remit-proxy";
pub const CAPTURE_CONTAINER: &str = "remit-capture";
pub const PROXY_BINARY: &str = "/usr/local/bin/remit-proxy";
/// The capture rules let this user's traffic out, so no other container may run as it.
pub const SIDECAR_UID: u32 = 15001;

pub const REDIRECT_PORT: u16 = 15001;
pub const DNS_PORT: u16 = 15053;
pub const EXPLICIT_PORT: u16 = 8787;
/// Clear of the ports that Istio and Linkerd use, since Explicit capture shares a pod with them.
pub const ADMIN_PORT: u16 = 8788;

pub const STATE_DIR: &str = "/var/run/remit/state";
pub const SPOOL_DIR: &str = "/var/run/remit/spool";
pub const TOKEN_DIR: &str = "/var/run/remit/token";
pub const TOKEN_FILE: &str = "token";
pub const BUNDLE_DIR: &str = "/var/run/remit/bundle";
pub const BUNDLE_FILE: &str = "bundle.jws";
pub const CREDENTIALS_DIR: &str = "/var/run/remit/credentials";
/// The only folder that the agent's containers see too.
pub const CA_DIR: &str = "/var/run/remit/ca";
/// The pod's own CA.
pub const CA_FILE: &str = "ca.pem";
/// The pod's own CA and the public roots.
pub const CA_BUNDLE_FILE: &str = "bundle.pem";

pub const SIDECAR_AUDIENCE: &str = "remit.dev/sidecar";
pub const TRUST_ENV: &str = "REMIT_TRUST";
pub const POD_NAME_ENV: &str = "REMIT_POD_NAME";
pub const POD_UID_ENV: &str = "REMIT_POD_UID";

/// The ConfigMap that holds an Agent's signed bundle.
pub fn bundle_config_map(agent: &str) -> String {
    format!("remit-bundle-{agent}")
}

/// How a pod's traffic reaches its sidecar.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Capture {
    #[default]
    Redirect,
    Explicit,
}

/// Whom a sidecar believes. It is part of the pod's spec, which nobody can change once it is admitted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trust {
    /// PEM roots of Remit's own servers and of SVIDs.
    pub ca: String,
    pub bundle_keys: KeySet,
    pub trust_domain: String,
}
