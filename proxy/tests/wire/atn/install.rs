//! A real authority and real sidecars for the Agent `n/a`. The test stands in for the operator.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use ed25519_dalek::{Signer, SigningKey};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, SanType};
use remit_core::atn::{Answer, Ask};
use remit_core::messages::{AUTHORITY_AUDIENCE, OPERATOR_PATH};
use remit_transport::atn::Broker;
use remit_transport::exchange;
use remit_transport::lookup::Lookup;
use remit_transport::tls::{self, Credential};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::task::JoinHandle;

use super::{eventually, patched};
use crate::harness::Proxy;

/// Nothing else in these tests listens there, so a port that was free stays so.
const HOST: &str = "127.0.0.2";

pub(super) struct Ca(CertifiedIssuer<'static, KeyPair>);

impl Ca {
    pub(super) fn new() -> Self {
        let mut root = CertificateParams::default();
        root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap())
    }

    pub(super) fn pem(&self) -> String {
        self.0.pem()
    }

    /// For an IP address or a SPIFFE ID.
    pub(super) fn issue(&self, name: &str) -> Credential {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        let uri = |_| SanType::URI(name.try_into().unwrap());
        params.subject_alt_names = vec![name.parse().map_or_else(uri, SanType::IpAddress)];
        params.distinguished_name.push(rcgen::DnType::CommonName, "leaf");
        let certificate = params.signed_by(&key, &self.0).unwrap().pem();
        Credential { certificate, key: key.serialize_pem() }
    }
}

pub(super) struct Install {
    pub(super) origin: String,
    domain: &'static str,
    address: SocketAddr,
    ca: Ca,
    dir: TempDir,
    /// What the operator sends.
    sync: Mutex<Value>,
    authority: JoinHandle<anyhow::Result<()>>,
}

/// A sidecar's way to its authority.
struct Uplink(reqwest::Client, String);

impl Broker for Uplink {
    fn ask<'a>(&'a self, ask: &'a Ask) -> BoxFuture<'a, anyhow::Result<Answer>> {
        Box::pin(exchange::json(self.0.post(&self.1), ask))
    }
}

fn run(dir: &TempDir, listen: SocketAddr) -> JoinHandle<anyhow::Result<()>> {
    tokio::spawn(remit_authority::run(remit_authority::Config {
        namespace: "remit".into(),
        secrets_dir: dir.path().into(),
        state_dir: dir.path().into(),
        listen,
        admin_listen: "127.0.0.1:0".parse().unwrap(),
    }))
}

fn free_address() -> SocketAddr {
    TcpListener::bind((HOST, 0)).unwrap().local_addr().unwrap()
}

fn login_key() -> SigningKey {
    SigningKey::from_bytes(&[9; 32])
}

impl Install {
    pub(super) async fn start(domain: &'static str, algorithm: &str) -> Self {
        let (ca, dir, address) = (Ca::new(), tempfile::tempdir().unwrap(), free_address());
        let Credential { certificate, key } = ca.issue(HOST);
        for (file, text) in [("tls.crt", certificate), ("tls.key", key), ("ca.crt", ca.pem())] {
            std::fs::write(dir.path().join(file), text).unwrap();
        }
        let (origin, x) =
            (format!("https://{address}"), BASE64.encode(login_key().verifying_key()));
        let keys = json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "x": x}]});
        let sync = json!({
            "leaseSeconds": 900, "origin": origin, "agents": [], "atn": {"algorithm": algorithm},
            "issuer": {"url": "https://cluster.test", "keys": keys},
        });
        let install = Self {
            authority: run(&dir, address),
            origin,
            domain,
            address,
            ca,
            dir,
            sync: sync.into(),
        };
        install.sync(json!({})).await;
        install
    }

    /// Starts another authority on the same store, at a new address that only its own sidecars use.
    pub(super) async fn restart(&mut self) {
        self.authority.abort();
        self.address = free_address();
        self.authority = run(&self.dir, self.address);
        self.sync(json!({})).await;
    }

    pub(super) fn client(&self, path: Option<&str>) -> reqwest::Client {
        let svid = path.map(|path| self.ca.issue(&format!("spiffe://{}{path}", self.domain)));
        tls::client(&self.ca.pem(), svid.as_ref(), Lookup::default()).unwrap()
    }

    pub(super) fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.address)
    }

    pub(super) fn agent(&self) -> String {
        format!("{}/agents/n/a", self.origin)
    }

    pub(super) async fn sync(&self, changes: Value) {
        let sync = patched(self.sync.lock().clone(), &changes);
        *self.sync.lock() = sync.clone();
        let (client, url) = (self.client(Some(OPERATOR_PATH)), self.url("/v1/sync"));
        eventually("the authority takes a sync", async || {
            exchange::json::<Value>(client.post(&url), &sync).await.ok()
        })
        .await;
    }

    /// Gives the authority the bundle that a sidecar has.
    pub(super) async fn publish(&self, sidecar: &Proxy) {
        let bundle = json!(sidecar.standing.borrow().bundle);
        let signed = format!(".{}.", BASE64.encode(bundle.to_string()));
        self.sync(json!({"agents": [[{"namespace": "n", "name": "a"}, {"bundle": signed}]]})).await;
    }

    /// Its entry in a partner's `federation`.
    pub(super) async fn listing(&self) -> Value {
        let keys = exchange::send(self.client(None).get(self.url("/v1/atn/keys"))).await.unwrap();
        let key = serde_json::from_slice::<Value>(&keys).unwrap()["keys"][0].to_string();
        json!({"origin": self.origin, "caBundle": self.ca.pem(), "keys": [key]})
    }

    pub(super) fn broker(&self) -> Arc<dyn Broker> {
        let url = self.url(&format!("/v1/sidecars/{}/atn", uuid::Uuid::nil()));
        Arc::new(Uplink(self.client(Some("/ns/n/agent/a")), url))
    }

    pub(super) async fn sidecar(&self, protocol: &str, url: &str, settings: Value) -> Proxy {
        let state = tempfile::tempdir().unwrap().into();
        let sidecar =
            Proxy::start_with(None, Some(self.broker()), state, protocol, url, settings).await;
        self.publish(&sidecar).await;
        sidecar
    }

    /// The receipts in its evidence log, once there are `count`.
    pub(super) async fn receipts(&self, count: usize) -> Vec<Value> {
        let claims = json!({
            "iss": "https://cluster.test", "aud": AUTHORITY_AUDIENCE, "exp": 4_000_000_000u64,
            "sub": "system:serviceaccount:remit:remit-auditor",
        });
        let signed =
            [json!({"alg": "EdDSA"}), claims].map(|it| BASE64.encode(it.to_string())).join(".");
        let token =
            format!("{signed}.{}", BASE64.encode(login_key().sign(signed.as_bytes()).to_bytes()));
        eventually("the receipts are logged", async || {
            let request = self.client(None).get(self.url("/v1/evidence")).bearer_auth(&token);
            let export = String::from_utf8(exchange::send(request).await.unwrap()).unwrap();
            let lines = export.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
            let events = lines.map(|line| line["entry"]["event"].clone());
            let receipts: Vec<_> = events.filter(|event| event["kind"] == "Agreement").collect();
            (receipts.len() >= count).then_some(receipts)
        })
        .await
    }
}
