//! The agent's SVID: nothing passes without one, and an `mtls` upstream sees it.

use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, SanType};
use remit_transport::server::{Peer, serve_tls};
use remit_transport::shutdown::CancellationToken;
use remit_transport::svid::{Svid, Svids};
use remit_transport::tls::ServerTls;
use rustls::RootCertStore;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::harness::{Proxy, text};

const AGENT: &str = "spiffe://test/ns/n/agent/a";
const SERVER: &str = "spiffe://test/tickets";

#[tokio::test]
async fn calls_wait_for_a_late_svid_and_show_it_only_to_the_named_server() {
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let ca = CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap();
    let issue = |id: &str| {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.subject_alt_names = vec![SanType::URI(id.try_into().unwrap())];
        (params.signed_by(&key, &ca).unwrap(), key)
    };
    let (dir, (certificate, key)) = (tempfile::tempdir().unwrap(), issue(SERVER));
    for (name, pem) in
        [("tls.crt", certificate.pem()), ("tls.key", key.serialize_pem()), ("ca.crt", ca.pem())]
    {
        std::fs::write(dir.path().join(name), pem).unwrap();
    }
    let (heard, listener) =
        (watch::Sender::new(Vec::new()), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (url, tell) = (format!("https://{}", listener.local_addr().unwrap()), heard.clone());
    let routes = Router::new().fallback(async move |Extension(Peer(id)): Extension<Peer>| {
        tell.send_modify(|all| all.push(id.unwrap().to_string()))
    });
    tokio::spawn(serve_tls(
        listener,
        ServerTls::mutual_from_dir(dir.path()).unwrap(),
        routes,
        CancellationToken::new(),
    ));

    let expecting = |id| json!({"upstream": {"credential": {"mtls": {"serverID": id}}}});
    let svids = watch::Sender::new(None);
    let state = tempfile::tempdir().unwrap().into();
    let proxy =
        Proxy::start_as(Some(Svids(svids.subscribe())), state, "HTTP", &url, expecting(SERVER))
            .await;
    let (status, said) = text(proxy.request("GET", "/")).await;
    assert!(
        status == 503 && said.contains("no current SVID") && proxy.gate.ready().is_err(),
        "{said}"
    );

    let ((certificate, key), mut roots) = (issue(AGENT), RootCertStore::empty());
    roots.add(ca.der().clone()).unwrap();
    let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let svid =
        Svid::new(AGENT, vec![certificate.der().clone()], key, roots, Duration::from_secs(3600));
    svids.send_replace(Some(Arc::new(svid.unwrap())));
    assert_eq!(text(proxy.request("GET", "/")).await.0, 200);

    proxy.change("HTTP", &url, expecting("spiffe://test/other"));
    let (status, said) = text(proxy.request("GET", "/")).await;
    assert!(status == 502 && said.contains("not spiffe://test/other"), "{said}");
    assert_eq!(*heard.borrow(), [AGENT]);
}
