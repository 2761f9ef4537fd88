//! SVIDs from cert-manager and SPIRE, on their real CRDs, and rotation of the built-in CA.
//!
//! Neither program can be installed here. The test plays cert-manager's approver and issuer with openssl, and SPIRE's
//! Workload API is tested in `remit-transport`.

mod alone {
    use std::process::Command;

    use remit_e2e::{Probe, REMIT_NAMESPACE, eventually, kubectl, repo_path, run, run_with_input};
    use serde_json::{Value, json};

    use crate::outage::alone::Settings;

    /// False if the file, which is other people's work, is not beside the checkout.
    fn install_crd(file: &str) -> bool {
        let path = repo_path("../shared/vectors/crds").join(file);
        if !path.exists() {
            assert!(std::env::var("CI").as_deref() != Ok("true"), "{} is missing", path.display());
            eprintln!("skipped: {} is missing", path.display());
            return false;
        }
        kubectl(&["apply", "--server-side", "-f", path.to_str().unwrap()]).success();
        kubectl(&["wait", "--for=condition=Established", "-f", path.to_str().unwrap()]).success();
        true
    }

    fn home(args: &[&str]) -> remit_e2e::Ran {
        kubectl(&[&["-n", REMIT_NAMESPACE], args].concat())
    }

    #[test]
    fn a_certificate_request_waits_for_approval_reports_a_denial_and_the_pod_starts_once_one_is_signed()
     {
        if !install_crd("cert-manager.io_certificaterequests.yaml") {
            return;
        }
        let issuer = json!({"name": "spiffe-ca", "kind": "ClusterIssuer"});
        let _settings = Settings::set(json!({"identity": {"certManager": {"issuerRef": issuer}}}));
        let probe = Probe::define("cert-manager", json!({}));
        let namespace = &probe.namespace;
        namespace.apply(&Probe::pod("probe").to_string()).success();
        let next_request = |not: &Value| {
            eventually("a CertificateRequest is made", || {
                let all =
                    home(&["get", "certificaterequests", "-o", "json"]).json()["items"].take();
                let is_new = |request: &&Value| {
                    let name = &request["metadata"]["name"];
                    name != not && name.as_str().unwrap().starts_with(&namespace.name)
                };
                all.as_array().unwrap().iter().find(is_new).cloned().ok_or("none")
            })
        };
        let answer = |request: &Value, status: Value| {
            let (name, patch) = (
                request["metadata"]["name"].as_str().unwrap(),
                json!({"status": status}).to_string(),
            );
            home(&[
                "patch",
                "certificaterequest",
                name,
                "--subresource=status",
                "--type=merge",
                "-p",
                &patch,
            ])
            .success();
        };
        let pod_is_told = |text: &str| {
            eventually("the pod has an Event", || {
                let events = namespace.kubectl(&["events", "--for", "pod/probe"]).success();
                events.contains(text).then_some(()).ok_or(events)
            });
            assert_eq!(namespace.get("pod/probe")["status"]["phase"], "Pending");
        };

        let first = next_request(&Value::Null);
        assert_eq!(
            (&first["spec"]["issuerRef"]["name"], &first["spec"]["duration"]),
            (&json!("spiffe-ca"), &json!("3600s"))
        );
        pod_is_told("is waiting for approval");
        answer(
            &first,
            json!({"conditions": [{"type": "Denied", "status": "True", "reason": "Policy", "message": "not today"}]}),
        );
        pod_is_told("Policy: not today");

        let (second, dir) =
            (next_request(&first["metadata"]["name"]), tempfile::tempdir().unwrap());
        let shell = |script: &str| {
            let mut shell = Command::new("sh");
            shell.args(["-ec", script]).current_dir(&dir);
            shell
        };
        let ca = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=ca -keyout ca.key -out ca.crt";
        let ca = run(&mut shell(&format!("{ca}; base64 -w0 ca.crt"))).success();
        let sign = "base64 -d | openssl x509 -req -CA ca.crt -CAkey ca.key -copy_extensions copy -days 2 | base64 -w0";
        let certificate =
            run_with_input(&mut shell(sign), second["spec"]["request"].as_str().unwrap()).success();
        let conditions =
            json!([{"type": "Approved", "status": "True"}, {"type": "Ready", "status": "True"}]);
        answer(&second, json!({"conditions": conditions, "certificate": certificate, "ca": ca}));

        namespace.wait_ready("pod/probe");
        assert!(probe.gets_through());
        assert_eq!(
            namespace.get("pod/probe")["status"]["initContainerStatuses"][0]["restartCount"],
            0
        );
        let hours_left = (probe.metric("remit_sidecar_svid_expiry_timestamp_seconds") as i64
            - jiff::Timestamp::now().as_second())
            / 3600;
        assert_eq!(hours_left, 47, "the SVID is the issuer's, with the two days that it gave");
        assert!(
            !home(&["get", "certificaterequests", "-o", "name"])
                .success()
                .contains(&namespace.name)
        );
    }

    #[test]
    fn under_spire_each_agent_has_a_cluster_spiffe_id_and_only_its_sidecar_the_socket() {
        if !install_crd("spire.spiffe.io_clusterspiffeids.yaml") {
            return;
        }
        let _settings = Settings::set(json!({"identity": {"spire": {"className": "main"}}}));
        let probe = Probe::define("spire", json!({}));
        let (namespace, name) = (&probe.namespace, &probe.namespace.name);
        let object = format!("clusterspiffeid/remit.{name}.probe");
        let spec = namespace.get(&object)["spec"].take();
        assert_eq!(
            spec["spiffeIDTemplate"],
            format!("spiffe://cluster.local/ns/{name}/agent/probe")
        );
        assert_eq!(
            spec["workloadSelectorTemplates"],
            json!(["k8s:container-name:remit-proxy", "k8s:sa:probe"])
        );
        assert_eq!(spec["className"], "main");

        let mut pod = Probe::pod("probe");
        let admitted = namespace.dry_run(&pod.to_string()).json()["spec"].take();
        let all = ["initContainers", "containers"]
            .iter()
            .flat_map(|list| admitted[list].as_array().unwrap());
        let holders =
            all.filter(|container| container["volumeMounts"].to_string().contains("remit-spiffe"));
        assert_eq!(
            holders.map(|container| &container["name"]).collect::<Vec<_>>(),
            ["remit-proxy"]
        );
        assert!(admitted["volumes"].to_string().contains("csi.spiffe.io"));
        pod["spec"]["volumes"] = json!([{"name": "own", "csi": {"driver": "csi.spiffe.io"}}]);
        assert!(namespace.dry_run(&pod.to_string()).failure().contains("for the sidecar alone"));

        namespace.kubectl(&["delete", "agent/probe"]).success();
        namespace.wait(&object, "delete");
    }

    #[test]
    fn replacing_the_ca_fails_no_call_and_no_admission() {
        let roots =
            || home(&["get", "configmap/remit-roots", "-o", r"jsonpath={.data.ca\.crt}"]).success();
        let before = roots();
        let signer = before.split_inclusive("-----END CERTIFICATE-----").next().unwrap().trim();
        let _short =
            Settings::set(json!({"identity": {"builtin": {"lifetime": "20s"}}, "lease": "20s"}));
        let probe = Probe::start("rotation");
        let _rotating = Settings::set(json!({"keyRotation": "50s"}));
        let steady = || {
            assert!(probe.gets_through());
            probe.namespace.dry_run(&Probe::pod("second").to_string()).success();
        };
        eventually("the first root is retired", || {
            steady();
            if roots().contains(signer) { Err("it is not") } else { Ok(()) }
        });
        // The pod's spec names only the retired root, so a renewal now shows that the sidecar learned the new one.
        let expiry = || probe.metric("remit_sidecar_svid_expiry_timestamp_seconds");
        let last = expiry();
        eventually("the SVID is renewed", || {
            steady();
            (expiry() > last).then_some(()).ok_or("it is not")
        });
        probe.namespace.audit_records(|records| records.len() == probe.requests());
    }
}
