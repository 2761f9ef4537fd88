use super::{Protocol, Upstream};
use crate::{pattern::Glob, payment::PaymentArguments};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How much an action changes, from the least to the most.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum Effects {
    None,
    ReadOnly,
    Idempotent,
    Mutating,
}

/// How sensitive data is, from the least to the most.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum DataClass {
    Public,
    Internal,
    Confidential,
    Restricted,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ActionClass {
    /// The actions described, with `*` anywhere.
    #[serde(rename = "match")]
    #[schemars(length(min = 1, max = 256))]
    pub patterns: Vec<Glob>,
    /// Default: Mutating, but ReadOnly for models, GET, HEAD and GraphQL queries.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub effects: Option<Effects>,
    /// Default: Internal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<DataClass>,
    /// Labels that a mandate's `deny` can name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(min = 1, max = 63)))]
    pub categories: Vec<String>,
    /// The argument that a mandate's `resources` are matched against. A dotted path reaches into objects.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub resource: Option<String>,
    /// The model whose price applies, for a deployment or an alias.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub price_as: Option<String>,
    /// Makes these actions payments, which are held to `paymentsUSD` and the Governor's gates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payment: Option<PaymentArguments>,
}

/// What the catalogue says of one action.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Class<'a> {
    pub effects: Effects,
    pub data: DataClass,
    pub categories: Vec<&'a str>,
    /// The argument that holds the action's resource.
    pub resource: Option<&'a str>,
}

impl Upstream {
    /// A server may read `action` as it is spelled or as a look-alike, so the stricter reading counts.
    pub fn classify(&self, action: &str) -> Class<'_> {
        let first = |matches: fn(&Glob, &str) -> bool| {
            self.actions
                .iter()
                .find(|class| class.patterns.iter().any(|pattern| matches(pattern, action)))
        };
        let (spelled, lookalike) = (first(Glob::matches), first(Glob::restricts));
        let effects = |class: Option<&ActionClass>| {
            class.and_then(|c| c.effects).unwrap_or(self.usual_effects(action))
        };
        let data =
            |class: Option<&ActionClass>| class.and_then(|c| c.data).unwrap_or(DataClass::Internal);
        let both = || lookalike.into_iter().chain(spelled);
        let mut categories: Vec<&str> =
            both().flat_map(|class| &class.categories).map(String::as_str).collect();
        categories.sort_unstable();
        categories.dedup();
        Class {
            effects: effects(spelled).max(effects(lookalike)),
            data: data(spelled).max(data(lookalike)),
            categories,
            resource: both().find_map(|class| class.resource.as_deref()),
        }
    }

    /// The payment that an action is as it is spelled, and as a look-alike, each with its class's index.
    /// Classes without a payment are passed over, or a broad one would leave payments uncounted.
    pub(crate) fn payment_classes(
        &self,
        action: &str,
    ) -> impl Iterator<Item = (usize, &PaymentArguments)> {
        let first = |matches: fn(&Glob, &str) -> bool| {
            let fits = |class: &ActionClass| class.patterns.iter().any(|it| matches(it, action));
            let mut classes = self.actions.iter().enumerate();
            classes.find_map(|(index, class)| {
                Some((index, class.payment.as_ref().filter(|_| fits(class))?))
            })
        };
        first(Glob::matches).into_iter().chain(first(Glob::restricts))
    }

    /// Whether an action is the call of a model itself, and not a hosted tool or another request to its provider.
    pub fn is_model_call(&self, action: &str) -> bool {
        self.protocol.is_model() && !action.starts_with("hosted:") && !action.contains(' ')
    }

    /// The model whose price an action has.
    pub fn price_as<'a>(&'a self, action: &'a str) -> &'a str {
        let class = self
            .actions
            .iter()
            .find(|class| class.patterns.iter().any(|pattern| pattern.matches(action)));
        class.and_then(|class| class.price_as.as_deref()).unwrap_or(action)
    }

    fn usual_effects(&self, action: &str) -> Effects {
        let reads = match self.protocol {
            Protocol::Http => action.starts_with("GET ") || action.starts_with("HEAD "),
            Protocol::GraphQl => action.starts_with("query."),
            protocol => {
                self.is_model_call(action) || (protocol.is_model() && action.starts_with("GET "))
            }
        };
        if reads { Effects::ReadOnly } else { Effects::Mutating }
    }
}
