use proptest::prelude::*;

use super::*;

pub(crate) const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn written(changes: Value) -> Value {
    let mut json = json!({
        "id": "data-read", "schema": {"url": "https://a.example/read.json", "digest": "sha256:01"},
        "actions": ["read"], "resources": ["*"], "effects": "mutating", "external_calls": "free",
        "sub_invocations": "same_scope", "persistence": "durable", "resource_bounds": {},
    });
    json.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    json
}

/// The widest capability to `read`, but for `changes`.
pub(crate) fn capability(changes: Value) -> Capability {
    Capability::read(&written(changes)).unwrap()
}

fn manifest(changes: Value, refusals: Value) -> Manifest {
    Manifest::read(&json!({"capabilities": [written(changes)], "refusals": refusals}), |_| true)
        .unwrap()
}

#[test]
fn the_worked_example_of_section_9_4() {
    let initiator = json!({
        "actions": ["read", "list", "search"], "resources": ["dataset:public/*", "dataset:internal/*"],
        "conditions": {"rate_limit": "1000/min", "data_residency": ["us", "eu", "apac"]},
        "effects": "read_only", "external_calls": "listed_only", "resource_bounds": {"max_cost_usd": 1.00},
    });
    let responder = json!({
        "actions": ["read", "list"], "resources": ["dataset:public/*"],
        "conditions": {"rate_limit": "500/min", "data_residency": ["us", "eu"]},
        "effects": "read_only", "external_calls": "forbidden", "resource_bounds": {"max_cost_usd": 0.50},
    });
    let offered = manifest(responder.clone(), json!([]));
    let meet = |ours: Manifest| json!(ours.intersect(&offered, ["A", "B"], NOW));
    assert_eq!(
        meet(manifest(initiator.clone(), json!([]))),
        json!({"capabilities": [written(responder)], "dropped": []})
    );

    let dropped = |reason, message| json!({"capabilities": [], "dropped": [{"id": "data-read", "reason": reason, "message": message}]});
    let diverged = json!({"schema": {"url": "https://a.example/read.json", "digest": "sha256:02"}});
    assert_eq!(
        meet(manifest(diverged, json!([]))),
        dropped("schema", "A and B name different schemas")
    );
    assert_eq!(
        meet(manifest(initiator, json!([{"id": "data-read"}]))),
        dropped("refusal", "A refuses data-read")
    );
}

#[test]
fn each_dimension_meets_by_its_rule() {
    let cases = json!([
        ["actions", ["get_*", "put"], ["get_a", "list"], ["get_a"]],
        ["actions", ["read"], ["Read"], null],
        ["resources", ["d:a/*"], ["d:a/b/*", "d:c"], ["d:a/b/*"]],
        ["resources", ["d:a/*"], ["d:b/*"], null],
        ["effects", "idempotent", "read_only", "read_only"],
        ["effects", "none", "mutating", "none"],
        ["external_calls", "free", "listed_only", "listed_only"],
        ["sub_invocations", "same_scope", "fresh_handshake_required", "fresh_handshake_required"],
        ["persistence", "durable", "session_only", "session_only"],
        ["resource_bounds", {"max_tokens": 5, "max_duration_seconds": 9}, {"max_tokens": 7.0, "max_cost_usd": 2},
            {"max_tokens": 5, "max_duration_seconds": 9, "max_cost_usd": 2}],
        ["conditions", {"rate_limit": "1000/hour"}, {"rate_limit": "20/min"}, {"rate_limit": "1000/hour"}],
        ["conditions", {"max_session_minutes": 5}, {"max_session_minutes": 9, "max_response_size_bytes": 1},
            {"max_session_minutes": 5, "max_response_size_bytes": 1}],
        ["conditions", {"tasks": ["a", "b"]}, {"tasks": ["b", "c"]}, {"tasks": ["b"]}],
        ["conditions", {"data_residency": ["us"]}, {"data_residency": ["eu"]}, null],
        ["conditions", {"time_window": "09:00-17:00 UTC"}, {"time_window": "12:30-20:00 UTC"}, {"time_window": "12:30-17:00 UTC"}],
        ["conditions", {"time_window": "09:00-17:00 UTC"}, {"time_window": "17:00-20:00 UTC"}, null],
        ["conditions", {"time_window": "22:00-06:00 UTC"}, {"time_window": "23:00-07:00 UTC"}, {"time_window": "23:00-06:00 UTC"}],
        ["conditions", {"time_window": "22:00-08:00 UTC"}, {"time_window": "06:00-23:00 UTC"},
            {"time_window": "06:00-08:00 UTC, 22:00-23:00 UTC"}],
        ["conditions", {"time_window": "09:00-17:00 Asia/Tokyo"}, {"time_window": "06:00-24:00 UTC"}, {"time_window": "06:00-08:00 UTC"}],
        ["conditions", {"x-rows": 5, "x-kinds": ["a", "b"]}, {"x-rows": 2.5, "x-kinds": ["b"]}, {"x-rows": 2.5, "x-kinds": ["b"]}],
        ["conditions", {"x-mode": "a"}, {"x-mode": "b"}, null],
        ["preconditions", {"transport": "tls1.3"}, {"human_approval": "required", "transport": "tls1.3"},
            {"human_approval": "required", "transport": "tls1.3"}],
    ]);
    for case in cases.as_array().unwrap() {
        let field = case[0].as_str().unwrap();
        let [a, b] = [1, 2].map(|side| capability(json!({field: case[side]})));
        for met in [a.intersect(&b, NOW), b.intersect(&a, NOW)] {
            match met {
                Ok(met) => assert_eq!(json!(met)[field], case[3], "{case}"),
                Err(dropped) => {
                    assert!(case[3].is_null() && dropped.reason.starts_with(field), "{case}")
                }
            }
        }
    }
    let [a, b] = ["a", "b"].map(|issuer| capability(json!({"preconditions": {"issuer": issuer}})));
    assert_eq!(a.intersect(&b, NOW).unwrap().preconditions["issuer"], json!(["a", "b"]));
}

#[test]
fn a_refusal_of_either_party_drops_by_id_or_category() {
    for (changes, refusal, drops) in [
        (json!({}), json!("data-read"), true),
        (json!({"id": "data-write"}), json!({"category": "data_write", "scope": "external"}), true),
        (json!({"id": "payment-init"}), json!({"category": "financial_transactions"}), true),
        (json!({"categories": ["medical"]}), json!({"category": "medical"}), true),
        (json!({}), json!({"category": "data_write", "scope": "all"}), false),
    ] {
        let (a, b) = (manifest(changes.clone(), json!([])), manifest(changes, json!([refusal])));
        for met in [a.intersect(&b, ["A", "B"], NOW), b.intersect(&a, ["A", "B"], NOW)] {
            assert_eq!(met.dropped.iter().any(|it| it.reason == "refusal"), drops, "{refusal}");
            assert_eq!(met.capabilities.is_empty(), drops);
        }
    }
}

#[test]
fn what_only_one_lists_is_dropped_and_what_cannot_be_read_is_named() {
    let (a, b) = (manifest(json!({}), json!([])), manifest(json!({"id": "x"}), json!([])));
    let dropped = a.intersect(&b, ["A", "B"], NOW).dropped;
    let messages: Vec<_> = dropped.iter().map(|it| format!("{}: {}", it.id, it.message)).collect();
    assert_eq!(messages, ["data-read: B does not list it", "x: A does not list it"]);

    let odd = json!({"capabilities": [written(json!({})), written(json!({"id": "x", "effects": "some"}))]});
    assert!(
        Manifest::read(&odd, |_| true).unwrap_err().starts_with("capabilities[1]: unknown variant")
    );
    assert_eq!(Manifest::read(&odd, |id| id != "x"), Ok(a));
}

fn any_capability() -> impl Strategy<Value = Capability> {
    use proptest::sample::{select, subsequence};
    let patterns = || subsequence(vec!["*", "a*", "ab", "a/{x}", "a/b*", "b"], 1..3);
    let hours = select(vec![None, Some("22:00-08:00 UTC"), Some("06:00-23:00 Europe/Berlin")]);
    let rate = select(vec![None, Some("1/s"), Some("60/min"), Some("100/hour")]);
    let effects = select(vec!["none", "read_only", "mutating"]);
    (patterns(), patterns(), hours, rate, effects, proptest::option::of(0..3u64)).prop_map(
        |(actions, resources, hours, rate, effects, tokens)| {
            capability(json!({
                "actions": actions, "resources": resources, "effects": effects,
                "conditions": {"time_window": hours, "rate_limit": rate},
                "resource_bounds": {"max_tokens": tokens},
            }))
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn an_intersection_is_the_widest_that_lies_within_both(
        a in any_capability(), b in any_capability(), c in any_capability(),
    ) {
        let within = |inner: &Capability, outer: &Capability| inner.excess_over(outer, NOW).is_none();
        let met = a.intersect(&b, NOW).ok();
        prop_assert_eq!(met.is_some(), b.intersect(&a, NOW).is_ok());
        prop_assert!(met.as_ref().is_none_or(|met| within(met, &a) && within(met, &b)));
        prop_assert_eq!(met.is_some_and(|met| within(&c, &met)), within(&c, &a) && within(&c, &b));
    }
}
