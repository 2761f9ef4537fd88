//! Why an image could not be admitted, in words that say what to do.

use super::access::Route;
use remit_crds::image::ImageRef;
use std::time::Duration;

const MAX_QUOTED: usize = 200;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The registry gave no usable answer, so nothing is known about the image.
    Unreachable,
    Unauthorized,
    /// The reference names nothing, or nothing that can run.
    NotFound,
    NotAttested,
}

impl ErrorKind {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Unreachable => "unreachable",
            Self::Unauthorized => "unauthorized",
            Self::NotFound => "not_found",
            Self::NotAttested => "not_attested",
        }
    }
}

/// An [`Error`] before it is told of which image: callers share one, and spell images differently.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Fault {
    Unreachable(String),
    Unauthorized,
    Missing,
    /// The registry served content that is malformed or past a limit.
    Unusable(String),
    NotAttested(String),
}

impl Fault {
    /// Names the innermost cause, since the outer ones only say that a request failed.
    pub(super) fn unreachable(error: impl std::error::Error) -> Self {
        let mut cause: &dyn std::error::Error = &error;
        while let Some(source) = cause.source() {
            cause = source;
        }
        Self::Unreachable(clip(&cause.to_string()))
    }

    pub(super) fn late(waited: Duration) -> Self {
        Self::Unreachable(format!("no answer within {}s", waited.as_secs()))
    }

    pub(super) fn kind(&self) -> ErrorKind {
        match self {
            Self::Unreachable(_) => ErrorKind::Unreachable,
            Self::Unauthorized => ErrorKind::Unauthorized,
            Self::Missing | Self::Unusable(_) => ErrorKind::NotFound,
            Self::NotAttested(_) => ErrorKind::NotAttested,
        }
    }

    pub(super) fn about(self, image: &ImageRef, route: &Route) -> Error {
        let Route { host, path, logins, .. } = route;
        let message = match &self {
            Self::Unreachable(cause) => format!(
                "cannot reach the registry {host} to check {image}: {cause}. Try again, or set \
                 caBundle, plainHTTP or mirror for it in the Governor's spec.registries"
            ),
            Self::Unauthorized => format!(
                "not authorised to read {image}: {host} refused {}. Give the pod or its service \
                 account an imagePullSecret for it, or set pullSecretName in the Governor's \
                 spec.registries",
                match logins.len() {
                    0 => "anonymous access, and no pull secret names it".into(),
                    1 => "the one login that the pull secrets hold for it".into(),
                    count => format!("all {count} logins that the pull secrets hold for it"),
                }
            ),
            Self::Missing => format!(
                "image {image} was not found in {host}/{path}. Check its name and tag, and that \
                 it was pushed whole"
            ),
            Self::Unusable(why) => format!("image {image} cannot be read: {why}"),
            Self::NotAttested(why) => format!("image {image} is not attested: {why}"),
        };
        Error { kind: self.kind(), message }
    }
}

/// Text that came from a registry, made fit for one line of a message.
pub(super) fn clip(text: &str) -> String {
    let printable = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    let cut = if text.chars().nth(MAX_QUOTED).is_some() { "..." } else { "" };
    printable.take(MAX_QUOTED).chain(cut.chars()).collect()
}
