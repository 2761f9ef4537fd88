use remit_protocols::json::Json;
use serde_json::{Value, json};

use super::*;
use crate::{
    reason::Reason::*,
    source::{Rule, Source},
};

pub(crate) fn rule() -> Rule {
    Source::new("AgentPolicy", "careful").at("spec")
}

struct Pod {
    bundle: Bundle,
    usage: Usage,
    seconds: u64,
}

impl Pod {
    /// `mandate` is laid over one that allows the upstream.
    fn new(mandate: Value, policy: Value) -> Self {
        let mut whole = json!({"allow": [{"upstream": "git"}]});
        whole.as_object_mut().unwrap().extend(mandate.as_object().unwrap().clone());
        let upstream = json!({"name": "git", "protocol": "MCP", "url": "http://git/mcp", "residency": "us", "actions": [
            {"match": ["get_*"], "effects": "ReadOnly", "data": "Confidential", "resource": "repo"},
        ]});
        let bundle = json!({
            "namespace": "n", "agent": "a", "uid": "u", "revision": 1, "spiffeId": "s", "principal": "p",
            "clearance": "L2", "mode": "Enforce", "maxBodySize": "1Mi",
            "catalogue": [{"value": upstream, "rule": rule()}],
            "chain": [{"mandate": whole, "rule": Source::new("Agent", "a").at("spec.mandate")}],
            "policies": [{"value": policy, "rule": rule()}],
        });
        Self {
            bundle: serde_json::from_value(bundle).unwrap(),
            usage: Usage::default(),
            seconds: 0,
        }
    }

    fn judge(&self) -> Judge<'_> {
        let now = "2026-07-01T12:00:00Z".parse::<Timestamp>().unwrap()
            + Duration::from_secs(self.seconds);
        Judge { bundle: &self.bundle, now, elapsed: Duration::from_secs(self.seconds) }
    }

    fn verdict(&self, tool: &str, arguments: &str) -> Verdict {
        let arguments = [Json::parse(arguments.as_bytes()).unwrap()];
        let call = Call {
            upstream: self.bundle.catalogue.get("git").unwrap(),
            actions: &[Action::new(tool, Arguments(&arguments))],
            housekeeping: tool == "method:ping",
        };
        self.judge().decide(&call, &self.usage, |scan| drop(scan.json(arguments[0])))
    }

    fn refuses(&self, tool: &str, arguments: &str) -> Option<Reason> {
        self.verdict(tool, arguments).refusal.map(|refusal| refusal.reason)
    }
}

#[test]
fn each_dimension_of_a_mandate_refuses_and_monitor_only_observes() {
    let acme = json!({"allow": [{"upstream": "git", "resources": ["acme/*"]}]});
    for (mandate, tool, arguments, expected) in [
        (json!({}), "push", "{}", None),
        (json!({}), "method:resources/read", "{}", Some(NotGranted)),
        (json!({"allow": []}), "method:ping", "{}", Some(NotGranted)),
        (json!({"allow": [{"upstream": "git", "actions": ["get_*"]}]}), "method:ping", "{}", None),
        (json!({"deny": [{"upstream": "git"}]}), "method:ping", "{}", Some(Denied)),
        (json!({"deny": [{"actions": ["*delete*"]}]}), "Repo_DELETE", "{}", Some(Denied)),
        (acme.clone(), "get_file", r#"{"repo":"acme/site"}"#, None),
        (
            acme.clone(),
            "get_file",
            r#"{"repo":"acme/site","REPO":"other/x"}"#,
            Some(ResourceNotGranted),
        ),
        (acme.clone(), "get_file", r#"{"Repo":"acme/site"}"#, Some(ResourceNotGranted)),
        (acme, "get_file", r#"{"repo":["acme/site"]}"#, Some(ResourceNotGranted)),
        (json!({"effects": "ReadOnly"}), "push", "{}", Some(EffectsExceeded)),
        (json!({"data": "Internal"}), "get_file", "{}", Some(DataExceeded)),
        (json!({"residency": ["eu"]}), "method:ping", "{}", Some(ResidencyRefused)),
        (json!({"hours": "22:00-06:00 UTC"}), "push", "{}", Some(OutsideHours)),
        (json!({"expires": "2026-07-01T12:00:00Z"}), "push", "{}", Some(MandateExpired)),
        (json!({"callsPerMinute": 0}), "push", "{}", Some(RateLimited)),
        (json!({"budget": {"toolCalls": {"perSession": 0}}}), "push", "{}", Some(BudgetExhausted)),
    ] {
        let mut pod = Pod::new(mandate.clone(), json!({}));
        assert_eq!(pod.refuses(tool, arguments), expected, "{mandate} {tool} {arguments}");
        pod.bundle.mode = Mode::Monitor;
        let verdict = pod.verdict(tool, arguments);
        assert_eq!(
            (verdict.refusal, verdict.observed.map(|refusal| refusal.reason)),
            (None, expected)
        );
    }
}

#[test]
fn arguments_must_fit_every_matching_rule() {
    let args = json!({
        "repo": {"pattern": "^acme/", "maxLength": 9},
        "meta.level": {"minimum": 1, "maximum": 9007199254740992_u64, "optional": true},
        "files": {"paths": ["/docs/**"], "optional": true},
        "flags": {"pattern": r"^\[true\]$", "optional": true},
    });
    let rules = json!([{"tool": "*", "upstream": "other", "action": "Block"}, {"tool": "new_*", "strictArgs": true, "args": args}]);
    let pod = Pod::new(json!({}), json!({"tools": {"rules": rules}}));
    for (arguments, field) in [
        (r#"{"repo":"acme/ünï","meta":{"level":1.5},"files":["/docs/a"],"flags":[ true ]}"#, None),
        (r#"{"repo":"acme/a","files":null}"#, None),
        ("{}", Some("args.repo")),
        (r#"{"repo":"x/acme/"}"#, Some("args.repo")),
        (r#"{"repo":"acme/12345"}"#, Some("args.repo")),
        (r#"{"repo":"acme/a","Repo":"x"}"#, Some("args.repo")),
        (r#"{"repo":"acme/a","meta":{"level":9007199254740993}}"#, Some("args.meta.level")),
        (r#"{"repo":"acme/a","meta":[{"level":"NaN"}]}"#, Some("args.meta.level")),
        (r#"[{"repo":"acme/a"},{"z":1}]"#, Some("args.repo")),
        (r#"{"repo":"acme/a","files":["/docs/a","/docs/../b"]}"#, Some("args.files")),
        (r#"{"repo":"acme/a","more":1}"#, Some("strictArgs")),
        (r#"{"repo":"acme/a","meta":{"more":1}}"#, Some("strictArgs")),
    ] {
        let found = pod
            .verdict("NEW_issue", arguments)
            .refusal
            .map(|refusal| (refusal.reason, refusal.rule.unwrap().field));
        assert_eq!(
            found,
            field.map(|field| (InvalidArgument, format!("spec.tools.rules[1].{field}"))),
            "{arguments}"
        );
    }
}

#[test]
fn a_monitored_policy_softens_itself_alone_and_never_a_block() {
    let tools = json!({"allowed": ["get_*"], "protectedPaths": ["~/.ssh"], "rules": [{"tool": "*drop*", "action": "Block"}]});
    let dlp = json!([{"name": "id", "regex": "SEC-[0-9]+", "action": "Block", "exceptTools": ["get_ticket"]}]);
    for mode in ["Enforce", "Monitor"] {
        let pod = Pod::new(
            json!({"deny": [{"actions": ["get_keys"]}]}),
            json!({"mode": mode, "tools": tools, "dlp": dlp}),
        );
        let soft = |reason| Some(reason).filter(|_| mode == "Enforce");
        assert_eq!(pod.refuses("push", "{}"), soft(ToolNotAllowed));
        assert_eq!(pod.refuses("get_file", r#"{"a":[{"b":"~/.ssh/id"}]}"#), soft(ProtectedPath));
        assert_eq!(pod.refuses("get_file", r#"{"q":"SEC-1"}"#), soft(DlpBlocked));
        assert_eq!(pod.refuses("get_ticket", r#"{"q":"SEC-1"}"#), None);
        assert_eq!(pod.refuses("get_dr\u{200b}op", "{}"), Some(ToolBlocked));
        assert_eq!(pod.refuses("get_keys", "{}"), Some(Denied));
        let shows = |tool| pod.judge().shows(pod.bundle.catalogue.get("git").unwrap(), tool);
        assert_eq!(
            ["get_file", "push", "get_drop", "get_keys"].map(shows),
            [true, mode == "Monitor", false, false]
        );
    }
}

#[test]
fn rates_slide_and_refused_calls_cost_nothing() {
    let mandate = json!({"callsPerMinute": 3, "budget": {"wallClock": {"perSession": "2h"}}});
    let mut pod =
        Pod::new(mandate, json!({"tools": {"rules": [{"tool": "push", "rate": "2/hour"}]}}));
    for (seconds, tool, expected) in [
        (0, "push", None),
        (30, "push", None),
        (31, "push", Some(RateLimited)),
        (32, "pull", None),
        (59, "pull", Some(RateLimited)),
        (59, "method:ping", None),
        (60, "pull", None),
        (3599, "push", Some(RateLimited)),
        (3600, "push", None),
        (3601, "push", Some(RateLimited)),
        (7200, "pull", Some(BudgetExhausted)),
    ] {
        pod.seconds = seconds;
        assert_eq!(pod.refuses(tool, "{}"), expected, "{tool} at {seconds} s");
    }
}

#[test]
fn a_broken_chain_refuses_everything() {
    let mut pod = Pod::new(json!({}), json!({}));
    pod.bundle.unresolved = Some(Sourced::new("its parent is gone".into(), rule()));
    assert_eq!(
        [pod.refuses("push", "{}"), pod.refuses("method:ping", "{}")],
        [Some(NotGranted); 2]
    );
}
