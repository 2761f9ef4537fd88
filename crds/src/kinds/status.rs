use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use remit_core::mandate::Limit;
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

impl From<Limit> for EffectiveLimit {
    fn from(limit: Limit) -> Self {
        Self { field: limit.field.into(), value: limit.value, set_by: limit.set_by.to_string() }
    }
}
