//! An image that already ran does not depend on its registry, or on the webhook's memory.

use super::*;
use remit_e2e::{NODE_IP, REGISTRY, REMIT_NAMESPACE, eventually, provenance};

fn run_once(namespace: &Namespace, image: &Image) {
    namespace
        .apply(
            &merged(pod("{}", &with_image(&image.tagged())), "metadata: {name: first}").to_string(),
        )
        .success();
    namespace
        .wait("agent/worker", &format!("jsonpath={{.status.images[0].image}}={}", image.pinned()));
}

#[test]
fn age_is_judged_only_when_an_agent_first_runs_a_digest() {
    let (image, signer) = (Image::busybox("admission/worker"), Signer::generate());
    let built = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(48);
    signer.attest_with(
        &image.pinned(),
        "slsaprovenance1",
        &merged(provenance(), &format!("runDetails: {{metadata: {{finishedOn: '{built}'}}}}")),
        &[],
    );
    let policy = |age| {
        json!({"attestation": {"maxAge": age, "signers": [{"publicKey": signer.public_key()}]}})
            .to_string()
    };
    let namespace = team("aged", &policy("3d"));
    namespace.agent("newcomer", &agent_spec("{}"));
    run_once(&namespace, &image);

    namespace.govern(&root_spec(&policy("1d")));
    let newcomer = pod(
        "{metadata: {labels: {remit.dev/agent: newcomer}}, spec: {serviceAccountName: newcomer}}",
        &with_image(&image.tagged()),
    );
    assert_rejected(namespace.dry_run(&newcomer.to_string()), &["longer ago than maxAge 1d"]);
    namespace.dry_run(&pod("{}", &with_image(&image.tagged())).to_string()).success();
}

#[test]
fn a_run_under_an_exemption_does_not_count_as_the_first() {
    let namespace = team("waived-age", "attestation: {maxAge: 1d}");
    let spec = format!(
        "{{target: {{agentNamespace: {}}}, waive: [Attestation], expires: '2099-01-01T00:00:00Z'}}",
        namespace.name
    );
    let exemption = Scoped::apply(&manifest("Exemption", &namespace.name, &spec));
    namespace.wait_ready(&format!("exemption/{}", namespace.name));
    run_once(&namespace, &ATTESTED.0);
    drop(exemption);
    assert_rejected(namespace.dry_run(&pod("{}", "{}").to_string()), &["maxAge 1d"]);
}

#[test]
fn what_was_remembered_counts_for_nothing_under_another_signer() {
    let namespace = team("resigned", "{}");
    run_once(&namespace, &ATTESTED.0);
    namespace.govern(&root_spec(
        &json!({"attestation": {"signers": [{"publicKey": Signer::generate().public_key()}]}})
            .to_string(),
    ));
    assert_rejected(
        namespace.dry_run(&pod("{}", &with_image(&ATTESTED.0.pinned())).to_string()),
        &["not attested"],
    );
}

mod alone {
    use super::*;

    /// Sends the webhook's lookups to a closed port, until it is dropped.
    struct Outage(Value);

    impl Outage {
        fn begin() -> Self {
            let outage = Self(
                kubectl(&["get", "governor/default", "-o=json"]).json()["spec"]["registries"]
                    .take(),
            );
            let dead = std::net::TcpListener::bind((NODE_IP, 0)).unwrap().local_addr().unwrap();
            set_registries(
                &json!([{"host": REGISTRY, "plainHTTP": true, "mirror": dead.to_string()}]),
            )
            .success();
            outage
        }
    }

    impl Drop for Outage {
        fn drop(&mut self) {
            eventually("the registry is put back", || set_registries(&self.0).result());
        }
    }

    fn set_registries(registries: &Value) -> Ran {
        kubectl(&[
            "patch",
            "governor/default",
            "--type=merge",
            "-p",
            &json!({"spec": {"registries": registries}}).to_string(),
        ])
    }

    #[test]
    fn an_outage_stops_only_new_images_even_after_a_restart() {
        let namespace = team("outage", "{}");
        let unseen = UNATTESTED.tagged();
        run_once(&namespace, &ATTESTED.0);
        let _outage = Outage::begin();
        kubectl(&[
            "delete",
            "pods",
            "-n",
            REMIT_NAMESPACE,
            "-l=app.kubernetes.io/component=webhook",
        ])
        .success();
        kubectl(&["rollout", "status", "-n", REMIT_NAMESPACE, "deployment/remit-webhook"])
            .success();

        for reference in [ATTESTED.0.tagged(), ATTESTED.0.pinned()] {
            let admitted = eventually("the webhook answers", || {
                namespace.dry_run(&pod("{}", &with_image(&reference)).to_string()).result()
            });
            assert_says(&admitted, &[&ATTESTED.0.digest, "remit-proxy"]);
        }
        assert_says(
            &namespace
                .dry_run(&pod("{}", &with_image(&unseen)).to_string())
                .failure()
                .to_lowercase(),
            &["cannot reach"],
        );
    }
}
