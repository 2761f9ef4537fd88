//! A capability manifest, as any organisation writes it. In each vocabulary the strictest value comes first.

use std::{collections::BTreeMap, fmt, str::FromStr};

use remit_protocols::atn::canonical;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::window::Window;
use crate::{
    catalogue,
    clearance::Clearance,
    pattern::Grant,
    policy::Rate,
    text_type::{ParseError, text_type},
    units::Usd,
};

const MAX_CAPABILITIES: usize = 256;
/// Of any one list in a manifest.
const MAX_ITEMS: usize = 2048;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Manifest {
    pub capabilities: Vec<Capability>,
    pub refusals: Vec<Refused>,
    /// The agent's ATTP level, on its organisation's word.
    #[serde(rename = "x-clearance", skip_serializing_if = "Option::is_none")]
    pub clearance: Option<Clearance>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Capability {
    pub id: String,
    #[serde(deserialize_with = "Schema::ignoring_the_rest")]
    pub schema: Schema,
    pub actions: Vec<Grant>,
    pub resources: Vec<Grant>,
    #[serde(default, skip_serializing_if = "Conditions::is_empty")]
    pub conditions: Conditions,
    pub effects: Effects,
    pub external_calls: ExternalCalls,
    pub sub_invocations: SubInvocations,
    pub persistence: Persistence,
    pub resource_bounds: Bounds,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub preconditions: BTreeMap<String, Value>,
    /// What a refusal may name it by, besides its ID.
    #[serde(default, skip_serializing)]
    pub(super) category: Option<String>,
    #[serde(default, skip_serializing)]
    pub(super) categories: Vec<String>,
}

/// The formal definition of a capability. Both parties must name the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Schema {
    /// It is compared, and never fetched.
    #[schemars(length(min = 1, max = 2048))]
    pub url: String,
    #[schemars(pattern(r"^sha256:[0-9a-f]{64}$"))]
    pub digest: String,
}

impl Schema {
    fn ignoring_the_rest<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Foreign {
            url: String,
            digest: String,
        }
        Foreign::deserialize(from).map(|Foreign { url, digest }| Self { url, digest })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Conditions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data_residency: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tasks: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_window: Option<Window>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_response_size_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_session_minutes: Option<u64>,
    /// Those that the capability's schema adds.
    #[serde(flatten)]
    pub extensions: BTreeMap<String, Value>,
}

impl Conditions {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// A policy's rate, which keeps its author's spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RateLimit {
    text: String,
    pub rate: Rate,
}

text_type!(RateLimit, max = 32);

impl FromStr for RateLimit {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Ok(Self { rate: text.parse()?, text: text.to_owned() })
    }
}

impl fmt::Display for RateLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Each is a hard ceiling, so one that is not known here cannot be passed over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bounds {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_tokens: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_duration_seconds: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_cost_usd: Option<Usd>,
}

macro_rules! vocabularies {
    ($($name:ident: $($value:ident)<*;)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum $name {
            $($value),*
        }
    )*};
}

vocabularies! {
    Effects: None < ReadOnly < Idempotent < Mutating;
    ExternalCalls: Forbidden < ListedOnly < Free;
    SubInvocations: Forbidden < FreshHandshakeRequired < SameScope;
    Persistence: None < SessionOnly < Durable;
}

impl From<catalogue::Effects> for Effects {
    fn from(effects: catalogue::Effects) -> Self {
        match effects {
            catalogue::Effects::None => Self::None,
            catalogue::Effects::ReadOnly => Self::ReadOnly,
            catalogue::Effects::Idempotent => Self::Idempotent,
            catalogue::Effects::Mutating => Self::Mutating,
        }
    }
}

/// What an agent will not do. Its `scope` never softens it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refused {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub category: Option<String>,
    #[serde(
        alias = "capability",
        alias = "capability_id",
        skip_serializing_if = "Option::is_none"
    )]
    pub id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<Value>,
}

impl Refused {
    fn read(json: &Value) -> Result<Self, String> {
        let refused = match json.as_str() {
            Some(name) => Self { id: Some(name.to_owned()), ..Self::default() },
            None => Self::deserialize(json).map_err(|error| error.to_string())?,
        };
        let is_named = refused.category.is_some() || refused.id.is_some();
        is_named.then_some(refused).ok_or_else(|| "it names neither a category nor an id".into())
    }

    /// The name by which it matches a capability, if it does.
    pub(super) fn name_for(&self, capability: &Capability) -> Option<&str> {
        let plain = |name: &str| name.to_ascii_lowercase().replace('_', "-");
        let registered = (capability.id == "payment-init").then_some("financial_transactions");
        let names = [&capability.id].into_iter().chain(&capability.category);
        let names = names.chain(&capability.categories).map(String::as_str).chain(registered);
        let mut ours = self.category.iter().chain(&self.id).map(String::as_str);
        ours.find(|ours| names.clone().any(|name| plain(name) == plain(ours)))
    }
}

impl Capability {
    pub(super) fn read(json: &Value) -> Result<Self, String> {
        fn longest(json: &Value) -> usize {
            match json {
                Value::Array(items) => items.len(),
                Value::Object(members) => members.values().map(longest).fold(0, usize::max),
                _ => 0,
            }
        }
        if longest(json) > MAX_ITEMS {
            return Err(format!("one of its lists has more than {MAX_ITEMS} items"));
        }
        // JSON makes no difference between 1800.0 and 1800, and its canonical form has only the second.
        let in_canonical_form = |_| Self::deserialize(canonical(json).parse::<Value>()?);
        Self::deserialize(json).or_else(in_canonical_form).map_err(|error| error.to_string())
    }
}

impl Manifest {
    /// Reads the capabilities whose IDs are `wanted`, so that one that Remit cannot read spoils only itself.
    pub fn read(json: &Value, wanted: impl Fn(&str) -> bool) -> Result<Self, String> {
        let list = |name: &str, most: usize| match json.get(name) {
            Some(Value::Array(items)) if items.len() <= most => Ok(items.as_slice()),
            None if name == "refusals" => Ok(&[][..]),
            _ => Err(format!("{name} must be a list of at most {most}")),
        };
        let mut manifest = Self::default();
        for (index, item) in list("capabilities", MAX_CAPABILITIES)?.iter().enumerate() {
            if item.get("id").and_then(Value::as_str).is_some_and(|id| !wanted(id)) {
                continue;
            }
            let at = |why| format!("capabilities[{index}]: {why}");
            let new = Capability::read(item).map_err(at)?;
            if manifest.find(&new).is_some() {
                return Err(at(format!("{} is listed twice with one schema", new.id)));
            }
            manifest.capabilities.push(new);
        }
        for (index, item) in list("refusals", MAX_CAPABILITIES)?.iter().enumerate() {
            let refused = Refused::read(item).map_err(|why| format!("refusals[{index}]: {why}"));
            manifest.refusals.push(refused?);
        }
        manifest.clearance =
            json.get("x-clearance").and_then(|level| Clearance::deserialize(level).ok());
        Ok(manifest)
    }

    /// Its capability of the same ID and schema.
    pub fn find(&self, like: &Capability) -> Option<&Capability> {
        self.capabilities.iter().find(|own| (&own.id, &own.schema) == (&like.id, &like.schema))
    }
}
