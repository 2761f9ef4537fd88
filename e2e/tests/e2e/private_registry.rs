//! Admission reads a registry that has its own CA and wants a password.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
};

use remit_e2e::{Image, NODE_IP, Namespace, REMIT_NAMESPACE, Signer, eventually, kubectl, unique};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::attestation::{governed, pod, signed_by};

const PASSWORD: &str = "open-sesame";
const PASSWORD_BCRYPT: &str = "$2b$04$abcdefghijklmnopqrstuuXcjcm5avyCiJoD2uS24xa2lb6fjMB3G";

/// A second door, with TLS and a password, to the images in the cluster's registry.
struct PrivateRegistry {
    host: String,
    ca: String,
    process: Child,
    _files: TempDir,
}

impl PrivateRegistry {
    fn start() -> Self {
        let files = TempDir::new().unwrap();
        let host = TcpListener::bind((NODE_IP, 0)).unwrap().local_addr().unwrap().to_string();
        let identity = rcgen::generate_simple_self_signed([NODE_IP.into()]).unwrap();
        let config = json!({
            "version": "0.1",
            "storage": {"filesystem": {"rootdirectory": format!("{}/registry", std::env::var("CLUSTER").unwrap())}},
            "http": {"addr": host, "tls": {"certificate": "tls.crt", "key": "tls.key"}},
            "auth": {"htpasswd": {"realm": "private", "path": "users"}},
        });
        for (name, content) in [
            ("tls.crt", identity.cert.pem()),
            ("tls.key", identity.signing_key.serialize_pem()),
            ("users", format!("team:{PASSWORD_BCRYPT}\n")),
            ("config.json", config.to_string()),
        ] {
            fs::write(files.path().join(name), content).unwrap();
        }
        let mut serve = Command::new("docker-registry");
        serve
            .args(["serve", "config.json"])
            .current_dir(&files)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let registry =
            Self { host, ca: identity.cert.pem(), process: serve.spawn().unwrap(), _files: files };
        eventually("the private registry listens", || TcpStream::connect(&registry.host));
        registry
    }

    fn pull_secret(&self, namespace: &str, name: &str, password: &str) {
        let (server, password) =
            (format!("--docker-server={}", self.host), format!("--docker-password={password}"));
        kubectl(&[
            "create",
            "secret",
            "docker-registry",
            name,
            "-n",
            namespace,
            "--docker-username=team",
            &server,
            &password,
        ])
        .success();
    }
}

impl Drop for PrivateRegistry {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// An entry of the Governor's registries, for as long as this lives.
struct Listed;

impl Listed {
    fn new(entry: Value) -> Self {
        Self::patch(json!({"op": "add", "path": "/spec/registries/0", "value": entry})).success();
        Self
    }

    fn patch(operation: Value) -> remit_e2e::Ran {
        kubectl(&[
            "patch",
            "governor/default",
            "--type=json",
            "-p",
            &json!([operation]).to_string(),
        ])
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        let _ = Self::patch(json!({"op": "remove", "path": "/spec/registries/0"}));
    }
}

#[track_caller]
fn assert_refused(namespace: &Namespace, pod: &Value, expected: &str) {
    eventually(&format!("the refusal says {expected:?}"), || {
        let ran = namespace.dry_run(&pod.to_string());
        if !ran.succeeded() && ran.stderr.contains(expected) { Ok(()) } else { Err(ran) }
    });
}

#[track_caller]
fn assert_admitted(namespace: &Namespace, pod: &Value) -> Value {
    let pod = eventually("the pod is admitted", || namespace.dry_run(&pod.to_string()).result());
    serde_json::from_str::<Value>(&pod).unwrap()["spec"]["containers"][0]["image"].take()
}

mod alone {
    use super::*;

    #[test]
    fn a_login_comes_from_the_pod_or_its_service_account_and_serves_no_one_else() {
        let (signer, image) = (Signer::generate(), Image::busybox("private/app"));
        signer.attest(&image);
        let (registry, namespace) = (PrivateRegistry::start(), governed(&signed_by(&[&signer])));
        let bare = pod(&format!("{}/private/app:{}", registry.host, image.tag));
        assert_refused(&namespace, &bare, "invalid peer certificate");

        let _listed = Listed::new(json!({"host": registry.host, "caBundle": registry.ca}));
        assert_refused(&namespace, &bare, "refused anonymous access");

        registry.pull_secret(&namespace.name, "wrong", "guess");
        registry.pull_secret(&namespace.name, "right", PASSWORD);
        let mut with_secrets = bare.clone();
        with_secrets["spec"]["imagePullSecrets"] = json!([{"name": "wrong"}]);
        assert_refused(&namespace, &with_secrets, "not authorised to read");
        with_secrets["spec"]["imagePullSecrets"] =
            json!([{"name": "absent"}, {"name": "wrong"}, {"name": "right"}]);
        assert_admitted(&namespace, &with_secrets);
        assert!(namespace.dry_run(&bare.to_string()).failure().contains("not authorised to read"));

        let patch = json!({"imagePullSecrets": [{"name": "right"}]}).to_string();
        namespace.kubectl(&["patch", "serviceaccount/app", "-p", &patch]).success();
        assert_admitted(&namespace, &bare);
    }

    #[test]
    fn a_short_name_is_read_from_the_governors_mirror_with_its_login() {
        let (signer, image) = (Signer::generate(), Image::busybox("hub/library/python"));
        signer.attest(&image);
        let (registry, namespace) = (PrivateRegistry::start(), governed(&signed_by(&[&signer])));
        let (secret, name) = (unique("mirror"), format!("python:{}", image.tag));
        registry.pull_secret(REMIT_NAMESPACE, &secret, PASSWORD);
        let mirror = format!("{}/hub", registry.host);
        let _listed = Listed::new(
            json!({"host": "docker.io", "mirror": mirror, "caBundle": registry.ca, "pullSecretName": secret}),
        );
        // Once this later entry shows, so does the mirror, and nothing asks Docker Hub itself.
        let _direct = Listed::new(json!({"host": registry.host, "caBundle": registry.ca}));
        assert_refused(&namespace, &pod(&format!("{mirror}/library/{name}")), "anonymous access");

        assert_eq!(assert_admitted(&namespace, &pod(&name)), format!("{name}@{}", image.digest));
        kubectl(&["delete", "secret", &secret, "-n", REMIT_NAMESPACE]).success();
    }
}
