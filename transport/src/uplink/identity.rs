//! The sidecar's keys, and the SVID that the operator gives for its pod-bound token.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use ed25519_dalek::SigningKey;
use jiff::Timestamp;
use remit_core::messages::{SvidRequest, SvidResponse};
use remit_core::pod;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::sync::watch;

use super::Config;
use crate::backoff::Backoff;
use crate::lookup::Lookup;
use crate::tls::{self, Credential};
use crate::{exchange, random};

pub(super) struct Svid {
    pub(super) spiffe_id: String,
    pub(super) expires: Timestamp,
    /// Shows this SVID to servers.
    pub(super) client: reqwest::Client,
}

/// The key in `path`, made on first use, so that it outlasts a restart of the container.
pub(super) fn signing_key(path: &Path) -> anyhow::Result<SigningKey> {
    let seed = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            random::bytes::<32>().and_then(|seed| {
                super::lease::replace_file(path, &seed)?;
                Ok(seed.to_vec())
            })
        }
        found => found,
    };
    let seed = seed.with_context(|| format!("cannot keep a key in {}", path.display()))?;
    SigningKey::try_from(seed.as_slice())
        .with_context(|| format!("{} is not a key", path.display()))
}

/// Gets an SVID, and a new one with a new key halfway through each one's life.
pub(super) async fn keep_svid(
    config: &Config,
    operator: &reqwest::Client,
    lookup: &Lookup,
    current: watch::Sender<Option<Svid>>,
) {
    let mut backoff = Backoff::new("cannot get an SVID");
    loop {
        match request(config, operator, lookup).await {
            Ok((svid, lifetime)) => {
                tracing::info!(spiffe_id = svid.spiffe_id, expires = %svid.expires, "got an SVID");
                current.send_replace(Some(svid));
                backoff.reset();
                tokio::time::sleep(lifetime / 2).await;
            }
            Err(error) => backoff.wait(&error).await,
        }
    }
}

async fn request(
    config: &Config,
    operator: &reqwest::Client,
    lookup: &Lookup,
) -> anyhow::Result<(Svid, Duration)> {
    let path = config.mounted(pod::TOKEN_DIR, pod::TOKEN_FILE);
    let token =
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let key = rcgen::KeyPair::generate()?;
    let csr = rcgen::CertificateParams::default().serialize_request(&key)?.pem()?;
    let request = operator.post(config.operator.join("/v1/svid")?);
    let SvidResponse { certificate, lifetime_seconds } =
        exchange::json(request, &SvidRequest { token, csr }).await?;

    let spiffe_id =
        spiffe::cert::spiffe_id_from_der(&CertificateDer::from_pem_slice(certificate.as_bytes())?)?;
    let client = tls::client(
        &config.trust.ca,
        Some(&Credential { certificate, key: key.serialize_pem() }),
        lookup.clone(),
    )?;
    let lifetime = Duration::from_secs(lifetime_seconds);
    let expires = Timestamp::now().checked_add(lifetime)?;
    Ok((Svid { spiffe_id: spiffe_id.to_string(), expires, client }, lifetime))
}
