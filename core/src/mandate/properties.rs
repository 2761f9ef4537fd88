//! Laws of the algebra, over an alphabet small enough for patterns to collide often.

use super::*;
use crate::{catalogue::Upstream, source::Source};
use proptest::{collection::vec, option, prelude::*, sample::select};
use serde_json::json;

fn grant() -> impl Strategy<Value = Grant> {
    let segments = vec(select(&["/a", "/ab", "/b", "/", "/{x}", "/a{y}"]), 0..3);
    (select(&["a", "ab", "m", "method:a"]), segments, any::<bool>()).prop_map(
        |(head, segments, open)| {
            let text = format!("{head}{}", segments.concat());
            let star = if open && !text.ends_with('}') { "*" } else { "" };
            format!("{text}{star}").parse().unwrap()
        },
    )
}

fn value() -> impl Strategy<Value = String> {
    (
        select(&["a", "ab", "abc", "m", "method:a"]),
        vec(select(&["/a", "/ab", "/abc", "/b", "/c", "/"]), 0..4),
    )
        .prop_map(|(head, segments)| format!("{head}{}", segments.concat()))
}

/// Values that a pattern matches, with each wildcard filled in both its least and an unrelated way.
fn witnesses(grant: &Grant) -> Vec<String> {
    let fill = |parameter: &str, star: &str| {
        let text = grant.as_str().replace("/{x}", "/z").replace("{y}", parameter);
        text.replace('*', star)
    };
    vec![fill("", ""), fill("z", ""), fill("z", "z/z/z/z")]
}

fn mandate() -> impl Strategy<Value = Mandate> {
    let grants = || option::of(vec(grant(), 0..3));
    let allow = (select(&["one", "two"]), grants(), option::weighted(0.3, vec(grant(), 0..3)))
        .prop_map(|(upstream, actions, resources)| Allow {
            upstream: upstream.into(),
            actions,
            resources,
        });
    let rest = (
        vec(select(&["*c", "ab/*"]), 0..2),
        option::weighted(0.2, select(&["ReadOnly", "Mutating"])),
        option::weighted(0.2, vec(select(&["us", "eu"]), 0..3)),
        option::weighted(0.2, select(&["06:00-22:00 UTC", "22:00-06:00 UTC"])),
        option::of(0..4u8),
    );
    (option::weighted(0.8, vec(allow, 0..4)), grants(), rest).prop_map(|(allow, delegates, rest)| {
        let (denied, effects, residency, hours, cost) = rest;
        let deny: Vec<_> = denied.iter().map(|glob| json!({"actions": [glob]})).collect();
        serde_json::from_value(json!({
            "allow": allow, "deny": deny, "effects": effects, "residency": residency, "hours": hours,
            "budget": {"costUSD": {"perDay": cost}}, "delegation": {"allow": delegates},
        }))
        .unwrap()
    })
}

fn effective() -> impl Strategy<Value = Effective> {
    mandate().prop_map(|mandate| Effective::from(&mandate))
}

/// Calls that at least one of the mandates grants. Random ones would nearly all be refused.
fn calls_aimed_at(mandates: &[Mandate]) -> Vec<(String, String)> {
    let triples =
        mandates.iter().flat_map(|mandate| mandate.allow.iter().flatten()).flat_map(Allow::triples);
    let calls = triples.flat_map(|triple| {
        witnesses(&triple.action)
            .into_iter()
            .zip(witnesses(&triple.resource.unwrap_or_else(Grant::everything)))
    });
    calls.collect()
}

fn chain(mandates: &[Mandate]) -> Chain {
    let mut chain = Chain::default();
    for (index, mandate) in mandates.iter().enumerate() {
        chain.push(Source::new("Agent", &index.to_string()).at(""), mandate.clone());
    }
    chain
}

fn permits(mandates: &[Mandate], action: &str, resource: &str) -> bool {
    let upstream: Upstream = serde_json::from_value(json!({
        "name": "one", "protocol": "MCP", "url": "https://one.test", "residency": "us",
        "actions": [{"match": ["*"], "resource": "name"}],
    }))
    .unwrap();
    let (class, now) = (upstream.classify(action), "2027-01-01T12:00:00Z".parse().unwrap());
    chain(mandates)
        .permits(&Request {
            upstream: &upstream,
            action,
            class: &class,
            resource: Resource::Named(resource),
            now,
        })
        .is_ok()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 512, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn patterns_intersect_exactly(a in grant(), b in grant(), values in vec(value(), 32)) {
        let shared = a.intersect(&b);
        for value in values.iter().chain(&witnesses(&a)).chain(&witnesses(&b)) {
            prop_assert_eq!(shared.as_ref().is_some_and(|shared| shared.matches(value)), a.matches(value) && b.matches(value));
        }
        if let Some(shared) = shared {
            prop_assert_eq!(&shared.as_str().parse::<Grant>().unwrap(), &shared);
        }
    }

    #[test]
    fn a_pattern_covers_another_exactly_when_it_matches_all_that_one_does(a in grant(), b in grant()) {
        prop_assert_eq!(a.covers(&b), witnesses(&b).iter().all(|value| a.matches(value)));
    }

    #[test]
    fn intersection_is_commutative(a in effective(), b in effective()) {
        prop_assert_eq!(a.intersect(&b), b.intersect(&a));
    }

    #[test]
    fn intersection_is_associative(a in effective(), b in effective(), c in effective()) {
        prop_assert_eq!(a.intersect(&b).intersect(&c), a.intersect(&b.intersect(&c)));
    }

    #[test]
    fn intersection_is_idempotent(a in effective()) {
        prop_assert_eq!(&a.intersect(&a), &a);
    }

    #[test]
    fn no_child_allows_a_call_that_its_parent_refuses(mut parent in mandate(), child in mandate()) {
        parent.allow.get_or_insert_with(|| vec![Allow { upstream: "one".into(), actions: None, resources: None }]);
        let both = [parent, child];
        for (action, resource) in calls_aimed_at(&both) {
            prop_assert!(!permits(&both, &action, &resource) || permits(&both[..1], &action, &resource));
        }
    }

    #[test]
    fn what_is_shown_as_allowed_is_what_the_chain_allows(mandates in vec(mandate(), 1..4)) {
        let mandates: Vec<_> = mandates.into_iter().map(|mandate| Mandate { allow: mandate.allow, ..Mandate::default() }).collect();
        let shown = chain(&mandates).effective().allow.unwrap_or_default();
        for (action, resource) in calls_aimed_at(&mandates) {
            let listed = shown.iter().any(|triple| {
                triple.upstream == "one" && triple.action.matches(&action) && triple.resource.as_ref().is_none_or(|grant| grant.matches(&resource))
            });
            prop_assert_eq!(listed, permits(&mandates, &action, &resource));
        }
    }

    #[test]
    fn no_mandate_exceeds_itself(mandate in mandate()) {
        prop_assert_eq!(chain(std::slice::from_ref(&mandate)).excesses(&mandate), []);
    }
}
