use super::{
    super::{
        evidence::{Descriptor, Evidence},
        keyless::Root,
    },
    registry::{BUNDLE, StandIn},
    signing::{base64, changed, envelope, provenance},
};
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, CustomExtension,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, PublicKeyData, SanType, SigningKey, date_time_ymd,
};
use remit_crds::image::Digest;
use serde_json::{Value, json};
use sigstore_verify::trust_root::{SIGSTORE_GITHUB_TRUSTED_ROOT, SIGSTORE_STAGING_TRUSTED_ROOT};

const ISSUER: &str = "https://login.example";
const WORKFLOW: &str = "https://git.example/acme/app/build.yml@refs/tags/v1";
const SOURCE: &str = "https://git.example/acme/app";
/// Within the one day for which certificates are valid, which is long past.
const SIGNED_AT: &str = "2026-01-01T12:00:00Z";

/// Stands in for Fulcio and Rekor, whose programs no package registry has.
struct Sigstore {
    authority: CertifiedIssuer<'static, KeyPair>,
    log: KeyPair,
}

impl Sigstore {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = CertifiedIssuer::self_signed(params, p256()).unwrap();
        Self { authority, log: p256() }
    }

    fn log_id(&self) -> String {
        Digest::of(&self.log.subject_public_key_info()).hex().into()
    }

    fn policy(&self) -> Value {
        let always = json!({"start": "2020-01-01T00:00:00Z"});
        let key = base64(self.log.subject_public_key_info());
        let root = json!({
            "mediaType": "application/vnd.dev.sigstore.trustedroot+json;version=0.1",
            "certificateAuthorities": [{
                "uri": "https://ca.example", "subject": {}, "validFor": always,
                "certChain": {"certificates": [{"rawBytes": base64(self.authority.der())}]},
            }],
            "tlogs": [{
                "baseUrl": "https://log.example", "hashAlgorithm": "SHA2_256",
                "publicKey": {"rawBytes": key, "keyDetails": "PKIX_ECDSA_P256_SHA_256", "validFor": always},
                "logId": {"keyId": base64(hex::decode(self.log_id()).unwrap())},
            }],
        });
        let subject = "https://git.example/acme/app/build.yml@refs/tags/*";
        json!({"signers": [{"keyless": {"issuer": ISSUER, "subject": subject, "trustedRoot": root.to_string()}}]})
    }

    fn certify(&self, key: &KeyPair, issuer: &str, subject: &str, source: &str) -> Certificate {
        let claim = |arc, text: &str| {
            let utf8_string = [&[0x0c, text.len() as u8], text.as_bytes()].concat();
            CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 57264, 1, arc], utf8_string)
        };
        let mut params = CertificateParams::default();
        (params.not_before, params.not_after) =
            (date_time_ymd(2026, 1, 1), date_time_ymd(2026, 1, 2));
        params.subject_alt_names = vec![SanType::URI(subject.try_into().unwrap())];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::CodeSigning];
        params.custom_extensions = vec![claim(8, issuer), claim(12, source)];
        params.signed_by(key, &self.authority).unwrap()
    }

    /// The annotations with which cosign's older layers carry a certificate and a log entry.
    fn record(&self, certificate: &Certificate, kind: &str, spec: Value, time: &str) -> Value {
        let body = json!({"apiVersion": "0.0.1", "kind": kind, "spec": spec});
        let time = time.parse::<jiff::Timestamp>().unwrap().as_second();
        let entry = json!({"body": base64(body.to_string()), "integratedTime": time, "logID": self.log_id(), "logIndex": 7});
        let promise = base64(self.log.sign(entry.to_string().as_bytes()).unwrap());
        json!({
            "dev.sigstore.cosign/certificate": certificate.pem(),
            "dev.sigstore.cosign/bundle": json!({"SignedEntryTimestamp": promise, "Payload": entry}).to_string(),
        })
    }

    fn attest(
        &self,
        registry: &StandIn,
        statement: &Value,
        claims: [&str; 3],
        time: &str,
    ) -> Value {
        let key = p256();
        let (certificate, envelope) =
            (self.certify(&key, claims[0], claims[1], claims[2]), envelope(&key, statement));
        let spec = json!({
            "envelopeHash": hash(&envelope), "payloadHash": hash(statement),
            "signatures": [{"signature": envelope["signatures"][0]["sig"], "verifier": base64(certificate.pem())}],
        });
        let annotations = self.record(&certificate, "dsse", spec, time);
        json!({"mediaType": "application/vnd.dsse.envelope.v1+json", "digest": registry.store(&envelope), "annotations": annotations})
    }
}

fn p256() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn hash(content: &Value) -> Value {
    json!({"algorithm": "sha256", "value": Digest::of(content.to_string().as_bytes()).hex()})
}

#[tokio::test]
async fn a_certificate_counts_only_with_its_identity_its_root_and_its_log_entry() {
    let (registry, sigstore) = (StandIn::start().await, Sigstore::new());
    let digest = registry.push_image("1");
    let statement = changed(provenance(&digest), "/predicate/runDetails/metadata", json!({}));
    let attest = |claims, time| sigstore.attest(&registry, &statement, claims, time);
    let good = attest([ISSUER, WORKFLOW, SOURCE], SIGNED_AT);
    let entry = "/annotations/dev.sigstore.cosign~1bundle";
    let other_entry = attest([ISSUER, WORKFLOW, SOURCE], SIGNED_AT).pointer(entry).unwrap().clone();
    let untrusted = "does not verify against the trusted root";
    let mut policy = sigstore.policy();
    policy["sources"] = json!([{"repository": SOURCE}]);
    let verify = async |layer: Value| {
        registry.put(&format!("manifests/sha256-{}.att", digest.hex()), json!({"layers": [layer]}));
        registry.verify(&digest, &policy).await
    };

    let verified = verify(good.clone()).await.unwrap();
    assert_eq!(verified.signer.unwrap(), format!("{WORKFLOW} ({ISSUER})"));
    assert_eq!(verified.built_at.unwrap().to_string(), SIGNED_AT);
    for (layer, expected) in [
        (
            attest([ISSUER, "https://git.example/x", SOURCE], SIGNED_AT),
            "signed by https://git.example/x (",
        ),
        (
            attest(["https://other.example", WORKFLOW, SOURCE], SIGNED_AT),
            "(https://other.example), who is not",
        ),
        (
            attest([ISSUER, WORKFLOW, "https://git.example/fork"], SIGNED_AT),
            "certificate names the source https://git.example/fork",
        ),
        (attest([ISSUER, WORKFLOW, SOURCE], "2026-01-03T00:00:00Z"), untrusted),
        (
            Sigstore::new().attest(&registry, &statement, [ISSUER, WORKFLOW, SOURCE], SIGNED_AT),
            untrusted,
        ),
        (changed(good.clone(), entry, ""), untrusted),
        (changed(good, entry, other_entry), untrusted),
    ] {
        let error = verify(layer).await.unwrap_err().to_string();
        assert!(error.contains(expected), "{error} lacks {expected}");
    }
}

#[tokio::test]
async fn an_older_keyless_signature_is_verified() {
    let (registry, sigstore, key) = (StandIn::start().await, Sigstore::new(), p256());
    let digest = registry.push_image("1");
    let payload = json!({"critical": {"image": {"docker-manifest-digest": digest}}});
    let signature = base64(key.sign(payload.to_string().as_bytes()).unwrap());
    let certificate = sigstore.certify(&key, ISSUER, WORKFLOW, SOURCE);
    let signed = json!({"content": signature, "publicKey": {"content": base64(certificate.pem())}});
    let spec = json!({"data": {"hash": hash(&payload)}, "signature": signed});
    let mut annotations = sigstore.record(&certificate, "hashedrekord", spec, SIGNED_AT);
    annotations["dev.cosignproject.cosign/signature"] = signature.into();
    let mut policy = sigstore.policy();
    policy["require"] = "Signature".into();
    let mut edited = payload.clone();
    edited["optional"] = json!({});
    for (payload, passes) in [(payload, true), (edited, false)] {
        let media_type = "application/vnd.dev.cosign.simplesigning.v1+json";
        let layer = json!({"mediaType": media_type, "digest": registry.store(&payload), "annotations": annotations});
        registry.put(&format!("manifests/sha256-{}.sig", digest.hex()), json!({"layers": [layer]}));
        let result = registry.verify(&digest, &policy).await;
        assert_eq!(result.is_ok(), passes, "{result:?}");
    }
}

/// Bundles from the real Sigstore instances, which the sigstore-verify crate ships as its own test data.
fn real_bundles() -> std::path::PathBuf {
    let arguments = ["metadata", "--locked", "--format-version=1", "--filter-platform=host-tuple"];
    let metadata = std::process::Command::new(env!("CARGO")).args(arguments).output().unwrap();
    assert!(metadata.status.success(), "{}", String::from_utf8_lossy(&metadata.stderr));
    let metadata: serde_json::Value = serde_json::from_slice(&metadata.stdout).unwrap();
    let package = metadata["packages"]
        .as_array()
        .unwrap()
        .iter()
        .find(|package| package["name"] == "sigstore-verify")
        .unwrap();
    std::path::Path::new(package["manifest_path"].as_str().unwrap())
        .with_file_name("test_data/bundles")
}

#[test]
fn real_bundles_verify_against_their_own_root_alone() {
    let folder = real_bundles();
    let read = |name| std::fs::read_to_string(folder.join(name)).unwrap();
    let public = Root::new(None).unwrap();
    let github = Root::new(Some(SIGSTORE_GITHUB_TRUSTED_ROOT)).unwrap();
    let layer: Descriptor = serde_json::from_value(json!({"mediaType": BUNDLE})).unwrap();
    let verify = |name, root: &Root, digest: &str| {
        let evidence = Evidence::parse(&layer, read(name).as_bytes()).unwrap();
        root.verify(&evidence, &format!("sha256:{digest}").parse().unwrap()).unwrap()
    };
    let package = "54303491a8418fbed24344b513546182c29b43bf282ceb433af65e2299f9271f";
    let release = "76f1fe8593bf227cca2c089e3c16dc95014a8d3e89c5dd220530469ca043c428";

    let holder = verify("conda-attestation.sigstore.json", &public, package).unwrap();
    assert_eq!(holder.issuer, "https://token.actions.githubusercontent.com");
    let origin = holder.origin.unwrap();
    assert_eq!(origin.repository, "https://github.com/prefix-dev/sigstore-example");
    assert_eq!(origin.git_ref.unwrap(), "refs/heads/main");
    let staging = Root::new(Some(SIGSTORE_STAGING_TRUSTED_ROOT)).unwrap();
    verify("conda-attestation-rekor2.sigstore.json", &staging, package).unwrap();
    assert!(verify("conda-attestation-rekor2.sigstore.json", &public, package).is_err());
    assert!(verify("conda-attestation.sigstore.json", &public, release).is_err());
    assert!(verify("conda-attestation.sigstore.json", &github, package).is_err());

    // GitHub's own instance has timestamps in place of a log. Its release signer has no issuer,
    // which is found only once all else has verified.
    let name = "github-private-attestation.sigstore.json";
    assert_eq!(verify(name, &github, release).unwrap_err(), "it names no issuer");
    assert_ne!(verify(name, &public, release).unwrap_err(), "it names no issuer");
}
