use super::*;
use crate::Key;

fn team() -> Object {
    let peer = |name: &str, domain: &str| {
        format!(
            "{{name: {name}, protocol: A2A, url: 'https://{name}.test', credential: {{mtls: {{serverID: 'spiffe://{domain}/ns/team/agent/aide'}}}}}}"
        )
    };
    let upstreams = [peer("aide", "cluster.local"), peer("foreign", "partner.test")].join(", ");
    object("AgentNamespace", "team", &format!("{{parent: root, upstreams: [{upstreams}]}}"))
}

#[test]
fn a_callers_bundle_follows_what_its_peer_holds() {
    let lead = "mandate: {allow: [{upstream: aide}, {upstream: foreign}], delegation: {attenuate: [Scopes]}}";
    let mut snapshot =
        Snapshot::from_iter([object("AgentNamespace", "root", ROOT), team(), agent("lead", lead)]);
    let compared = |snapshot: &Snapshot| {
        let bundle = snapshot.agent("team", "lead", now()).unwrap().bundle(snapshot.governor(), 1);
        Vec::from_iter(bundle.peers.into_iter().map(|it| (it.upstream, it.excess)))
    };
    assert_eq!(compared(&snapshot), [], "a peer that does not exist is unknown");
    let waiver = "{target: {agent: {namespace: team, name: aide}}, waive: [Enforcement], expires: '2030-01-01T00:00:00Z', reason: x}";
    for (changed, excess) in [
        (agent("aide", lead), None),
        (
            agent("aide", "mandate: {allow: [{upstream: git}]}"),
            Some("it may call git *, and this agent may not"),
        ),
        (agent("aide", "parent: nobody"), Some("its mandate does not resolve")),
        (agent("aide", "mandate: {allow: []}"), None),
        (
            object("Exemption", "e", waiver),
            Some("it is in Monitor mode, so nothing holds it to its mandate"),
        ),
    ] {
        assert!(snapshot.affected_by(&changed).contains(&Key::agent("team", "lead")));
        snapshot.insert(changed);
        assert_eq!(compared(&snapshot), [("aide".to_owned(), excess.map(str::to_owned))]);
    }
    let unrelated = agent("other", "mandate: {allow: []}");
    assert!(!snapshot.affected_by(&unrelated).contains(&Key::agent("team", "lead")));
}
