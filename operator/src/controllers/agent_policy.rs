//! An AgentPolicy's status. Its rules travel in the bundles of the Agents that it selects.

use jiff::Timestamp;
use remit_crds::kinds::AgentPolicyStatus;
use remit_crds::{Key, Kind, Object, Snapshot};

use crate::context::Context;
use crate::status::{self, Health};

pub(super) async fn reconcile(context: &Context, key: &Key) -> anyhow::Result<()> {
    let Some(object) = context.cache.read().get(key).cloned() else { return Ok(()) };
    let status = status_of(&context.cache.read(), &object);
    status::write(context, &object, status, None).await
}

fn status_of(snapshot: &Snapshot, policy: &Object) -> AgentPolicyStatus {
    let (Key { namespace, .. }, source, now) = (&policy.key, policy.key.source(), Timestamp::now());
    let agents = snapshot
        .within(Kind::Agent, namespace)
        .filter_map(|agent| snapshot.agent(namespace, &agent.key.name, now));
    let agents = agents
        .filter(|agent| agent.policies.iter().any(|policy| policy.rule.object == source))
        .count();
    let health = Health::fault(&snapshot.review(policy, None, now), None).unwrap_or_else(|| {
        Health::Ready(match agents {
            0 => "it selects no Agent".into(),
            _ => "it is in the bundle of every Agent that it selects".into(),
        })
    });
    AgentPolicyStatus {
        observed: status::observed(policy, &health, None),
        agents: Some(agents as u32),
    }
}
