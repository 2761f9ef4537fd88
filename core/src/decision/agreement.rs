//! Holds calls to the scope that an ATN handshake agreed.

use std::time::Duration;

use jiff::Timestamp;

use super::{Action, Call, Refusal, rates::Window};
use crate::{
    atn::{Capability, ExternalCalls, SubInvocations},
    catalogue::{Host, Upstream},
    mandate::climbs,
    pattern::Grant,
    reason::Reason,
};

fn outside(capability: &Capability, why: impl std::fmt::Display) -> Refusal {
    let id = &capability.id;
    Refusal::new(Reason::AtnOutsideScope, format_args!("{why}, under the agreed capability {id}"))
}

/// The calls that one pod has made or taken under one capability.
#[derive(Debug, Default)]
pub struct Pace(Window);

impl Pace {
    /// Counts `calls` if the agreed rate has room. `now` is on a clock that never steps.
    pub fn count(
        &mut self,
        capability: &Capability,
        calls: u64,
        now: Duration,
    ) -> Result<(), Refusal> {
        let Some(limit) = &capability.conditions.rate_limit else { return Ok(()) };
        if self.0.used(now, limit.rate.period()).saturating_add(calls) > limit.rate.calls() {
            let refusal = outside(capability, format_args!("the rate of {limit} is used up"));
            let retry_after = self.0.retry_after(now, limit.rate.period());
            return Err(Refusal { reason: Reason::RateLimited, retry_after, ..refusal });
        }
        self.0.count(now, limit.rate.period(), calls);
        Ok(())
    }
}

impl Capability {
    /// Both parties' check of one action. `argument` is the one that holds its resource.
    pub fn permits(
        &self,
        action: &Action<'_>,
        argument: Option<&str>,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let lists = |patterns: &[Grant], value: &str| patterns.iter().any(|it| it.matches(value));
        if let Some(name) = action.names().find(|name| !lists(&self.actions, name)) {
            return Err(outside(self, format_args!("{name:.256} is not among the actions")));
        }
        let found = argument.map(|name| action.arguments.find(name)).unwrap_or_default();
        let resource_is = |test: &dyn Fn(&str) -> bool| {
            let mut values = found.values.iter();
            found.as_spelled
                && !found.crowded
                && values.all(|it| !(it.is_array() || it.is_object()) && test(&it.as_text()))
        };
        if !self.resources.contains(&Grant::everything())
            && !resource_is(&|it| lists(&self.resources, it) && !climbs(it))
        {
            return Err(match argument {
                Some(name) => outside(self, format_args!("{name} is not among the resources")),
                None => {
                    outside(self, "resources are limited, and the catalogue names no `resource`")
                }
            });
        }
        if let Some(tasks) = &self.conditions.tasks {
            let is_task = |name: &str| {
                tasks.iter().any(|task| task == name.strip_prefix("task:").unwrap_or(name))
            };
            if !action.names().all(is_task) && !resource_is(&is_task) {
                return Err(outside(self, "the call is for none of the tasks"));
            }
        }
        match self.conditions.time_window.as_ref().filter(|window| !window.contains(now)) {
            Some(window) => Err(outside(self, format_args!("calls are limited to {window}"))),
            None => Ok(()),
        }
    }

    /// The initiator's check, which also has the catalogue's word on the upstream.
    pub fn permits_at(
        &self,
        upstream: &Upstream,
        action: &Action<'_>,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let class = upstream.classify(action.name);
        self.permits(action, class.resource, now)?;
        // The default for an action that nobody classified is a guess, and the partner has said what its own do.
        let is_classified = upstream.actions.iter().any(|class| {
            class.effects.is_some() && class.patterns.iter().any(|it| it.restricts(action.name))
        });
        if is_classified && self.effects < class.effects.into() {
            let why = format!(
                "the call is {:?}, and effects are limited to {:?}",
                class.effects, self.effects
            );
            return Err(outside(self, why));
        }
        match upstream.residency.as_ref().zip(self.conditions.data_residency.as_ref()) {
            Some((place, places)) if !places.contains(place) => {
                Err(outside(self, format_args!("data may not be kept in {place}")))
            }
            _ => Ok(()),
        }
    }

    /// The responder's check of a call that its agent makes while it works for the peer. Thinking is no external call.
    pub fn confines(&self, call: &Call<'_>) -> Result<(), Refusal> {
        let upstream = call.upstream;
        let refuse = |why: &str| {
            Err(outside(self, format_args!("this agent is serving a partner, and {why}")))
        };
        if let Some(places) = &self.conditions.data_residency
            && upstream.residency.as_ref().is_none_or(|place| !places.contains(place))
        {
            return refuse("the upstream is outside the data's residency");
        }
        for action in call.actions.iter().filter(|action| !upstream.is_model_call(action.name)) {
            let is_listed = !matches!(upstream.url.host, Host::Wildcard(_));
            match self.external_calls {
                ExternalCalls::Forbidden => return refuse("external calls are forbidden"),
                ExternalCalls::ListedOnly if !is_listed => {
                    return refuse("may call only listed hosts");
                }
                _ => {}
            }
            if self.sub_invocations == SubInvocations::Forbidden && upstream.peer().is_some() {
                return refuse("may call no other agent");
            }
            if !call.housekeeping && self.effects < upstream.classify(action.name).effects.into() {
                return refuse(&format!("effects are limited to {:?}", self.effects));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use remit_protocols::json::Json;
    use serde_json::{Value, json};

    use super::*;
    use crate::atn::algebra::tests::{NOW, capability};
    use crate::decision::Arguments;

    fn upstream(changes: &Value) -> Upstream {
        let mut json = json!({"name": "u", "protocol": "MCP", "url": "https://u.example"});
        json.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn a_call_to_the_peer_keeps_to_each_dimension() {
        let named = json!({"actions": [{"match": ["*"], "resource": "set"}]});
        let cases = json!([
            [{}, {}, {}, true],
            [{"actions": ["list"]}, {}, {}, false],
            [{"resources": ["a/*"]}, named, {"set": "a/1"}, true],
            [{"resources": ["a/*"]}, named, {"set": "b/1"}, false],
            [{"resources": ["a/*"]}, named, {"set": "a/1", "SET": "b/1"}, false],
            [{"resources": ["a/*"]}, named, {"set": "a/../b/1"}, false],
            [{"resources": ["a/*"]}, named, {"set": "a/%2e%2e/b/1"}, false],
            [{"resources": ["a/*"]}, named, {}, false],
            [{"resources": ["a/*"]}, {}, {"set": "a/1"}, false],
            [{"conditions": {"tasks": ["sum"]}}, named, {"set": "task:sum"}, true],
            [{"conditions": {"tasks": ["sum"]}}, named, {"set": "task:cut"}, false],
            [{"conditions": {"time_window": "08:00-08:01 UTC"}}, {}, {}, true],
            [{"conditions": {"time_window": "08:01-08:00 UTC"}}, {}, {}, false],
            [{"effects": "read_only"}, {}, {}, true],
            [{"effects": "read_only"}, {"actions": [{"match": ["*"], "effects": "Mutating"}]}, {}, false],
            [{"conditions": {"data_residency": ["eu"]}}, {"residency": "us"}, {}, false],
        ]);
        for case in cases.as_array().unwrap() {
            let arguments = case[2].to_string();
            let arguments = [Json::parse(arguments.as_bytes()).unwrap()];
            let action = Action::new("read", Arguments(&arguments));
            let verdict = capability(case[0].clone()).permits_at(&upstream(&case[1]), &action, NOW);
            assert_eq!(verdict.is_ok(), case[3], "{case}");
        }
    }

    #[test]
    fn a_call_made_for_the_peer_keeps_to_each_dimension() {
        let cases = json!([
            [{}, {"url": "https://*"}, true],
            [{"external_calls": "listed_only"}, {"url": "https://*"}, false],
            [{"external_calls": "listed_only"}, {}, true],
            [{"external_calls": "forbidden"}, {}, false],
            [{"external_calls": "forbidden"}, {"protocol": "OpenAI"}, true],
            [{"sub_invocations": "forbidden"}, {"protocol": "A2A"}, false],
            [{"sub_invocations": "forbidden"}, {}, true],
            [{"effects": "read_only"}, {}, false],
            [{"conditions": {"data_residency": ["eu"]}}, {"protocol": "OpenAI"}, false],
            [{"conditions": {"data_residency": ["eu"]}}, {"residency": "eu"}, true],
        ]);
        for case in cases.as_array().unwrap() {
            let (upstream, actions) = (upstream(&case[1]), [Action::new("gpt", Arguments::NONE)]);
            let call = Call { upstream: &upstream, actions: &actions, housekeeping: false };
            assert_eq!(capability(case[0].clone()).confines(&call).is_ok(), case[2], "{case}");
        }
    }
}
