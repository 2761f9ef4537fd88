//! The webhook's signed verdict on a pod, which the operator asks for before it issues an identity.

use crate::{pod::Capture, signed::Document};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// How far a pod's creation may lie from its stamp: admission's own time, and clocks that differ.
const CREATION_WINDOW: SignedDuration = SignedDuration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Stamp {
    pub namespace: String,
    pub agent: String,
    pub service_account: String,
    pub capture: Capture,
    /// The ports that its sidecar guards.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub served: Vec<u16>,
    /// The image of each container and init container, by name.
    pub images: BTreeMap<String, String>,
    /// A signed [`VerifiedImage`] for each image that passed attestation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub verified: Vec<String>,
    /// Whether the pod was let in only because of Monitor mode. It is then not held to be confined.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub monitored: bool,
    pub admitted: Timestamp,
}

impl Document for Stamp {
    const TYPE: &'static str = "remit-stamp+json";
}

/// What the API server says of a pod.
#[derive(Clone, Debug)]
pub struct PodFacts<'a> {
    pub namespace: &'a str,
    pub service_account: &'a str,
    /// The image of each container and init container, by name.
    pub images: BTreeMap<String, String>,
    pub created: Timestamp,
}

impl Stamp {
    /// Whether this stamp was made for that pod. A pod has no name or UID yet when it is stamped.
    pub fn covers(&self, pod: &PodFacts<'_>) -> Result<(), &'static str> {
        if (self.namespace.as_str(), self.service_account.as_str())
            != (pod.namespace, pod.service_account)
        {
            return Err("its stamp is for another namespace or service account");
        }
        // Under Monitor, another webhook may have added a container without the pod being refused.
        if !self.monitored && self.images != pod.images {
            return Err("its stamp is for other images");
        }
        if pod.created.duration_since(self.admitted).abs() > CREATION_WINDOW {
            return Err("its stamp was made at another time than the pod");
        }
        Ok(())
    }
}

/// Proof that an image passed an Agent's attestation. It is kept in the Agent's status, so that it
/// outlives the webhook, and it is signed, so that writing to that status proves nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VerifiedImage {
    pub namespace: String,
    pub agent: String,
    /// The reference that the pod gave, with its registry spelled out.
    pub requested: String,
    /// `repository@digest`.
    pub image: String,
    /// A hash of the attestation rules that it passed. Under other rules it proves nothing.
    pub rules: String,
    /// The `USER` of each platform's configuration.
    pub users: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub builder: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    pub verified: Timestamp,
}

impl Document for VerifiedImage {
    const TYPE: &'static str = "remit-image+json";
}
