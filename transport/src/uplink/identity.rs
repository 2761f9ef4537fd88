//! The sidecar's keys, and the certificate with which it proves to the authority that its pod was admitted.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use ed25519_dalek::SigningKey;
use rcgen::{CertificateParams, DistinguishedName, KeyPair, SanType};
use remit_core::bundle::spiffe_id;
use remit_core::messages::{SvidRequest, SvidResponse};
use remit_core::pod;
use tokio::sync::watch;

use super::Config;
use super::lease::replace_file;
use crate::backoff::Backoff;
use crate::lookup::Lookup;
use crate::tls::{self, Credential};
use crate::{exchange, random};

/// The key in `path`, made on first use, so that it outlasts a restart of the container.
pub(super) fn signing_key(path: &Path) -> anyhow::Result<SigningKey> {
    let seed = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            random::bytes::<32>().and_then(|seed| {
                replace_file(path, &seed)?;
                Ok(seed.to_vec())
            })
        }
        found => found,
    };
    let seed = seed.with_context(|| format!("cannot keep a key in {}", path.display()))?;
    SigningKey::try_from(seed.as_slice())
        .with_context(|| format!("{} is not a key", path.display()))
}

/// The operator, as the issuer of certificates.
#[derive(Clone)]
pub(super) struct Operator {
    pub(super) config: Arc<Config>,
    pub(super) lookup: Lookup,
}

impl Operator {
    pub(super) fn spiffe_id(&self) -> String {
        spiffe_id(
            &self.config.trust.trust_domain,
            &self.config.agent.namespace,
            &self.config.agent.name,
        )
    }

    /// Asks for a certificate for `key`, with the pod's token as proof.
    pub(super) async fn certify(&self, path: &str, key: &KeyPair) -> anyhow::Result<SvidResponse> {
        let file = self.config.mounted(pod::TOKEN_DIR, pod::TOKEN_FILE);
        let token =
            fs::read_to_string(&file).with_context(|| format!("cannot read {}", file.display()))?;
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.subject_alt_names = vec![SanType::URI(self.spiffe_id().try_into()?)];
        let csr = params.serialize_request(key)?.pem()?;
        let roots = fs::read_to_string(self.latest_roots())
            .unwrap_or_else(|_| self.config.trust.ca.clone());
        let request =
            tls::client(&roots, None, self.lookup.clone())?.post(self.config.operator.join(path)?);
        exchange::json(request, &SvidRequest { token, csr }).await
    }

    /// The roots in the pod's spec grow old as the CA is replaced. Each pass brings the latest.
    fn latest_roots(&self) -> PathBuf {
        self.config.mounted(pod::STATE_DIR, "roots.pem")
    }

    /// Keeps a client that the authority accepts, with a new key halfway through each certificate's life.
    pub(super) async fn keep_pass(self, current: watch::Sender<Option<reqwest::Client>>) {
        let mut backoff = Backoff::new("cannot get a certificate for the authority");
        loop {
            match self.pass().await {
                Ok((client, lifetime)) => {
                    current.send_replace(Some(client));
                    backoff.reset();
                    tokio::time::sleep(lifetime / 2).await;
                }
                Err(error) => backoff.wait(&error).await,
            }
        }
    }

    async fn pass(&self) -> anyhow::Result<(reqwest::Client, Duration)> {
        let key = KeyPair::generate()?;
        let SvidResponse { certificate, lifetime_seconds, roots, bundle_keys } =
            self.certify("/v1/pass", &key).await?;
        let client = tls::client(
            &roots,
            Some(&Credential { certificate, key: key.serialize_pem() }),
            self.lookup.clone(),
        )?;
        replace_file(&self.config.latest_bundle_keys(), &serde_json::to_vec(&bundle_keys)?)?;
        replace_file(&self.latest_roots(), roots.as_bytes())?;
        Ok((client, Duration::from_secs(lifetime_seconds)))
    }
}
