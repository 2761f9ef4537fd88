//! TLS that shows the SVID to callers, and learns theirs.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use spiffe::cert::spiffe_id_from_der;

use super::Svid;
use crate::tls;

impl Svid {
    /// A caller need show no certificate, so that it can be told why it is refused. One that it shows must be of
    /// this trust domain.
    pub fn serving_tls(&self) -> anyhow::Result<ServerConfig> {
        let callers =
            WebPkiClientVerifier::builder_with_provider(self.roots.clone(), tls::provider());
        let mut config = ServerConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(callers.allow_unauthenticated().build()?)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(self.certified.clone())));
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        // A resumed session would skip the check of a certificate that has since expired.
        config.send_tls13_tickets = 0;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(config)
    }
}

/// The SPIFFE ID in the chain that a caller showed.
pub fn caller_of(chain: Option<&[CertificateDer<'_>]>) -> Option<String> {
    spiffe_id_from_der(chain?.first()?).ok().map(|id| id.to_string())
}
