//! Checks people's tokens offline, with the keys that the operator passes on from the API server and from each login.

use anyhow::Context;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation};
use parking_lot::RwLock;
use remit_core::approval::Person;
use remit_core::messages::{AUDITOR_ACCOUNT, AUTHORITY_AUDIENCE, Login, LoginKeys, TokenIssuer};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::refusal::Refusal;

#[derive(Default)]
pub(crate) struct Issuer {
    cluster: RwLock<Option<TokenIssuer>>,
    logins: RwLock<Vec<LoginKeys>>,
}

type Claims = Map<String, Value>;

impl Issuer {
    pub(crate) fn set(&self, issuer: TokenIssuer) {
        *self.cluster.write() = Some(issuer);
    }

    pub(crate) fn set_logins(&self, logins: Vec<LoginKeys>) {
        *self.logins.write() = logins;
    }

    pub(crate) fn person(&self, token: &str) -> Result<Person, Refusal> {
        Ok(self.identify(token)?.0)
    }

    /// The one namespace whose records this token reads, or `None` for all. Remit is installed in `home`.
    pub(crate) fn audited_namespace(
        &self,
        token: &str,
        home: &str,
    ) -> Result<Option<String>, Refusal> {
        let (Person { name, .. }, audits_all) = self.identify(token)?;
        match name.split(':').collect::<Vec<_>>()[..] {
            _ if audits_all => Ok(None),
            ["system", "serviceaccount", namespace, AUDITOR_ACCOUNT] => {
                Ok((namespace != home).then(|| namespace.to_owned()))
            }
            _ => Err(Refusal::Forbidden(format!(
                "{name} is neither a service account named {AUDITOR_ACCOUNT} nor among a login's auditors"
            ))),
        }
    }

    /// Whose token this is, and whether a login makes them an auditor.
    fn identify(&self, token: &str) -> Result<(Person, bool), Refusal> {
        let refuse = |error: anyhow::Error| {
            Refusal::Unauthenticated(format!("the token is not accepted: {error}"))
        };
        // Unverified, it only chooses the keys to verify with.
        let claimed = jsonwebtoken::dangerous::insecure_decode::<Claims>(token)
            .map_err(|error| refuse(error.into()))?
            .claims;
        let is_from = |issuer: &str| claimed.get("iss").is_some_and(|claimed| claimed == issuer);
        if let Some(LoginKeys { login, keys }) =
            self.logins.read().iter().find(|known| is_from(&known.login.issuer))
        {
            return verify(token, &login.issuer, &login.audience, keys)
                .and_then(|claims| signed_in(login, &claims))
                .map_err(refuse);
        }
        let cluster = self.cluster.read();
        let TokenIssuer { url, keys } = cluster.as_ref().ok_or(Refusal::OutOfSync)?;
        let claims = verify(token, url, AUTHORITY_AUDIENCE, keys).map_err(refuse)?;
        Ok((
            Person {
                name: text(&claims, "sub").unwrap_or_default().to_owned(),
                groups: Vec::new(),
            },
            false,
        ))
    }
}

fn text<'a>(claims: &'a Claims, name: &str) -> Option<&'a str> {
    claims.get(name)?.as_str()
}

fn signed_in(login: &Login, claims: &Claims) -> anyhow::Result<(Person, bool)> {
    let is_verified = claims.get("email_verified").is_none_or(|verified| verified == true);
    let name =
        text(claims, "email").filter(|_| is_verified).or(text(claims, "sub")).unwrap_or_default();
    anyhow::ensure!(
        !name.is_empty() && !name.starts_with("system:"),
        "it names nobody, or one of the cluster's own users"
    );
    let listed = claims.get(login.groups_claim.as_deref().unwrap_or("groups"));
    let groups = listed
        .into_iter()
        .flat_map(|listed| listed.as_array().map_or(std::slice::from_ref(listed), Vec::as_slice));
    let groups: Vec<String> = groups.filter_map(Value::as_str).map(String::from).collect();
    let audits_all = groups.iter().any(|group| login.auditors.contains(group));
    Ok((Person { name: name.to_owned(), groups }, audits_all))
}

fn verify(token: &str, issuer: &str, audience: &str, keys: &Value) -> anyhow::Result<Claims> {
    let header = jsonwebtoken::decode_header(token)?;
    anyhow::ensure!(!AlgorithmFamily::Hmac.algorithms().contains(&header.alg), "wrong algorithm");
    let mut keys = keys.get("keys").and_then(Value::as_array).into_iter().flatten();
    let key = keys.find(|key| key.get("kid").and_then(Value::as_str) == header.kid.as_deref());
    let key = Jwk::deserialize(key.context("its issuer has no such key")?)?;
    let mut validation = Validation::new(header.alg);
    validation.set_issuer(&[issuer]);
    validation.set_audience(&[audience]);
    validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
    validation.validate_nbf = true;
    Ok(jsonwebtoken::decode::<Claims>(token, &DecodingKey::from_jwk(&key)?, &validation)?.claims)
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
    use ed25519_dalek::{Signer, SigningKey};
    use serde_json::json;

    use super::*;

    fn token(seed: u8, changes: Value) -> String {
        let mut claims = json!({"iss": "https://login.test", "aud": "remit", "sub": "17", "exp": 4_000_000_000u64});
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let signed = [json!({"alg": "EdDSA", "kid": "k"}), claims]
            .map(|part| BASE64URL.encode(part.to_string()))
            .join(".");
        format!(
            "{signed}.{}",
            BASE64URL
                .encode(SigningKey::from_bytes(&[seed; 32]).sign(signed.as_bytes()).to_bytes())
        )
    }

    fn issuer() -> Issuer {
        let public = BASE64URL.encode(SigningKey::from_bytes(&[1; 32]).verifying_key());
        let login = json!({"issuer": "https://login.test", "audience": "remit", "groupsClaim": "teams", "auditors": ["security"]});
        let keys = json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": "k", "x": public}]});
        let issuer = Issuer::default();
        issuer.set(TokenIssuer { url: "https://cluster.test".into(), keys: json!({"keys": []}) });
        issuer.set_logins(vec![LoginKeys { login: serde_json::from_value(login).unwrap(), keys }]);
        issuer
    }

    #[test]
    fn a_login_names_a_person_only_by_a_token_meant_for_remit() {
        let cases = [
            (1, json!({"email": "a@acme.example"}), Some("a@acme.example")),
            (1, json!({"email": "a@acme.example", "email_verified": false}), Some("17")),
            (2, json!({}), None),
            (1, json!({"aud": "other"}), None),
            (1, json!({"exp": 1}), None),
            (1, json!({"iss": "https://cluster.test"}), None),
            (1, json!({"sub": "system:serviceaccount:remit-system:remit-auditor"}), None),
        ];
        for (seed, changes, name) in cases {
            assert_eq!(
                issuer()
                    .person(&token(seed, changes.clone()))
                    .ok()
                    .map(|person| person.name)
                    .as_deref(),
                name,
                "{changes}"
            );
        }
    }

    #[test]
    fn only_a_logins_auditors_read_records() {
        let audited = |teams| {
            issuer().audited_namespace(&token(1, json!({"teams": teams})), "remit-system").ok()
        };
        assert_eq!(
            [audited(json!(["a", "security"])), audited(json!("security")), audited(json!(["a"]))],
            [Some(None), Some(None), None]
        );
    }
}
