//! Who gets an SVID, and who may read or write evidence.

use std::process::Command;

use remit_e2e::{BUSYBOX, Namespace, Probe, kubectl, remit, repo_path, run};
use serde_json::{Value, json};

/// The status and body of a GET, or of a POST with `body`, through the API server's service proxy.
fn ask(service: &str, path: &str, remit_token: Option<&str>, body: Option<Value>) -> String {
    let config = kubectl(&["config", "view", "--raw", "-o", "json"]).json();
    let text = |pointer| config.pointer(pointer).unwrap().as_str().unwrap();
    let server = text("/clusters/0/cluster/server");
    let url =
        format!("{server}/api/v1/namespaces/remit-system/services/https:{service}:443/proxy{path}");
    let bearer = format!("Bearer {}", text("/users/0/user/token"));
    let mut headers = json!({"Authorization": bearer, "Content-Type": "application/json"});
    if let Some(token) = remit_token {
        headers["Remit-Token"] = json!(token.trim());
    }
    let ca = format!("{}/ca.crt", std::env::var("CLUSTER").unwrap());
    let mut python = Command::new("python");
    python.arg(repo_path("e2e/programs/request.py")).args([ca, url, headers.to_string()]);
    run(python.args(body.map(|body| body.to_string()))).success()
}

#[test]
fn only_a_kubelet_gets_the_sidecars_token_and_only_a_stamped_pod_an_svid() {
    let namespace = Namespace::new("unstamped");
    let asked = namespace.kubectl(&["create", "token", "default", "--audience=remit.dev/sidecar"]);
    assert!(asked.failure().contains("only a kubelet"));

    let token = json!({"serviceAccountToken": {"audience": "remit.dev/sidecar", "path": "token"}});
    let spec = json!({
        "terminationGracePeriodSeconds": 1,
        "containers": [{"name": "main", "image": BUSYBOX, "volumeMounts": [{"name": "token", "mountPath": "/token"}]}],
        "volumes": [{"name": "token", "projected": {"sources": [token]}}],
    });
    namespace.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "plain"}, "spec": spec}).to_string()).success();
    namespace.wait_ready("pod/plain");
    let read = |path| namespace.exec("plain", &["cat", path]).success();
    for (token, refusal) in [
        (read("/token/token"), "it has no stamp"),
        (read("/var/run/secrets/kubernetes.io/serviceaccount/token"), "needs a pod's token"),
        ("garbage".to_owned(), "needs a pod's token"),
    ] {
        let said =
            ask("remit-operator", "/v1/svid", None, Some(json!({"token": token, "csr": ""})));
        assert!(said.contains(refusal), "{said}");
    }
}

#[test]
fn the_authority_takes_nothing_without_an_svid_and_gives_nothing_without_a_token() {
    let sidecar = "/v1/sidecars/00000000-0000-4000-8000-000000000000";
    for path in [
        "/v1/sync".to_owned(),
        format!("{sidecar}/lease"),
        format!("{sidecar}/segments"),
        format!("{sidecar}/close"),
    ] {
        let said = ask("remit-authority", &path, None, Some(json!({})));
        assert!(said.starts_with("401 this needs an SVID"), "{path}: {said}");
    }
    assert!(ask("remit-authority", "/v1/audit", None, None).starts_with("401 this needs a token"));
    assert!(ask("remit-authority", "/v1/audit", Some("garbage"), None).starts_with("401"));
}

#[test]
fn a_team_reads_its_own_records_and_no_others() {
    let probes = [Probe::start("ours"), Probe::start("theirs")];
    for probe in &probes {
        assert!(probe.gets_through());
        probe.namespace.audit_records(|records| !records.is_empty());
    }
    let [ours, theirs] = probes.each_ref().map(|probe| &probe.namespace);
    let member = format!("--serviceaccount={}:default", ours.name);
    ours.kubectl(&["create", "rolebinding", "member", "--clusterrole=remit-auditor", &member])
        .success();
    let mut config = kubectl(&["config", "view", "--raw", "-o", "json"]).json();
    config["users"][0]["user"] =
        json!({"token": ours.kubectl(&["create", "token", "default"]).success().trim()});
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    let export = |scope: &[&str]| {
        remit(
            &[&["audit", "export", "--kubeconfig", file.path().to_str().unwrap()], scope].concat(),
        )
    };

    let own = export(&["-n", &ours.name]).success();
    assert!(
        own.lines().count() > 1
            && own
                .lines()
                .skip(1)
                .all(|line| line.contains(&format!("\"agent\":\"{}/probe\"", ours.name))),
        "{own}"
    );
    assert!(export(&["-n", &theirs.name]).failure().contains("forbidden"));
    assert!(export(&["-A"]).failure().contains("forbidden"));
    let all = remit(&["audit", "export", "-A"]).success();
    assert!(all.contains(&ours.name) && all.contains(&theirs.name));

    // The authority holds a token to its namespace too, whatever the command line asks for.
    let (own, other) = (format!("?namespace={}", ours.name), format!("?namespace={}", theirs.name));
    for (account, audience, query, status) in [
        ("remit-auditor", "remit.dev/authority", own.as_str(), "200"),
        ("remit-auditor", "remit.dev/authority", &other, "403"),
        ("remit-auditor", "remit.dev/authority", "", "403"),
        ("remit-auditor", "elsewhere", &own, "401"),
        ("probe", "remit.dev/authority", &own, "403"),
    ] {
        let token = ours.kubectl(&["create", "token", account, "--audience", audience]).success();
        let said = ask("remit-authority", &format!("/v1/audit{query}"), Some(&token), None);
        assert!(said.starts_with(status), "{account} {audience} {query}: {said}");
    }
}

#[test]
fn a_token_buys_only_its_own_agents_svid_and_nothing_once_its_pod_is_gone() {
    let probe = Probe::start("bound");
    let namespace = &probe.namespace;
    let kubelet = format!("--kubeconfig={}/kubelet.kubeconfig", std::env::var("CLUSTER").unwrap());
    let bound =
        ["--audience=remit.dev/sidecar", "--bound-object-kind=Pod", "--bound-object-name=probe"];
    let uid = format!(
        "--bound-object-uid={}",
        namespace.get("pod/probe")["metadata"]["uid"].as_str().unwrap()
    );
    let token = namespace
        .kubectl(&[&["create", "token", "probe", &kubelet, &uid], &bound[..]].concat())
        .success();
    let dir = tempfile::tempdir().unwrap();
    let request = |names: &str| {
        let new = "req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -subj / -addext";
        let csr = run(Command::new("openssl")
            .args(new.split(' '))
            .arg(format!("subjectAltName={names}"))
            .current_dir(&dir));
        ask(
            "remit-operator",
            "/v1/svid",
            None,
            Some(json!({"token": token.trim(), "csr": csr.success()})),
        )
    };
    let id = |agent| format!("URI:spiffe://cluster.local/ns/{}/agent/{agent}", namespace.name);
    assert!(request(&id("probe")).starts_with("200"));
    assert!(request(&id("admin")).starts_with("403"));
    assert!(
        request(&format!("{},DNS:remit-authority.remit-system.svc", id("probe")))
            .starts_with("403")
    );
    namespace.kubectl(&["delete", "pod/probe"]).success();
    assert!(request(&id("probe")).starts_with("401"));
}
