//! JSON Web Signatures over canonical JSON, in each of the forms that ATN's documents take.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Algorithm, PublicKey, SigningKey};
use crate::json::Json;

/// A receipt has the most: one for each party.
const MAX_SIGNATURES: usize = 2;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("is not a JWS: {0}")]
    Malformed(String),
    #[error("is signed with the algorithm {0:.32}, which is not accepted")]
    Algorithm(String),
    #[error("is not signed by a key that is trusted for it")]
    Signature,
    #[error("cannot be signed")]
    Signing,
}

/// A signed JSON document whose signatures are not checked yet.
#[derive(Clone, Debug, PartialEq)]
pub struct Jws {
    encoded: String,
    payload: Value,
    signatures: Vec<Signature>,
}

#[derive(Clone, Debug, PartialEq)]
struct Signature {
    protected: String,
    algorithm: Algorithm,
    bytes: Vec<u8>,
}

/// The RFC 8785 form.
pub fn canonical(value: &Value) -> String {
    let (text, mut written) = (value.to_string(), String::new());
    match Json::parse(text.as_bytes()) {
        Ok(json) => json.write_canonical(&mut |part| written.push_str(part)),
        // Too deep or too wide, so whoever reads it refuses it in any form.
        Err(_) => return text,
    }
    written
}

fn malformed(why: impl ToString) -> Error {
    Error::Malformed(why.to_string())
}

fn strictly(bytes: &[u8]) -> Result<Value, Error> {
    serde_json::from_str(Json::parse(bytes).map_err(malformed)?.text()).map_err(malformed)
}

fn decode(part: &str) -> Result<Vec<u8>, Error> {
    BASE64.decode(part).map_err(|_| malformed("a part is not base64url"))
}

fn member<'a>(object: &'a Value, name: &str) -> Result<&'a str, Error> {
    let found = object.get(name).and_then(Value::as_str);
    found.ok_or_else(|| malformed(format_args!("it has no {name}")))
}

impl Signature {
    fn read(protected: &str, signature: &str) -> Result<Self, Error> {
        let header = strictly(&decode(protected)?)?;
        let named = header.get("alg").ok_or_else(|| malformed("it names no alg"))?;
        let algorithm =
            Algorithm::deserialize(named).map_err(|_| Error::Algorithm(named.to_string()))?;
        if header.get("crit").is_some() {
            return Err(malformed("it has critical extensions"));
        }
        Ok(Self { protected: protected.to_owned(), algorithm, bytes: decode(signature)? })
    }

    fn to_json(&self) -> Value {
        json!({"protected": self.protected, "signature": BASE64.encode(&self.bytes)})
    }
}

impl Jws {
    pub fn sign(document: &impl Serialize, key: &SigningKey) -> Result<Self, Error> {
        let payload = serde_json::to_value(document).map_err(|_| Error::Signing)?;
        Self { encoded: BASE64.encode(canonical(&payload)), payload, signatures: Vec::new() }
            .countersigned(key)
    }

    pub fn countersigned(mut self, key: &SigningKey) -> Result<Self, Error> {
        let algorithm = key.algorithm();
        let protected =
            BASE64.encode(json!({"alg": algorithm, "kid": key.public().id()}).to_string());
        let bytes = key.sign(format!("{protected}.{}", self.encoded).as_bytes())?;
        self.signatures.push(Signature { protected, algorithm, bytes });
        Ok(self)
    }

    /// Reads the compact form, or any that [`Jws::from_json`] does.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        match str::from_utf8(bytes).map(str::trim) {
            Ok(text) if !text.starts_with('{') => Self::compact(text, None),
            _ => Self::from_json(&strictly(bytes)?),
        }
    }

    /// Reads the flattened or the general form, or a document whose `signature` is a compact JWS of the rest of it.
    pub fn from_json(json: &Value) -> Result<Self, Error> {
        if json.get("payload").is_none() {
            let (signature, mut rest) = (member(json, "signature")?, json.clone());
            rest.as_object_mut().and_then(|rest| rest.remove("signature"));
            return Self::compact(signature, Some(&rest));
        }
        let listed = json.get("signatures").and_then(Value::as_array);
        let listed = listed.map_or(std::slice::from_ref(json), Vec::as_slice);
        if !(1..=MAX_SIGNATURES).contains(&listed.len()) {
            return Err(malformed(format_args!("it must have 1 to {MAX_SIGNATURES} signatures")));
        }
        let read = |one| Signature::read(member(one, "protected")?, member(one, "signature")?);
        Self::new(member(json, "payload")?, listed.iter().map(read).collect::<Result<_, _>>()?)
    }

    fn compact(text: &str, around: Option<&Value>) -> Result<Self, Error> {
        let [protected, encoded, signature] = text.split('.').collect::<Vec<_>>()[..] else {
            return Err(malformed("it does not have three parts"));
        };
        let signatures = vec![Signature::read(protected, signature)?];
        let Some(around) = around.map(canonical) else { return Self::new(encoded, signatures) };
        if encoded.is_empty() {
            return Self::new(&BASE64.encode(around), signatures);
        }
        let jws = Self::new(encoded, signatures)?;
        (canonical(&jws.payload) == around).then_some(jws).ok_or(Error::Signature)
    }

    fn new(encoded: &str, signatures: Vec<Signature>) -> Result<Self, Error> {
        Ok(Self { payload: strictly(&decode(encoded)?)?, encoded: encoded.to_owned(), signatures })
    }

    /// The document, which serves only to choose the keys to verify it with.
    pub fn unverified(&self) -> &Value {
        &self.payload
    }

    /// The document, if one of `keys` signed it.
    pub fn verify(&self, keys: &[PublicKey]) -> Result<&Value, Error> {
        self.signer(keys).map(|_| &self.payload)
    }

    pub fn signer<'k>(&self, keys: &'k [PublicKey]) -> Result<&'k PublicKey, Error> {
        let signer = |Signature { protected, algorithm, bytes }: &Signature| {
            let signed = format!("{protected}.{}", self.encoded);
            keys.iter().find(|key| key.verifies(*algorithm, signed.as_bytes(), bytes))
        };
        self.signatures.iter().find_map(signer).ok_or(Error::Signature)
    }

    /// The flattened form, or with a countersignature the general one. Its members are in canonical order.
    pub fn to_json(&self) -> Value {
        let payload = &self.encoded;
        match &self.signatures[..] {
            [Signature { protected, bytes, .. }] => {
                json!({"payload": payload, "protected": protected, "signature": BASE64.encode(bytes)})
            }
            all => {
                json!({"payload": payload, "signatures": Vec::from_iter(all.iter().map(Signature::to_json))})
            }
        }
    }

    /// The document with its compact JWS as its `signature`, which is how a link of a delegation chain is signed.
    pub fn to_embedded(&self) -> Value {
        let mut json = self.payload.clone();
        if let (Some(members), [first, ..]) = (json.as_object_mut(), &self.signatures[..]) {
            let compact =
                format!("{}.{}.{}", first.protected, self.encoded, BASE64.encode(&first.bytes));
            members.insert("signature".into(), compact.into());
        }
        json
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Algorithm::*;

    fn key(algorithm: Algorithm, holder: &str) -> SigningKey {
        SigningKey::derive(&[7; 32], algorithm, holder).unwrap()
    }

    #[test]
    fn each_algorithm_verifies_in_each_form_and_only_under_its_own_key() {
        let document = json!({"b": 1, "a": "é"});
        for algorithm in [EdDsa, Es256, MlDsa44, MlDsa65, MlDsa87] {
            let (ours, other) = (key(algorithm, "a"), key(algorithm, "b"));
            let jwk = serde_json::to_string(key(algorithm, "a").public()).unwrap();
            let public: [PublicKey; 1] = [serde_json::from_str(&jwk).unwrap()];
            let jws = Jws::sign(&document, &ours).unwrap();
            let compact = jws.to_embedded()["signature"].as_str().unwrap().to_owned();
            let detached = compact.replace(&format!(".{}.", jws.encoded), "..");
            for text in [
                jws.to_json().to_string(),
                jws.to_embedded().to_string(),
                json!({"a": "é", "b": 1, "signature": detached}).to_string(),
                compact,
            ] {
                let read = Jws::parse(text.as_bytes()).unwrap();
                assert_eq!(read.verify(&public), Ok(&document), "{text}");
                assert_eq!(read.verify(&[other.public().clone()]), Err(Error::Signature));
            }
            let both = Jws::from_json(&jws.countersigned(&other).unwrap().to_json()).unwrap();
            assert!(both.verify(&public).is_ok() && both.verify(&[other.public().clone()]).is_ok());
        }
    }

    #[test]
    fn refuses_what_is_unsigned_altered_or_ambiguous() {
        let compact = |header: &str, payload: &str| {
            Jws::parse(format!("{}.{}.", BASE64.encode(header), BASE64.encode(payload)).as_bytes())
        };
        for alg in ["none", "HS256", "RS256"] {
            let header = json!({"alg": alg}).to_string();
            assert!(matches!(compact(&header, "{}"), Err(Error::Algorithm(_))), "{alg}");
        }
        for (header, payload) in [
            ("{}", "{}"),
            (r#"{"alg":"EdDSA","crit":["b64"]}"#, "{}"),
            (r#"{"alg":"EdDSA"}"#, r#"{"a":1,"a":2}"#),
        ] {
            assert!(matches!(compact(header, payload), Err(Error::Malformed(_))), "{header}");
        }
        let mut link = Jws::sign(&json!({"scope": ["a"]}), &key(EdDsa, "a")).unwrap().to_embedded();
        link["scope"] = json!(["a", "b"]);
        assert_eq!(Jws::from_json(&link), Err(Error::Signature));
    }
}
