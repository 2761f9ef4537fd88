//! Judges one object against the others. Admission, `remit check` and status all report these findings.

mod namespace;
mod references;

use crate::{
    Broken, Cause, Object, Snapshot, Spec,
    kinds::{AgentPolicySpec, AgentSpec, ExemptionSpec},
};
use jiff::Timestamp;
use remit_core::{
    clearance::Clearance,
    mandate::{Chain, Mandate},
    pod::Capture,
    source::Sourced,
};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub fault: Fault,
    /// A path from the object's root, such as `spec.mandate.allow[0].actions[1]`.
    pub field: String,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Wrong whatever else exists. Admission rejects it.
    Invalid,
    /// More than the chain gives. Admission rejects it; on a stored object it means `Narrowed`.
    Exceeds,
    /// Waits for another object. Admission warns, and the object is not `Ready`.
    Missing,
    /// Valid, but unlikely to do what was meant. Admission warns.
    Advice,
}

impl Fault {
    pub fn rejects(self) -> bool {
        matches!(self, Self::Invalid | Self::Exceeds)
    }

    pub fn at(self, field: impl Into<String>, message: impl Into<String>) -> Finding {
        Finding { fault: self, field: field.into(), message: message.into() }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.message)
    }
}

impl Snapshot {
    /// All that is wrong with `object`, which need not be in the snapshot. Given the version
    /// `before` an update, limits are judged only on what the update changes.
    pub fn review(&self, object: &Object, before: Option<&Object>, now: Timestamp) -> Vec<Finding> {
        match &object.spec {
            Err(problems) => {
                problems.iter().map(|(field, message)| Fault::Invalid.at(field, message)).collect()
            }
            Ok(Spec::Governor(_) | Spec::KillSwitch(_)) => Vec::new(),
            Ok(Spec::AgentNamespace(spec)) => {
                self.review_namespace(object, spec, before.and_then(Object::agent_namespace))
            }
            Ok(Spec::Agent(spec)) => {
                self.review_agent(object, spec, before.and_then(Object::agent), now)
            }
            Ok(Spec::AgentPolicy(spec)) => self.review_policy(object, spec),
            Ok(Spec::Exemption(spec)) => self.review_exemption(spec, now),
        }
    }

    fn review_agent(
        &self,
        object: &Object,
        spec: &AgentSpec,
        before: Option<&AgentSpec>,
        now: Timestamp,
    ) -> Vec<Finding> {
        let above = self.above_agent(object);
        let mut findings = Vec::new();
        findings.extend(above.namespace.broken.as_ref().map(ungoverned));
        findings.extend(
            self.ancestors(object)
                .1
                .as_ref()
                .map(|broken| orphaned(object, broken, before.is_none())),
        );
        if before.is_none_or(|before| before.clearance != spec.clearance) {
            findings.extend(over_cap("spec.clearance", spec.clearance, above.cap.as_ref()));
        }
        if !spec.serves.is_empty() && above.namespace.capture == Capture::Explicit {
            let why =
                "needs capture Redirect, and this namespace's is Explicit, so its pods are refused";
            findings.push(Fault::Advice.at("spec.serves", why));
        }
        let Some(mandate) = &spec.mandate else { return findings };
        findings.extend(excesses(
            &above.chain,
            mandate,
            before.and_then(|before| before.mandate.as_ref()),
        ));
        if above.namespace.broken.is_none() {
            let upstreams: Vec<_> = above.namespace.catalogue.iter().collect();
            findings.extend(references::of_mandate(mandate, &upstreams));
        }
        if let Some(end) = mandate.expires.filter(|end| *end <= now) {
            findings.push(Fault::Advice.at(
                "spec.mandate.expires",
                format!("passed at {end}, so no call passes and no pod is admitted"),
            ));
        }
        findings
    }

    fn review_policy(&self, object: &Object, spec: &AgentPolicySpec) -> Vec<Finding> {
        let namespace = self.governing(&object.key);
        let mut findings = references::of_approval("spec", &spec.policy(), self.governor());
        findings.extend(match &namespace.broken {
            Some(broken) => vec![ungoverned(broken)],
            None => references::of_tools(
                "spec",
                spec.tools.as_ref(),
                &namespace.catalogue.iter().collect::<Vec<_>>(),
            ),
        });
        findings
    }

    fn review_exemption(&self, spec: &ExemptionSpec, now: Timestamp) -> Vec<Finding> {
        let absent = spec.target.key().filter(|target| self.get(target).is_none());
        let missing = absent
            .map(|target| Fault::Missing.at("spec.target", format!("{target} does not exist")));
        let expired = (spec.expires <= now).then(|| {
            Fault::Advice
                .at("spec.expires", format!("passed at {}, so nothing is waived", spec.expires))
        });
        missing.into_iter().chain(expired).collect()
    }
}

fn ungoverned(broken: &Broken) -> Finding {
    Fault::Missing.at("metadata.namespace", &broken.message)
}

/// A cycle or too long a chain is rejected from the write that makes it. Any other break may mend by itself.
fn orphaned(object: &Object, broken: &Broken, parent_is_new: bool) -> Finding {
    let fault = if parent_is_new && matches!(broken.cause, Cause::Cycle | Cause::TooDeep) {
        Fault::Invalid
    } else {
        Fault::Missing
    };
    fault.at(if object.parent().is_some() { "spec.parent" } else { "spec" }, &broken.message)
}

fn over_cap(
    field: &str,
    asked: Option<Clearance>,
    cap: Option<&Sourced<Clearance>>,
) -> Option<Finding> {
    let (asked, cap) = (asked?, cap?);
    let hint = if cap.rule.field.ends_with(".require") { " without Provenance" } else { "" };
    (asked > cap.value).then(|| {
        Fault::Exceeds.at(
            field,
            format!("asks for {asked}, but {} allows at most {}{hint}", cap.rule, cap.value),
        )
    })
}

fn excesses(
    chain: &Chain,
    mandate: &Mandate,
    before: Option<&Mandate>,
) -> impl Iterator<Item = Finding> + use<> {
    let excesses = before
        .map_or_else(|| chain.excesses(mandate), |before| chain.new_excesses(mandate, before));
    excesses.into_iter().map(|excess| {
        Fault::Exceeds.at(format!("spec.mandate.{}", excess.field), excess.to_string())
    })
}
