//! Unmodified clients in a pod reach HTTPS, gRPC, TLS and TCP upstreams, under either kind of capture.

use std::process::Command;
use std::sync::LazyLock;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use remit_e2e::{Image, Namespace, REGISTRY, Ran, kubectl, run, tools_path};
use serde_json::{Value, json};

/// Python with gRPC, and curl, git and Node.
pub(crate) static IMAGE: LazyLock<Image> = LazyLock::new(|| {
    let base = format!("{REGISTRY}/clients:base");
    let mut append = Command::new("crane");
    append
        .args(["append", "-b", &Image::python("clients").tagged(), "-t", &base, "-f"])
        .arg(tools_path("clients-layer.tar.gz"));
    run(&mut append).success();
    Image::derive(&base, "clients", &["--env=PATH=/usr/local/bin:/usr/bin", "--env=HOME=/tmp"])
});

fn pod(name: &str, labels: Value, mut container: Value) -> String {
    container["name"] = json!("main");
    container["image"] = json!(IMAGE.tagged());
    container["securityContext"] = json!({
        "runAsNonRoot": true, "allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"},
    });
    let account = labels.get("remit.dev/agent").unwrap_or(&json!("default")).clone();
    let spec = json!({"serviceAccountName": account, "terminationGracePeriodSeconds": 5, "containers": [container]});
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": labels}, "spec": spec}).to_string()
}

/// Starts `programs/upstreams.py`, and returns its host and the CA that vouches for it.
fn start_upstreams(tools: &Namespace) -> (String, String) {
    let host = format!("upstreams.{}.svc", tools.name);
    let mut ca = CertificateParams::default();
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.distinguished_name.push(DnType::CommonName, "Acme");
    let (ca, key) = (
        CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap(),
        KeyPair::generate().unwrap(),
    );
    let certificate = CertificateParams::new([host.clone()]).unwrap().signed_by(&key, &ca).unwrap();
    let container = json!({
        "command": ["python", "/programs/upstreams.py"],
        "env": [{"name": "CERTIFICATE", "value": certificate.pem()}, {"name": "KEY", "value": key.serialize_pem()}],
        "readinessProbe": {"tcpSocket": {"port": 7000}, "periodSeconds": 1},
    });
    tools.apply(&pod("upstreams", json!({"app": "upstreams"}), container)).success();
    tools
        .kubectl(&["create", "service", "clusterip", "upstreams", "--tcp=8443,8444,9443,7000"])
        .success();
    (host, ca.pem())
}

fn clients_reach_their_upstreams(capture: &str) -> (Namespace, Namespace, String) {
    let (tools, team) = (Namespace::new("upstreams"), Namespace::new("clients"));
    let (host, ca) = start_upstreams(&tools);
    if capture == "Explicit" {
        kubectl(&[
            "label",
            "namespace",
            &team.name,
            "pod-security.kubernetes.io/enforce=restricted",
        ])
        .success();
    }
    let upstreams = json!([
        {"name": "web", "protocol": "HTTP", "url": format!("https://{host}:8443"), "caBundle": ca, "credential": {"secret": {}}},
        {"name": "shop", "protocol": "GRPC", "url": format!("https://{host}:9443"), "caBundle": ca},
        {"name": "sealed", "protocol": "TLS", "url": format!("tls://{host}:8444")},
        {"name": "db", "protocol": "TCP", "url": format!("tcp://{host}:7000")},
    ]);
    let policy = json!({"dlp": [{"name": "emails", "builtin": "Email", "action": "Redact", "scope": "Response", "exceptTools": ["GET /git/*", "POST /git/*"]}]});
    let settings = json!({"principal": "a@acme.example", "capture": capture, "attestation": {"require": "None"}, "upstreams": upstreams, "policy": policy});
    team.govern(&settings.to_string());
    let allow = json!([
        {"upstream": "web", "actions": ["GET /hello", "GET /git/site/info/refs", "POST /git/site/git-upload-pack"]},
        {"upstream": "shop", "actions": ["shop.Cart/Add"]},
        {"upstream": "sealed"},
        {"upstream": "db"},
    ]);
    team.agent(
        "clients",
        &json!({"workload": {"images": [IMAGE.repository]}, "mandate": {"allow": allow}})
            .to_string(),
    );
    team.kubectl(&[
        "create",
        "secret",
        "generic",
        "remit-credentials",
        "--from-literal=web=sesame",
    ])
    .success();
    let container = json!({"command": ["python", "/programs/agent.py", "idle"], "env": [{"name": "UPSTREAM_CA", "value": ca}]});
    team.apply(&pod("clients", json!({"remit.dev/agent": "clients"}), container)).success();
    tools.wait_ready("pod/upstreams");
    team.wait_ready("pod/clients");

    let exec = |command: &[&str]| team.exec("clients", command);
    let python = |script: String| -> Ran { exec(&["python", "-c", &script]) };
    let url = format!("https://{host}:8443/hello");
    remit_e2e::eventually("the Service has its endpoint", || {
        exec(&["curl", "-fsS", &url]).result()
    });
    for ran in [
        python(format!("import urllib.request as r; print(r.urlopen('{url}').read().decode())")),
        exec(&["node", "-e", &format!("fetch('{url}').then(r => r.text()).then(console.log)")]),
        exec(&["curl", "-sS", "--http1.1", &url]),
    ] {
        assert_eq!(ran.success().trim(), "hello [REDACTED:emails]");
    }
    assert_eq!(
        exec(&["curl", "-sS", "--http2", "-w", " %{http_version}", &url]).success(),
        "hello [REDACTED:emails] 2"
    );
    assert!(exec(&["curl", "-sS", &url.replace("hello", "admin")]).success().contains("AIP-E001"));
    exec(&["git", "clone", &format!("https://{host}:8443/git/site"), "/tmp/site"]).success();
    assert_eq!(exec(&["git", "-C", "/tmp/site", "log", "--format=%s"]).success(), "first\n");

    let grpc = |method: &str| {
        python(format!(
            "import grpc; channel = grpc.secure_channel('{host}:9443', grpc.ssl_channel_credentials(), compression=grpc.Compression.Gzip); \
             print(channel.unary_unary('/shop.Cart/{method}')(b'\\n\\x50' + b'ada@acme.example'.ljust(80))[2:].decode().strip())"
        ))
    };
    assert_eq!(grpc("Add").success(), "****************\n");
    let refused = grpc("Erase").failure();
    assert!(refused.contains("PERMISSION_DENIED") && refused.contains("AIP-E001"), "{refused}");

    // Not opened: the client checks the upstream's own certificate, and nothing is added or redacted.
    let sealed = format!(
        "import os, ssl, urllib.request as r; own = ssl.create_default_context(cadata=os.environ['UPSTREAM_CA']); \
         print(r.urlopen('https://{host}:8444/sealed', context=own).read().decode())"
    );
    assert_eq!(python(sealed).success(), "hello ada@acme.example\n");

    let heard = tools.kubectl(&["logs", "upstreams"]).success();
    assert!(
        heard.contains("GET /hello Bearer sesame") && heard.contains("GET /sealed None"),
        "{heard}"
    );
    assert_eq!((heard.contains("admin"), heard.matches("gRPC").count()), (false, 1), "{heard}");
    (tools, team, host)
}

#[test]
fn under_redirect_capture() {
    let (tools, team, host) = clients_reach_their_upstreams("Redirect");
    let python = |script: String| {
        team.exec("clients", &["python", "-c", &format!("import socket, ssl; {script}")])
    };
    assert_eq!(
        python(format!("print(socket.create_connection(('{host}', 7000)).recv(5).decode())"))
            .success(),
        "ready\n"
    );

    // A forged server name gets neither a tunnel nor an upstream of that name.
    let before = tools.kubectl(&["logs", "upstreams"]).success();
    let forge = |port: u16| {
        python(format!(
            "s = ssl._create_unverified_context().wrap_socket(socket.create_connection(('{host}', {port})), server_hostname='other.invalid'); \
             s.sendall(b'GET /hello HTTP/1.1\\r\\nHost: other.invalid\\r\\n\\r\\n'); print(s.recv(12).decode())"
        ))
    };
    assert_eq!(forge(8443).success(), "HTTP/1.1 400\n");
    assert!(forge(8444).failure().contains("do_handshake"));
    assert_eq!(tools.kubectl(&["logs", "upstreams"]).success(), before);
}

#[test]
fn under_explicit_capture_and_restricted_pod_security() {
    clients_reach_their_upstreams("Explicit");
}
