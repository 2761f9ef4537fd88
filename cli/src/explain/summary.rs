//! All that is in force for an Agent, and who set each part.

use super::{Files, Origin};
use crate::{conditions, table};
use remit_core::{clearance::Clearance, mandate::Mode, pod::Capture, trust::api::Explanation};
use remit_crds::ResolvedAgent;
use serde::Serialize;
use std::fmt;

#[derive(Serialize)]
pub(super) struct Summary {
    agent: String,
    #[serde(rename = "spiffeID")]
    spiffe_id: String,
    principal: String,
    clearance: Clearance,
    mode: Mode,
    capture: Capture,
    /// Why every call is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    unresolved: Option<String>,
    limits: Vec<Limit>,
    /// Only the authority knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    trust: Option<Explanation>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Limit {
    field: &'static str,
    value: String,
    set_by: Origin,
}

impl Summary {
    pub(super) fn new(
        agent: &ResolvedAgent,
        trust: Option<Explanation>,
        files: &Files<'_>,
    ) -> Self {
        let mandate =
            agent.chain.limits().into_iter().map(|limit| (limit.field, limit.value, limit.set_by));
        let upstreams = agent.namespace.catalogue.entries().iter();
        let upstreams = upstreams.filter(|entry| agent.chain.names_upstream(&entry.value.name));
        let upstreams = upstreams.map(|entry| {
            ("upstreams", format!("{} {}", entry.value.name, entry.value.url), entry.rule.clone())
        });
        let conditions = conditions::of(agent)
            .into_iter()
            .map(|each| (each.value.test.field(), each.value.to_string(), each.rule));
        let waivers = agent.waivers.iter().map(|(waiver, end)| {
            ("waive", format!("{waiver:?} until {}", end.value), end.rule.clone())
        });
        let earned = agent
            .namespace
            .earned_by
            .iter()
            .map(|rule| ("trust", "Earned".to_owned(), rule.clone()));
        let limits = earned.chain(mandate).chain(upstreams).chain(conditions).chain(waivers);
        Self {
            agent: format!("{}/{}", agent.object.key.namespace, agent.object.key.name),
            spiffe_id: agent.spiffe_id.clone(),
            principal: agent.namespace.principal.clone(),
            clearance: agent.clearance,
            mode: agent.mode(),
            capture: agent.namespace.capture,
            trust,
            unresolved: agent.broken.as_ref().map(|broken| broken.message.clone()),
            limits: limits
                .map(|(field, value, rule)| Limit { field, value, set_by: files.origin(rule) })
                .collect(),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut about =
            vec![["Agent".into(), self.agent.clone()], ["Identity".into(), self.spiffe_id.clone()]];
        match &self.unresolved {
            Some(why) => about.push([
                "Unresolved".into(),
                format!("{why}. Every call is refused; below is only what is known."),
            ]),
            None => about.extend([
                ["Principal".into(), self.principal.clone()],
                ["Clearance".into(), self.clearance.to_string()],
                ["Mode".into(), format!("{:?}", self.mode)],
                ["Capture".into(), format!("{:?}", self.capture)],
            ]),
        }
        let rows = self
            .limits
            .iter()
            .map(|limit| [limit.field.into(), limit.value.clone(), limit.set_by.to_string()]);
        let rows: Vec<_> =
            [["LIMIT", "IN FORCE", "SET BY"].map(String::from)].into_iter().chain(rows).collect();
        write!(f, "{}\n\n{}", table::render("", &about), table::render("", &rows))?;
        self.trust.iter().try_for_each(|trust| write!(f, "\n\n{}", crate::trust::render(trust)))
    }
}
