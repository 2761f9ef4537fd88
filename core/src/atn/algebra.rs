//! The intersection of capabilities. Patterns, rates, money and hours are those of mandates.

#[cfg(test)]
pub(crate) mod tests;

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};

use super::capability::{Bounds, Capability, Conditions, Manifest, RateLimit};
use super::window::Window;
use crate::{
    mandate::{both, common},
    pattern::Grant,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Intersection {
    pub capabilities: Vec<Capability>,
    pub dropped: Vec<Dropped>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Dropped {
    pub id: String,
    /// `not_shared`, `schema`, `refusal`, or the dimension that came out empty.
    pub reason: String,
    pub message: String,
}

impl Manifest {
    /// What both will do, in this one's order. `names` are what messages call the two.
    pub fn intersect(&self, other: &Self, names: [&str; 2], now: Timestamp) -> Intersection {
        let mut result = Intersection::default();
        for ours in &self.capabilities {
            match self.meet(ours, other, names, now) {
                Ok(capability) => result.capabilities.push(capability),
                Err(dropped) => result.dropped.push(dropped),
            }
        }
        let is_unmatched = |theirs: &&Capability| !self.lists(&theirs.id);
        let [first, second] = names;
        let unmatched = other.capabilities.iter().filter(is_unmatched);
        result.dropped.extend(
            unmatched.filter_map(|theirs| other.meet(theirs, self, [second, first], now).err()),
        );
        result
    }

    fn lists(&self, id: &str) -> bool {
        self.capabilities.iter().any(|capability| capability.id == id)
    }

    pub(super) fn meet(
        &self,
        ours: &Capability,
        other: &Self,
        [first, second]: [&str; 2],
        now: Timestamp,
    ) -> Result<Capability, Dropped> {
        let theirs = other.find(ours);
        for (manifest, who) in [(self, first), (other, second)] {
            let mut both = [ours].into_iter().chain(theirs);
            if let Some(name) = both.find_map(|capability| manifest.refuses(capability)) {
                return Err(ours.dropped("refusal", format!("{who} refuses {name}")));
            }
        }
        match theirs {
            Some(theirs) => ours.intersect(theirs, now),
            None if other.lists(&ours.id) => {
                Err(ours.dropped("schema", format!("{first} and {second} name different schemas")))
            }
            None => Err(ours.dropped("not_shared", format!("{second} does not list it"))),
        }
    }

    /// The name by which one of its refusals matches a capability.
    pub(super) fn refuses(&self, capability: &Capability) -> Option<&str> {
        self.refusals.iter().find_map(|refused| refused.name_for(capability))
    }
}

impl Capability {
    fn dropped(&self, reason: &str, message: String) -> Dropped {
        Dropped { id: self.id.clone(), reason: reason.to_owned(), message }
    }

    /// Of two with the same ID and schema.
    pub fn intersect(&self, other: &Self, now: Timestamp) -> Result<Self, Dropped> {
        let empty =
            |field: &str| self.dropped(field, format!("the two have nothing in common in {field}"));
        let patterns = |field, ours: &[Grant], theirs| match common(ours, theirs) {
            Some(shared) if shared.is_empty() => Err(empty(field)),
            Some(shared) => Ok(shared),
            None => Err(self.dropped(field, format!("{field} has too many patterns to compare"))),
        };
        let (ours, theirs) = (self.resource_bounds, other.resource_bounds);
        Ok(Self {
            actions: patterns("actions", &self.actions, &other.actions)?,
            resources: patterns("resources", &self.resources, &other.resources)?,
            conditions: (self.conditions.intersect(&other.conditions, now))
                .map_err(|field| empty(&format!("conditions.{field}")))?,
            effects: self.effects.min(other.effects),
            external_calls: self.external_calls.min(other.external_calls),
            sub_invocations: self.sub_invocations.min(other.sub_invocations),
            persistence: self.persistence.min(other.persistence),
            resource_bounds: Bounds {
                max_tokens: least(ours.max_tokens, theirs.max_tokens),
                max_duration_seconds: least(ours.max_duration_seconds, theirs.max_duration_seconds),
                max_cost_usd: least(ours.max_cost_usd, theirs.max_cost_usd),
            },
            preconditions: union(&self.preconditions, &other.preconditions),
            ..self.clone()
        })
    }

    /// The first dimension in which it is wider than `limit`, which has the same ID and schema.
    pub fn excess_over(&self, limit: &Self, now: Timestamp) -> Option<String> {
        // Meeting itself brings it into the form that an intersection has.
        let (whole, within) = match (self.intersect(self, now), self.intersect(limit, now)) {
            (Ok(whole), Ok(within)) => (json!(whole), json!(within)),
            (Err(dropped), _) | (_, Err(dropped)) => return Some(dropped.reason),
        };
        let mut dimensions = within.as_object()?.iter();
        dimensions
            .find(|(name, value)| whole.get(name) != Some(value))
            .map(|(name, _)| name.clone())
    }
}

fn least<T: Ord + Copy>(ours: Option<T>, theirs: Option<T>) -> Option<T> {
    both(&ours, &theirs, |a, b| *a.min(b))
}

fn shared<T: PartialEq + Clone>(ours: &[T], theirs: &[T]) -> Vec<T> {
    ours.iter().filter(|item| theirs.contains(item)).cloned().collect()
}

fn slower(ours: &RateLimit, theirs: &RateLimit) -> RateLimit {
    let scaled = |a: &RateLimit, b: &RateLimit| {
        u128::from(a.rate.calls()) * u128::from(b.rate.period().as_secs())
    };
    if scaled(ours, theirs) <= scaled(theirs, ours) { ours } else { theirs }.clone()
}

impl Conditions {
    /// Fails with the name of the one that comes out empty.
    fn intersect(&self, other: &Self, now: Timestamp) -> Result<Self, String> {
        let list =
            |name: &str, ours: &Option<Vec<String>>, theirs| match both(ours, theirs, |a, b| {
                shared(a, b)
            }) {
                Some(items) if items.is_empty() => Err(name.to_owned()),
                items => Ok(items),
            };
        let windows: Vec<_> = self.time_window.iter().chain(&other.time_window).collect();
        let mut extensions = other.extensions.clone();
        for (name, ours) in &self.extensions {
            let met = extension(ours, other.extensions.get(name).unwrap_or(ours));
            extensions.insert(name.clone(), met.ok_or(name)?);
        }
        Ok(Self {
            rate_limit: both(&self.rate_limit, &other.rate_limit, slower),
            data_residency: list("data_residency", &self.data_residency, &other.data_residency)?,
            tasks: list("tasks", &self.tasks, &other.tasks)?,
            time_window: (!windows.is_empty())
                .then(|| Window::meet(&windows, now).ok_or("time_window"))
                .transpose()?,
            max_response_size_bytes: least(
                self.max_response_size_bytes,
                other.max_response_size_bytes,
            ),
            max_session_minutes: least(self.max_session_minutes, other.max_session_minutes),
            extensions,
        })
    }
}

/// A condition that ATN does not name follows the rule for its type. Any other value must be the same in both.
fn extension(ours: &Value, theirs: &Value) -> Option<Value> {
    match (ours, theirs) {
        _ if ours == theirs => Some(ours.clone()),
        (Value::Number(a), Value::Number(b)) => {
            Some(if a.as_f64() <= b.as_f64() { ours } else { theirs }.clone())
        }
        (Value::Array(a), Value::Array(b)) => {
            Some(shared(a, b)).filter(|items| !items.is_empty()).map(Value::Array)
        }
        _ => None,
    }
}

/// The values of a precondition, all of which must hold.
pub(super) fn demands(precondition: &Value) -> &[Value] {
    precondition.as_array().map_or(std::slice::from_ref(precondition), Vec::as_slice)
}

fn union(
    ours: &BTreeMap<String, Value>,
    theirs: &BTreeMap<String, Value>,
) -> BTreeMap<String, Value> {
    let mut all = ours.clone();
    for (name, added) in theirs {
        let held = all.entry(name.clone()).or_insert_with(|| added.clone());
        let new = demands(added).iter().filter(|demand| !demands(held).contains(demand));
        let joined: Vec<_> = demands(held).iter().chain(new).cloned().collect();
        if joined.len() > demands(held).len() {
            *held = joined.into();
        }
    }
    all
}
