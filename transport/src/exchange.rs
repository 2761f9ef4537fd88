//! One request to another part of Remit, and its answer.

use reqwest::{RequestBuilder, StatusCode, header};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// An answer other than success, with the reason that came in its body.
#[derive(Debug, thiserror::Error)]
#[error("{status}: {reason}")]
pub struct Refused {
    pub status: StatusCode,
    pub reason: String,
}

pub async fn json<T: DeserializeOwned>(
    request: RequestBuilder,
    body: &impl Serialize,
) -> anyhow::Result<T> {
    Ok(serde_json::from_slice(&send(with_json(request, body)?).await?)?)
}

pub(crate) fn with_json(
    request: RequestBuilder,
    body: &impl Serialize,
) -> serde_json::Result<RequestBuilder> {
    Ok(request.header(header::CONTENT_TYPE, "application/json").body(serde_json::to_vec(body)?))
}

pub async fn send(request: RequestBuilder) -> anyhow::Result<Vec<u8>> {
    let response = request.send().await?;
    let (status, body) = (response.status(), response.bytes().await?);
    if !status.is_success() {
        return Err(Refused { status, reason: String::from_utf8_lossy(&body).into_owned() }.into());
    }
    Ok(body.into())
}
