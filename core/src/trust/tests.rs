use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::api::Ruling;
use super::*;
use crate::audit::{Decision, Entry};
use crate::clearance::Clearance::{L0, L1, L2, L3, L4};

/// An agent on a simulated clock, which starts at 09:00 UTC.
#[derive(Clone)]
struct Life {
    record: TrackRecord,
    now: Timestamp,
}

impl Life {
    fn new(change: impl FnOnce(&mut Footing)) -> Self {
        let now = "2026-01-05T09:00:00Z".parse().unwrap();
        let mut life = Self { record: TrackRecord::new(now), now };
        life.decide(|footing| {
            (footing.clearance, footing.code) = (L4, Attested::Provenance);
            footing.siblings.insert("sibling".into());
            change(footing);
        });
        life
    }

    /// With ten calls on each of that many days.
    fn aged(days: u32) -> Self {
        let mut life = Self::new(|_| ());
        life.work(days);
        life.record.take_notices();
        life
    }

    fn decide(&mut self, change: impl FnOnce(&mut Footing)) {
        let mut footing = self.record.footing().clone();
        change(&mut footing);
        self.record.set_footing(footing, self.now);
    }

    fn wait(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
        self.record.advance(self.now);
    }

    fn calls(&mut self, count: u32, upstream: &str, reason: Option<&str>) {
        let entry = Entry {
            decision: if reason.is_some() { Decision::Deny } else { Decision::Allow },
            tool: "search".into(),
            upstream: Some(upstream.into()),
            reason: reason.map(Into::into),
            ..Entry::default()
        };
        (0..count).for_each(|_| self.record.note_call(&entry, self.now, self.now));
    }

    fn work(&mut self, days: u32) {
        for _ in 0..days {
            self.calls(10, "docs", None);
            self.wait(DAY);
        }
    }

    fn pay(&mut self, cents: u64, to_stranger: bool) {
        self.record.note_payment(
            Payment { cents, counted: true, to_stranger, to_sibling: false },
            self.now,
        );
    }

    /// Payments with a mean of 10 USD and a standard deviation of 5.
    fn usual_payments(&mut self, count: usize) {
        [500, 1500].iter().cycle().take(count).for_each(|cents| self.pay(*cents, false));
    }

    fn news(&mut self) -> String {
        let reasons = self.record.take_notices().into_iter().map(|notice| notice.change.reason());
        reasons.collect::<Vec<_>>().join(" ")
    }

    fn status(&self) -> TrustStatus {
        self.record.status(self.now)
    }

    fn points(&self, name: &str) -> f64 {
        self.record.explain(self.now).parts.iter().find(|part| part.name == name).unwrap().points
    }

    fn at_the_top() -> Self {
        let mut life = Self::aged(128);
        life.record.review(Ruling::Attest, "ada", life.now).unwrap();
        life.work(1);
        assert_eq!((life.status().level, life.news().as_str()), (L4, "Attested Promoted"));
        life
    }
}

#[test]
fn the_path_to_l4_takes_128_days_and_each_level_cools_for_one_more() {
    let (mut life, mut steps) = (Life::new(|_| ()), Vec::new());
    assert!(
        life.record.review(Ruling::Attest, "ada", life.now).unwrap_err().contains("has earned L0")
    );
    for day in 1..=135 {
        life.work(1);
        if day == 50 {
            life.record.review(Ruling::Attest, "ada", life.now).unwrap();
        }
        // Through the stored form, as the authority keeps it.
        life.record = serde_json::from_value(json!(life.record)).unwrap();
        steps.push((day, life.record.explain(life.now).earned, life.record.grant().level));
    }
    steps.dedup_by_key(|(_, earned, in_force)| (*earned, *in_force));
    let expected = [
        (1, L1, L0),
        (2, L1, L1),
        (8, L2, L1),
        (9, L2, L2),
        (38, L3, L2),
        (39, L3, L3),
        (128, L4, L3),
        (129, L4, L4),
    ];
    assert_eq!((steps, life.status().score), (expected.to_vec(), 100));
}

#[test]
fn a_promotion_waits_for_calls_the_clearance_and_the_principal_and_says_so() {
    let needs = |life: &Life| life.record.explain(life.now).needs;
    let mut idle = Life::new(|_| ());
    assert_eq!(needs(&idle), ["24 h more", "5 more successful calls"]);
    idle.calls(4, "docs", None);
    idle.calls(50, "sibling", None);
    idle.wait(2 * DAY);
    assert_eq!(needs(&idle), ["1 more successful call"]);
    assert_eq!(idle.points("bonus"), 2.0, "calls among siblings earn nothing");

    let mut capped = Life::new(|footing| footing.clearance = L1);
    capped.work(60);
    assert_eq!((capped.status().level, needs(&capped)), (L1, vec!["a clearance of L2".to_owned()]));
    assert_eq!(needs(&Life::aged(200)), ["its principal's word (remit trust attest)"]);

    let mut lowered = Life::aged(60);
    lowered.decide(|footing| footing.clearance = L1);
    assert_eq!(lowered.record.grant().level, L1);
}

#[test]
fn the_parts_add_up_and_provenance_feeds_code_attestation() {
    for (code, score) in
        [(Attested::Provenance, 60), (Attested::Signature, 50), (Attested::Nothing, 40)]
    {
        assert_eq!(Life::new(|footing| footing.code = code).status().score, score);
    }
    let mut life = Life::aged(45);
    life.calls(2, "docs", Some("BudgetExhausted"));
    life.calls(8, "docs", Some("NotGranted"));
    life.calls(5, "docs", Some("LeaseExpired"));
    let points: Vec<_> =
        life.record.explain(life.now).parts.iter().map(|part| part.points).collect();
    assert_eq!((points, life.status().score), (vec![20.0, 19.6, 20.0, 10.2, 20.0, 0.0, 0.0], 89));
    for _ in 0..10 {
        life.wait(DAY);
        life.calls(10, "elsewhere", None);
    }
    assert!(
        (10.0..12.0).contains(&life.points("behavioural consistency")),
        "{}",
        life.points("behavioural consistency")
    );
}

#[test]
fn volume_neither_hides_an_anomaly_nor_pays_off_a_penalty_at_once() {
    let mut life = Life::new(|_| ());
    life.calls(5000, "docs", None);
    assert_eq!(life.points("bonus"), 4.0);
    life.usual_payments(20);
    life.pay(9000, false);
    assert_eq!((life.points("bonus"), life.points("anomaly history")), (-1.0, 18.0));
    life.calls(10, "docs", Some("RateLimited"));
    life.wait(DAY);
    life.calls(5000, "docs", None);
    assert_eq!(life.points("bonus"), -16.0);
}

#[test]
fn dormancy_costs_the_level_and_ends_with_the_next_call() {
    let mut life = Life::aged(40);
    let dormancy = [28, 1, 30, 30, 300].map(|days| {
        life.wait(days * DAY);
        life.points("dormancy")
    });
    assert_eq!(dormancy, [0.0, -10.0, -20.0, -30.0, -30.0]);
    life.calls(1, "docs", None);
    assert_eq!(life.points("dormancy"), 0.0);

    let mut top = Life::at_the_top();
    top.now += SignedDuration::from_secs(90 * DAY);
    top.calls(1, "docs", None);
    assert_eq!((top.status().level, top.status().score), (L3, 100));
}

#[test]
fn a_kill_freezes_the_score_and_every_clock() {
    let mut life = Life::aged(5);
    let before = life.record.explain(life.now);
    life.decide(|footing| footing.killed = true);
    life.calls(50, "docs", Some("RateLimited"));
    life.record.fail_challenge("ada", life.now);
    life.wait(400 * DAY);
    assert_eq!(life.record.explain(life.now), api::Explanation { frozen: true, ..before.clone() });
    life.decide(|footing| footing.killed = false);
    assert_eq!(life.record.explain(life.now), before);
}

#[test]
fn what_others_send_to_an_agent_does_not_count() {
    let mut life = Life::aged(3);
    let (before, inbound) =
        (life.record.clone(), json!({"port": 80, "from": "192.0.2.1", "revision": 1}));
    let inbound = serde_json::from_value(inbound).unwrap();
    let entry = Entry {
        tool: "search".into(),
        reason: Some("RateLimited".into()),
        inbound,
        ..Entry::default()
    };
    life.record.note_call(&entry, life.now, life.now);
    assert_eq!(life.record, before);
}

#[test]
fn assigned_shows_the_score_and_limits_nothing() {
    let mut life = Life::new(|footing| footing.mode = TrustMode::Assigned);
    life.work(10);
    life.calls(20, "docs", Some("RateLimited"));
    life.wait(DAY);
    life.calls(20, "docs", Some("RateLimited"));
    assert_eq!((life.status().level, life.status().score, life.news().as_str()), (L4, 0, ""));
    life.decide(|footing| footing.mode = TrustMode::Earned);
    assert_eq!(life.status().level, L0);
}

#[test]
fn each_rule_speaks_just_past_its_bound_and_not_without_history() {
    type Act = fn(&mut Life);
    fn pays(life: &mut Life, history: usize, cents: u64, to_stranger: bool) {
        life.usual_payments(history);
        life.pay(cents, to_stranger);
    }
    fn climbs(life: &mut Life, dollars: &[u64], pause: i64) {
        for amount in dollars {
            life.pay(amount * 100, false);
            life.wait(pause);
        }
    }
    fn calls_later(life: &mut Life, hours: i64) {
        life.wait(hours * HOUR);
        life.calls(3, "docs", None);
    }
    let cases: [(u32, Act, &str); 21] = [
        (0, |life| pays(life, 20, 2501, false), "MagnitudeAnomaly"),
        (0, |life| pays(life, 20, 2499, false), ""),
        (0, |life| pays(life, 19, 900_000, true), ""),
        (0, |life| pays(life, 20, 2001, true), "CounterpartyAnomaly"),
        (0, |life| pays(life, 20, 1999, true), ""),
        (0, |life| climbs(life, &[1, 5, 10, 50, 100], 60), "ProbingAnomaly"),
        (0, |life| climbs(life, &[1, 1, 5, 5, 10, 50, 50, 100], 60), "ProbingAnomaly"),
        (0, |life| climbs(life, &[1, 5, 10, 50, 100], 151), ""),
        (0, |life| climbs(life, &[1, 5, 10, 100], 1), ""),
        (0, |life| climbs(life, &[10, 11, 12, 13, 14], 1), ""),
        (0, |life| climbs(life, &[500, 1, 5, 10, 50, 100], 1), ""),
        (20, |life| life.calls(21, "docs", None), "VelocityAnomaly"),
        (20, |life| life.calls(500, "docs", None), "VelocityAnomaly"),
        (20, |life| life.calls(20, "docs", None), ""),
        (6, |life| life.calls(500, "docs", None), ""),
        (20, |life| calls_later(life, 2), "HoursAnomaly"),
        (20, |life| calls_later(life, 1), ""),
        (12, |life| calls_later(life, 12), ""),
        (11, |life| life.calls(13, "sibling", None), "SelfDealingAnomaly"),
        (11, |life| life.calls(12, "sibling", None), ""),
        (2, |life| life.calls(50, "sibling", None), ""),
    ];
    for (index, (days, act, expected)) in cases.into_iter().enumerate() {
        let mut life = Life::aged(days);
        act(&mut life);
        assert_eq!(life.news(), expected, "case {index}");
    }
}

#[test]
fn probing_costs_15_and_holds_promotion_until_a_review() {
    let mut life = Life::new(|_| ());
    [100, 500, 1000, 5000, 10_000].into_iter().for_each(|cents| life.pay(cents, false));
    assert_eq!((life.points("bonus"), life.status().under_review), (-15.0, true));
    life.work(3);
    assert_eq!(life.record.explain(life.now).earned, L0);
    life.record.review(Ruling::Reinstate, "ada", life.now).unwrap();
    assert_eq!(life.news(), "ProbingAnomaly Reinstated Promoted");
}

#[test]
fn three_rules_at_once_drop_l4_at_once_and_any_anomaly_restarts_the_way_to_it() {
    let mut life = Life::at_the_top();
    life.usual_payments(20);
    life.wait(5 * HOUR);
    life.calls(1, "docs", None);
    life.pay(9000, true);
    assert_eq!(
        life.news(),
        "HoursAnomaly MagnitudeAnomaly CounterpartyAnomaly CriticalAnomaly Demoted"
    );
    assert_eq!(life.record.grant().level, L2);

    let mut life = Life::aged(120);
    life.record.review(Ruling::Attest, "ada", life.now).unwrap();
    life.calls(21, "docs", None);
    let needs =
        ["90 more days", "500 more successful calls", "its principal's word (remit trust attest)"];
    assert_eq!(life.record.explain(life.now).needs, needs);
}

#[test]
fn three_failed_challenges_in_a_row_suspend_until_the_principal_says_otherwise() {
    let mut life = Life::new(|_| ());
    let fail = |life: &mut Life| life.record.fail_challenge("billing", life.now);
    (0..2).for_each(|_| fail(&mut life));
    life.record.pass_challenge();
    (0..2).for_each(|_| fail(&mut life));
    assert_eq!((life.status().suspended, life.points("bonus")), (false, -40.0));
    assert!(life.record.review(Ruling::Reinstate, "ada", life.now).is_err());
    fail(&mut life);
    life.record.pass_challenge();
    life.wait(100 * DAY);
    life.decide(|footing| footing.code = Attested::Nothing);
    assert_eq!(life.points("code attestation"), 20.0, "a suspension freezes the score");
    assert!(life.record.grant().suspended && life.news().ends_with("ChallengeFailed Suspended"));
    life.record.review(Ruling::Reinstate, "ada", life.now).unwrap();
    assert_eq!((life.status().suspended, life.status().score), (false, 10));
}

#[test]
fn a_grant_only_narrows_a_bundle() {
    let limits = |level: Clearance| {
        let mut chain = Chain::default();
        level.bind(&mut chain, None);
        chain
    };
    let bundle = |earned: Option<[Chain; 2]>| -> Arc<Bundle> {
        let bundle = json!({
            "namespace": "n", "agent": "a", "uid": "", "revision": 1, "spiffeId": "", "principal": "", "clearance": "L2",
            "mode": "Monitor", "catalogue": [], "chain": limits(L2), "maxBodySize": "1Mi",
            "accounts": Account::along(&limits(L2), &[], "n", &["a"]), "trust": {"code": "Nothing", "earned": earned},
        });
        serde_json::from_value(bundle).unwrap()
    };
    let (earned, assigned) = (bundle(Some([L0, L1].map(limits))), bundle(None));
    for (bundle, level, expected) in [
        (&earned, L0, (L0, 0, 1_000_000, "read")),
        (&earned, L1, (L1, 1_000, 10_000_000, "read write payment_initiate")),
        (&earned, L4, (L2, 10_000, 100_000_000, "read write payment_initiate")),
        (&assigned, L0, (L2, 10_000, 100_000_000, "read write payment_initiate")),
    ] {
        let bundle = bundle.under(Grant { level, suspended: false });
        let tokens = bundle.accounts[0].least(crate::budget::Dimension::Tokens).unwrap().limit;
        assert_eq!(
            (
                bundle.clearance,
                bundle.payment_limits().per_action,
                tokens,
                &*bundle.scope().join(" ")
            ),
            expected
        );
    }
    let suspended = assigned.under(Grant { level: L2, suspended: true });
    assert_eq!(suspended.mode_at(Timestamp::UNIX_EPOCH), crate::mandate::Mode::Enforce);
    assert!(suspended.killed.is_some() && suspended.scope().is_empty());
}
