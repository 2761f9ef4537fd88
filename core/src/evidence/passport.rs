//! An Agent's bundle as an ADL passport, ready for the authority to sign.

use jiff::Timestamp;
use remit_protocols::adl::record::Tier;
use serde_json::{Map, Value, json};

use crate::{
    bundle::Bundle,
    conduct::{Cause, Conduct, Persona},
    mandate::{Attenuation, Mode, ceiling},
    units::Duration,
};

/// Where a passport keeps what ADL has no member for.
const EXTENSION: &str = "/extensions/dev.remit";

/// ADL halts wherever a passport is silent, so the defaults are stated too.
const CAUSES: [Cause; 7] = [
    Cause::BudgetExhausted,
    Cause::IterationLimit,
    Cause::Anomaly,
    Cause::SubAgentDenied,
    Cause::DelegationDenied,
    Cause::OversightTimeout,
    Cause::ToolError,
];

pub fn of(bundle: &Bundle, governor: &str, description: Option<&str>, now: Timestamp) -> Value {
    let Bundle { namespace, agent, chain, .. } = bundle;
    let count =
        |ceiling| chain.least(ceiling).map(|least| least.value).filter(|count: &u64| *count > 0);
    let usd = |ceiling| {
        chain
            .least(ceiling)
            .map(|least| json!(least.value))
            .filter(|usd: &Value| usd.as_f64() > Some(0.0))
    };
    let seconds = |ceiling| {
        chain
            .least::<Duration>(ceiling)
            .map(|least| least.value.to_std().as_secs())
            .filter(|seconds| *seconds > 0)
    };
    let conduct = &bundle.conduct;
    let granted =
        || bundle.catalogue.iter().filter(|upstream| chain.names_upstream(&upstream.name));
    let data = chain.least(&ceiling::DATA).map(|least| format!("{:?}", least.value).to_lowercase());
    let limits = chain.limits().into_iter();
    let limits = limits.map(|limit| json!({"field": limit.field, "value": limit.value, "setBy": limit.set_by.to_string()}));
    let version = format!("{}.0.0", bundle.revision);
    let mut passport = json!({
        "adl_spec": "0.3.0",
        "id": format!("urn:adl:agent:{namespace}:{agent}:{version}"),
        "name": agent,
        "description": description.filter(|text| !text.is_empty()).unwrap_or(&bundle.spiffe_id),
        "version": version,
        "provider": {"name": Some(&bundle.principal).filter(|principal| !principal.is_empty())},
        "lifecycle": {"status": if bundle.unresolved.is_some() { "draft" } else { "active" }},
        "cryptographic_identity": {"did": governor},
        "data_classification": {"sensitivity": data.as_deref().unwrap_or("public")},
        "permissions": {
            "network": {"allowed_hosts": Vec::from_iter(granted().map(|upstream| upstream.url.host.to_string()))},
            "resource_limits": {"max_concurrent": conduct.personas.as_ref().and_then(|personas| personas.max_concurrent).filter(|most| *most > 0), "budget": {
                "tokens": {"per_session": count(&ceiling::TOKENS_PER_SESSION), "per_day": count(&ceiling::TOKENS_PER_DAY)},
                "cost_usd": {"per_session": usd(&ceiling::COST_PER_SESSION), "per_day": usd(&ceiling::COST_PER_DAY)},
                "wall_clock_sec": {"per_session": seconds(&ceiling::WALL_CLOCK_PER_SESSION), "per_day": seconds(&ceiling::WALL_CLOCK_PER_DAY)},
            }},
            "delegation": delegation(bundle),
            "sub_agents": conduct.personas.as_ref().map(|personas| Vec::from_iter(personas.allow.iter().map(sub_agent))),
        },
        "runtime": {"tool_invocation": {
            "max_iterations": count(&ceiling::ITERATIONS_PER_SESSION),
            "max_tool_calls_per_session": count(&ceiling::TOOL_CALLS_PER_SESSION),
            "loop_detection": conduct.loops.map(|loops| json!({"window": loops.window().max(2), "on_detected": response(conduct, Cause::LoopDetected)})),
        }, "degradation": Map::from_iter(CAUSES.map(|cause| (cause.in_adl().into(), response(conduct, cause))))},
        "security": {"attestation": {
            "type": "third_party",
            "issuer": governor,
            "issued_at": now,
            "expires_at": chain.least(&ceiling::EXPIRES).map(|end| end.value),
        }},
        "extensions": {"dev.remit": {
            "spiffeID": bundle.spiffe_id,
            "clearance": bundle.clearance,
            "tier": if bundle.mode_at(now) == Mode::Monitor { Tier::R1 } else if conduct.baseline.is_some() { Tier::R3 } else { Tier::R2 },
            "killedBy": bundle.killed.as_ref().map(|kill| kill.rule.to_string()),
            "baseline": conduct.baseline,
            "mandate": Vec::from_iter(limits),
            "policies": Vec::from_iter(bundle.policies.iter().map(|policy| policy.rule.to_string())),
        }},
    });
    drop_unset(&mut passport);
    passport
}

/// Absent where nothing may be delegated to.
fn delegation(bundle: &Bundle) -> Option<Value> {
    let effective = bundle.chain.effective();
    let attenuates = |kind| effective.attenuate.contains(&kind).then_some(true);
    let depth = bundle.chain.least(&ceiling::DELEGATION_DEPTH).map(|most| most.value);
    let allowed = effective.delegation_allow.as_ref();
    Some(json!({
        "match": allowed.filter(|allowed| !allowed.is_empty() && depth != Some(0))?,
        "deny": Some(&effective.delegation_deny).filter(|denied| !denied.is_empty()),
        "max_depth": depth,
        "attenuation": {"scopes_subset": attenuates(Attenuation::Scopes), "budget_subset": attenuates(Attenuation::Budget)},
    }))
}

fn response(conduct: &Conduct, cause: Cause) -> Value {
    let declared = conduct.response(cause);
    let (message, value) = declared.map(|response| (&response.message, &response.value)).unzip();
    json!({"action": conduct.remedy(cause).in_adl(), "message": message, "value": value})
}

fn sub_agent(persona: &Persona) -> Value {
    let share = persona.budget.map(|share| {
        let tokens = share.tokens.and_then(|cap| cap.per_session).filter(|most| *most > 0);
        let cost = share.cost.and_then(|cap| cap.per_session).filter(|most| most.micros() > 0);
        json!({"tokens": {"per_session": tokens}, "cost_usd": {"per_session": cost}})
    });
    let parallel = persona.max_parallel.filter(|most| *most > 0);
    let mut agent = json!({"name": persona.name, "tools": persona.actions, "max_parallel": parallel, "budget_share": share});
    drop_unset(&mut agent);
    agent
}

/// The tier that a passport's sessions are enforced at.
pub fn tier(passport: &Value) -> Tier {
    let stated = passport.pointer(&format!("{EXTENSION}/tier")).cloned();
    stated.and_then(|tier| serde_json::from_value(tier).ok()).unwrap_or(Tier::R1)
}

/// The rule that stops the Agent, if a passport is of a revision that a KillSwitch holds.
pub fn killed_by(passport: &Value) -> Option<&str> {
    passport.pointer(&format!("{EXTENSION}/killedBy"))?.as_str()
}

/// The limits that an enforcement record sums up.
pub fn limits(passport: &Value) -> Map<String, Value> {
    let members = [("budget", "/permissions/resource_limits/budget"), ("runtime", "/runtime")];
    members
        .into_iter()
        .filter_map(|(name, at)| Some((name.into(), passport.pointer(at)?.clone())))
        .collect()
}

fn drop_unset(value: &mut Value) {
    if let Value::Object(fields) = value {
        fields.values_mut().for_each(drop_unset);
        fields.retain(|_, value| {
            !value.is_null() && value.as_object().is_none_or(|fields| !fields.is_empty())
        });
    }
}
