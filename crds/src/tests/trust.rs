use remit_core::trust::Attested;

use super::{agent, cluster, lines, now, object};

#[test]
fn earned_holds_for_all_beneath_and_brings_the_limits_of_the_lower_levels() {
    let mut cluster = cluster();
    let levels = |cluster: &crate::Snapshot| {
        let bundle = cluster.agent("team", "solo", now()).unwrap().bundle(cluster.governor(), 1);
        bundle.trust.earned.map(|levels| {
            levels
                .iter()
                .map(|chain| chain.links()[0].rule.to_string())
                .collect::<Vec<_>>()
                .join(" ")
        })
    };
    cluster.insert(agent("solo", "clearance: L2"));
    assert_eq!(levels(&cluster), None);
    cluster.insert(object(
        "AgentNamespace",
        "middle",
        "{parent: root, abstract: true, trust: Earned}",
    ));
    let team = object("AgentNamespace", "team", "{parent: middle, trust: Assigned}");
    let expected =
        "Exceeds spec.trust: asks for Assigned, but AgentNamespace/middle spec.trust is Earned";
    assert_eq!(lines(cluster.review(&team, None, now())), [expected]);
    cluster.insert(team);
    assert_eq!(levels(&cluster).unwrap(), "Clearance/L0 Clearance/L1");
}

#[test]
fn code_is_attested_only_as_far_as_admission_enforces_it() {
    let signers = "signers: [{keyless: {issuer: 'https://issuer.test', subject: ci}}]";
    for (settings, expected) in [
        (format!("attestation: {{{signers}}}"), Attested::Provenance),
        (format!("attestation: {{require: Signature, {signers}}}"), Attested::Signature),
        (format!("attestation: {{{signers}}}, mode: Monitor"), Attested::Nothing),
        ("attestation: {require: None}".into(), Attested::Nothing),
    ] {
        let mut cluster = cluster();
        cluster.insert(object("AgentNamespace", "team", &format!("{{principal: a, {settings}}}")));
        let bundle = cluster.agent("team", "lead", now()).unwrap().bundle(cluster.governor(), 1);
        assert_eq!((bundle.trust.code, bundle.unresolved), (expected, None), "{settings}");
    }
}
