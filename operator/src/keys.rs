//! The operator's keys, made once and kept in a Secret that outlives an uninstall.

use std::collections::BTreeMap;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD as BASE64, URL_SAFE_NO_PAD as BASE64URL};
use k8s_openapi::api::core::v1::Secret;
use kube::api::PostParams;
use kube::{Api, Client};
use parking_lot::Mutex;
use remit_core::signed::{KeySet, SigningKey};
use remit_transport::lookup::Lookup;
use remit_transport::random;
use remit_transport::tls::{self, Credential, ServerTls};
use serde_json::{Value, json};
use time::OffsetDateTime;

use crate::ca::{Ca, Server};
use crate::context::OPERATOR;

pub(crate) const SECRET: &str = "remit-keys";

pub(crate) type Files = BTreeMap<&'static str, String>;

pub(crate) struct Keys {
    pub(crate) ca: Ca,
    pub(crate) bundle: SigningKey,
    /// Checks what the webhook signs.
    pub(crate) stamps: KeySet,
    /// For the webhook, as its Secret holds it.
    pub(crate) stamp_seed: String,
    files: Files,
}

impl Keys {
    pub(crate) async fn load(client: &Client, namespace: &str) -> anyhow::Result<Self> {
        let api = Api::<Secret>::namespaced(client.clone(), namespace);
        let load = async {
            let stored = match api.get_opt(SECRET).await? {
                Some(stored) => stored,
                // A create, which fails rather than replace keys that another process has just made.
                None => {
                    let new =
                        serde_json::from_value(secret(namespace, SECRET, &Self::generate()?))?;
                    api.create(
                        &PostParams { field_manager: Some(OPERATOR.into()), dry_run: false },
                        &new,
                    )
                    .await?
                }
            };
            Self::read(&json!(stored))
        };
        load.await.with_context(|| format!("cannot use Secret {namespace}/{SECRET}"))
    }

    fn generate() -> anyhow::Result<Files> {
        let (root, seed) =
            (Ca::generate_root()?, || random::bytes::<32>().map(|seed| BASE64URL.encode(seed)));
        Ok([
            ("ca.crt", root.certificate),
            ("ca.key", root.key),
            ("bundle.key", seed()?),
            ("stamp.key", seed()?),
        ]
        .into())
    }

    fn read(secret: &Value) -> anyhow::Result<Self> {
        let mut files = Files::new();
        let mut read = |name| {
            let text = secret_file(secret, name).with_context(|| format!("it has no {name}"))?;
            files.insert(name, text.clone());
            anyhow::Ok(text)
        };
        let stamp_seed = read("stamp.key")?;
        Ok(Self {
            ca: Ca::new(Credential { certificate: read("ca.crt")?, key: read("ca.key")? })?,
            bundle: read("bundle.key")?.parse()?,
            stamps: KeySet(vec![stamp_seed.parse::<SigningKey>()?.public()]),
            stamp_seed,
            files,
        })
    }

    pub(crate) fn bundle_keys(&self) -> KeySet {
        KeySet(vec![self.bundle.public()])
    }

    /// The Secret that these keys came from, to put back if it is deleted: running pods trust no others.
    pub(crate) fn secret(&self, namespace: &str) -> Value {
        secret(namespace, SECRET, &self.files)
    }
}

pub(crate) fn secret(namespace: &str, name: &str, files: &Files) -> Value {
    let data: BTreeMap<_, _> =
        files.iter().map(|(name, text)| (name, BASE64.encode(text))).collect();
    let metadata = json!({"namespace": namespace, "name": name, "labels": {"app.kubernetes.io/name": "remit"}});
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data})
}

pub(crate) fn secret_file(secret: &Value, name: &str) -> Option<String> {
    String::from_utf8(BASE64.decode(secret.get("data")?.get(name)?.as_str()?).ok()?).ok()
}

/// The certificate that the operator serves SVIDs with and shows to the authority. It lives only in memory.
pub(crate) struct OwnCertificate {
    tls: ServerTls,
    current: Mutex<(Credential, reqwest::Client)>,
}

impl OwnCertificate {
    pub(crate) fn new(ca: &Ca, namespace: &str, trust_domain: &str) -> anyhow::Result<Self> {
        let credential = ca.issue_server(&Server::new("operator", namespace, trust_domain))?;
        let client = tls::client(ca.root(), Some(&credential), Lookup::default())?;
        Ok(Self { tls: ServerTls::new(&credential)?, current: Mutex::new((credential, client)) })
    }

    pub(crate) fn renew_if_due(
        &self,
        ca: &Ca,
        namespace: &str,
        trust_domain: &str,
    ) -> anyhow::Result<()> {
        let (server, mut current) =
            (Server::new("operator", namespace, trust_domain), self.current.lock());
        if !ca.still_serves(&current.0, &server, OffsetDateTime::now_utc()) {
            let credential = ca.issue_server(&server)?;
            self.tls.replace(&credential)?;
            *current =
                (credential.clone(), tls::client(ca.root(), Some(&credential), Lookup::default())?);
        }
        Ok(())
    }

    pub(crate) fn tls(&self) -> ServerTls {
        self.tls.clone()
    }

    pub(crate) fn client(&self) -> reqwest::Client {
        self.current.lock().1.clone()
    }
}
