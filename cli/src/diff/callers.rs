//! Who can reach an Agent's ports after a change that could not before.

use remit_core::{clearance::Clearance, serves::ServedPort};
use remit_crds::ResolvedAgent;

use super::gains::Change;

fn served(agent: &ResolvedAgent) -> &[ServedPort] {
    agent.object.agent().map_or(&[], |spec| &spec.serves)
}

/// A port that is not served is open to anyone, so ceasing to serve one is the widest gain.
pub(super) fn gains(old: &ResolvedAgent, new: &ResolvedAgent, changes: &mut Vec<Change>) {
    for before in served(old) {
        let port = before.port;
        let Some(after) = served(new).iter().find(|after| after.port == port) else {
            changes.push(Change::added("serves", format!("anyone on port {port}")));
            continue;
        };
        let more =
            after.callers.iter().filter(|it| !before.callers.iter().any(|was| was.covers(it)));
        changes
            .extend(more.map(|caller| Change::added("serves", format!("{caller} on port {port}"))));
        let [was, is] = [before, after].map(|it| it.min_clearance.unwrap_or(Clearance::L0));
        if is < was {
            changes.push(Change::new("serves", format!("port {port} minClearance {was}"), is));
        }
        if before.protocol != after.protocol {
            let [was, is] = [before, after].map(|it| serde_json::json!(it.protocol));
            changes.push(Change::new("serves", format!("port {port} protocol {was}"), is));
        }
    }
}
