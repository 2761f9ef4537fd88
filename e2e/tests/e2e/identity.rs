//! Who gets an SVID, and who may read or write evidence.

use std::process::Command;

use remit_e2e::{BUSYBOX, Namespace, Probe, Ran, kubectl, remit, run_with_input};
use serde_json::{Value, json};

fn post(service: &str, path: &str, body: &Value) -> Ran {
    let url = format!("/api/v1/namespaces/remit-system/services/https:{service}:443/proxy{path}");
    run_with_input(
        Command::new("kubectl").args(["create", "--raw", &url, "-f", "-"]),
        &body.to_string(),
    )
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
            post("remit-operator", "/v1/svid", &json!({"token": token, "csr": ""})).failure();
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
        let said = post("remit-authority", &path, &json!({})).failure();
        assert!(said.contains("needs an SVID"), "{path}: {said}");
    }
    let export =
        "/api/v1/namespaces/remit-system/services/https:remit-authority:443/proxy/v1/audit";
    assert!(kubectl(&["get", "--raw", export]).failure().contains("needs a token"));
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
        !own.is_empty()
            && own.lines().all(|line| line.contains(&format!("\"agent\":\"{}/probe\"", ours.name))),
        "{own}"
    );
    assert!(export(&["-n", &theirs.name]).failure().contains("forbidden"));
    assert!(export(&["-A"]).failure().contains("forbidden"));
    let all = remit(&["audit", "export", "-A"]).success();
    assert!(all.contains(&ours.name) && all.contains(&theirs.name));

    // The authority holds a token to its namespace too, whatever the command line asks for.
    let server = format!(
        "{}/api/v1/namespaces/remit-system/services/https:remit-authority:443/proxy",
        config["clusters"][0]["cluster"]["server"].as_str().unwrap()
    );
    let ask = |account: &str, audience: &str, query: &str| {
        let token = ours.kubectl(&["create", "token", account, "--audience", audience]).success();
        let bearer = config["users"][0]["user"]["token"].as_str().unwrap();
        let script = "import ssl, sys, urllib.request as r\n\
            ask = r.Request(sys.argv[1], headers={'Authorization': 'Bearer ' + sys.argv[2], 'Remit-Token': sys.argv[3]})\n\
            try: print(r.urlopen(ask, context=ssl.create_default_context(cafile=sys.argv[4])).status)\n\
            except r.HTTPError as error: print(error.code)";
        let (url, ca) = (
            format!("{server}/v1/audit{query}"),
            format!("{}/ca.crt", std::env::var("CLUSTER").unwrap()),
        );
        remit_e2e::run(Command::new("python").args(["-c", script, &url, bearer, token.trim(), &ca]))
            .success()
    };
    let (own, other) = (format!("?namespace={}", ours.name), format!("?namespace={}", theirs.name));
    for (account, audience, query, status) in [
        ("remit-auditor", "remit.dev/authority", own.as_str(), "200"),
        ("remit-auditor", "remit.dev/authority", &other, "403"),
        ("remit-auditor", "remit.dev/authority", "", "403"),
        ("remit-auditor", "elsewhere", &own, "401"),
        ("probe", "remit.dev/authority", &own, "403"),
    ] {
        assert_eq!(ask(account, audience, query).trim(), status, "{account} {audience} {query}");
    }
}
