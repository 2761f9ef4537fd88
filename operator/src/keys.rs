//! The operator's keys, made once and kept in a Secret that outlives an uninstall.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context as _;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD as BASE64, URL_SAFE_NO_PAD as BASE64URL};
use jiff::Timestamp;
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
use crate::context::{Context, OPERATOR};
use crate::rotation::Roots;

const SECRET: &str = "remit-keys";
const ROOTS: &str = "roots.json";

pub(crate) type Files = BTreeMap<&'static str, String>;

pub(crate) struct Keys {
    roots: Mutex<(Roots, Arc<Ca>)>,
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
        let seed = || random::bytes::<32>().map(|seed| BASE64URL.encode(seed));
        let roots = serde_json::to_string(&Roots::first(Timestamp::now())?)?;
        Ok([(ROOTS, roots), ("bundle.key", seed()?), ("stamp.key", seed()?)].into())
    }

    fn read(secret: &Value) -> anyhow::Result<Self> {
        let mut files = Files::new();
        let mut read = |name| {
            let text = secret_file(secret, name).with_context(|| format!("it has no {name}"))?;
            files.insert(name, text.clone());
            anyhow::Ok(text)
        };
        let stamp_seed = read("stamp.key")?;
        let roots: Roots = serde_json::from_str(&read(ROOTS)?)?;
        let ca = Arc::new(roots.ca(Timestamp::now())?);
        Ok(Self {
            roots: Mutex::new((roots, ca)),
            bundle: read("bundle.key")?.parse()?,
            stamps: KeySet(vec![stamp_seed.parse::<SigningKey>()?.public()]),
            stamp_seed,
            files,
        })
    }

    pub(crate) fn bundle_keys(&self) -> KeySet {
        KeySet(vec![self.bundle.public()])
    }

    pub(crate) fn ca(&self) -> Arc<Ca> {
        Arc::clone(&self.roots.lock().1)
    }

    /// Takes whichever step of CA rotation is due, and says when the next is.
    ///
    /// A new root is stored before it is used. This also puts the Secret back if it is deleted: running pods trust no
    /// other keys.
    pub(crate) async fn rotate(&self, context: &Context) -> anyhow::Result<Timestamp> {
        let (period, now) =
            (context.cache.read().governor().ca_rotation().to_std(), Timestamp::now());
        let roots = self.roots.lock().0.advanced(period, now)?;
        let mut files = self.files.clone();
        files.insert(ROOTS, serde_json::to_string(&roots)?);
        context.secrets.ensure(secret(&context.config.namespace, SECRET, &files)).await?;
        let (ca, next) = (Arc::new(roots.ca(now)?), roots.next_step(period, now)?);
        *self.roots.lock() = (roots, ca);
        Ok(next)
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
    current: Mutex<Current>,
}

struct Current {
    credential: Credential,
    trusted: String,
    client: reqwest::Client,
}

impl Current {
    fn issue(ca: &Ca, server: &Server) -> anyhow::Result<Self> {
        let credential = ca.issue_server(server)?;
        let client = tls::client(ca.trusted(), Some(&credential), Lookup::default())?;
        Ok(Self { credential, trusted: ca.trusted().to_owned(), client })
    }
}

impl OwnCertificate {
    pub(crate) fn new(ca: &Ca, namespace: &str, trust_domain: &str) -> anyhow::Result<Self> {
        let current = Current::issue(ca, &Server::new("operator", namespace, trust_domain))?;
        Ok(Self { tls: ServerTls::new(&current.credential)?, current: Mutex::new(current) })
    }

    pub(crate) fn renew_if_due(
        &self,
        ca: &Ca,
        namespace: &str,
        trust_domain: &str,
    ) -> anyhow::Result<()> {
        let (server, mut current) =
            (Server::new("operator", namespace, trust_domain), self.current.lock());
        if current.trusted != ca.trusted()
            || !ca.still_serves(&current.credential, &server, OffsetDateTime::now_utc())
        {
            let renewed = Current::issue(ca, &server)?;
            self.tls.replace(&renewed.credential)?;
            *current = renewed;
        }
        Ok(())
    }

    pub(crate) fn tls(&self) -> ServerTls {
        self.tls.clone()
    }

    pub(crate) fn client(&self) -> reqwest::Client {
        self.current.lock().client.clone()
    }
}
