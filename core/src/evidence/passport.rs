//! An Agent's bundle as an ADL passport, ready for the authority to sign.

use jiff::Timestamp;
use remit_protocols::adl::record::Tier;
use serde_json::{Map, Value, json};

use crate::{
    bundle::Bundle,
    mandate::{Mode, ceiling},
};

/// Where a passport keeps what ADL has no member for.
const EXTENSION: &str = "/extensions/dev.remit";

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
    let seconds =
        chain.least(&ceiling::WALL_CLOCK_PER_SESSION).map(|least| least.value.to_std().as_secs());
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
            "resource_limits": {"budget": {
                "tokens": {"per_session": count(&ceiling::TOKENS_PER_SESSION), "per_day": count(&ceiling::TOKENS_PER_DAY)},
                "cost_usd": {"per_session": usd(&ceiling::COST_PER_SESSION), "per_day": usd(&ceiling::COST_PER_DAY)},
                "wall_clock_sec": {"per_session": seconds.filter(|seconds| *seconds > 0)},
            }},
        },
        "runtime": {"tool_invocation": {
            "max_iterations": count(&ceiling::ITERATIONS_PER_SESSION),
            "max_tool_calls_per_session": count(&ceiling::TOOL_CALLS_PER_SESSION),
        }},
        "security": {"attestation": {
            "type": "third_party",
            "issuer": governor,
            "issued_at": now,
            "expires_at": chain.least(&ceiling::EXPIRES).map(|end| end.value),
        }},
        "extensions": {"dev.remit": {
            "spiffeID": bundle.spiffe_id,
            "clearance": bundle.clearance,
            "tier": if bundle.mode_at(now) == Mode::Monitor { Tier::R1 } else { Tier::R2 },
            "mandate": Vec::from_iter(limits),
            "policies": Vec::from_iter(bundle.policies.iter().map(|policy| policy.rule.to_string())),
        }},
    });
    drop_unset(&mut passport);
    passport
}

/// The tier that a passport's sessions are enforced at.
pub fn tier(passport: &Value) -> Tier {
    let stated = passport.pointer(&format!("{EXTENSION}/tier")).cloned();
    stated.and_then(|tier| serde_json::from_value(tier).ok()).unwrap_or(Tier::R1)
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
