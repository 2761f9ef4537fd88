use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use remit_core::mandate::Chain;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the status of every kind has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Observed {
    /// The generation that the rest describes, or -1 before the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// One limit in force.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EffectiveLimit {
    /// The field of a mandate.
    pub field: String,
    pub value: String,
    /// The object and field that set it.
    pub set_by: String,
}

impl EffectiveLimit {
    /// What a chain holds in force, cut to a size that the API server will store.
    pub fn of(chain: &Chain) -> Vec<Self> {
        const MAX_LINES: usize = 100;
        const MAX_CHARS: usize = 600;
        let mut shown = Vec::new();
        for limits in chain.limits().chunk_by(|a, b| a.field == b.field) {
            for (index, limit) in limits.iter().enumerate().take(MAX_LINES + 1) {
                let value = match index {
                    MAX_LINES => {
                        format!("and {} more, which remit explain lists", limits.len() - MAX_LINES)
                    }
                    _ => limit
                        .value
                        .chars()
                        .take(MAX_CHARS)
                        .chain(limit.value.chars().nth(MAX_CHARS).map(|_| '…'))
                        .collect(),
                };
                shown.push(Self {
                    field: limit.field.into(),
                    value,
                    set_by: limit.set_by.to_string(),
                });
            }
        }
        shown
    }
}
