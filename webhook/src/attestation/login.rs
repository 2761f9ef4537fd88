//! Answers a registry's `WWW-Authenticate` challenge.

use super::{
    error::Fault,
    pull_secret::Login,
    registry::{read_body, successful},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use http_auth::{ChallengeParser, ChallengeRef};
use reqwest::{
    Client, Url,
    header::{AUTHORIZATION, HeaderMap, HeaderValue, WWW_AUTHENTICATE},
};
use serde::Deserialize;

const MAX_TOKEN_RESPONSE: usize = 64 << 10;

#[derive(Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
}

/// The `Authorization` with which to pull from the repository at `path`.
pub(super) async fn answer(
    client: &Client,
    refusal: &HeaderMap,
    path: &str,
    login: Option<&Login>,
) -> Result<HeaderValue, Fault> {
    let challenges: Vec<_> = (refusal.get_all(WWW_AUTHENTICATE).iter())
        .filter_map(|header| header.to_str().ok())
        .flat_map(|header| ChallengeParser::new(header).map_while(Result::ok))
        .collect();
    let offered = |scheme| challenges.iter().find(|c| c.scheme.eq_ignore_ascii_case(scheme));
    match (offered("Bearer"), offered("Basic"), login) {
        (Some(challenge), _, _) => bearer(client, challenge, path, login).await,
        (None, Some(_), Some(login)) => basic(login),
        _ => Err(Fault::Unauthorized),
    }
}

async fn bearer(
    client: &Client,
    challenge: &ChallengeRef<'_>,
    path: &str,
    login: Option<&Login>,
) -> Result<HeaderValue, Fault> {
    let parameter = |name| {
        let found = challenge.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.to_unescaped())
    };
    let realm = parameter("realm").and_then(|realm| Url::parse(&realm).ok());
    let mut url = realm.ok_or_else(|| Fault::Unreachable("it names no token service".into()))?;
    url.query_pairs_mut()
        .extend_pairs(parameter("service").map(|service| ("service", service)))
        .append_pair("scope", &format!("repository:{path}:pull"));
    let mut request = client.get(url);
    if let Some(login) = login {
        request = request.header(AUTHORIZATION, basic(login)?);
    }
    let response = request.send().await.map_err(Fault::unreachable)?;
    let no_token = || Fault::Unreachable("its token service gave no token".into());
    let body = read_body(successful(response)?, MAX_TOKEN_RESPONSE).await?;
    let grant: Grant = serde_json::from_slice(&body).map_err(|_| no_token())?;
    let token = grant.token.filter(|token| !token.is_empty()).or(grant.access_token);
    sensitive(&format!("Bearer {}", token.ok_or_else(no_token)?))
}

fn basic(Login { username, password }: &Login) -> Result<HeaderValue, Fault> {
    sensitive(&format!("Basic {}", STANDARD.encode(format!("{username}:{password}"))))
}

fn sensitive(text: &str) -> Result<HeaderValue, Fault> {
    let mut value = HeaderValue::from_str(text).map_err(Fault::unreachable)?;
    value.set_sensitive(true);
    Ok(value)
}
