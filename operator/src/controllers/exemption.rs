//! An Exemption's status. The Agents that it covers set their own timers for its end.

use jiff::Timestamp;
use remit_crds::Key;

use crate::context::Context;
use crate::status::{self, Health};

pub(super) async fn reconcile(context: &Context, key: &Key) -> anyhow::Result<()> {
    let Some(object) = context.cache.read().get(key).cloned() else { return Ok(()) };
    let now = Timestamp::now();
    let findings = context.cache.read().review(&object, None, now);
    let end = object.exemption().map(|spec| spec.expires);
    let health = match end {
        Some(end) if end <= now => {
            Health::stalled("Expired", format!("it expired at {end} and waives nothing; delete it"))
        }
        _ => Health::fault(&findings, None)
            .unwrap_or_else(|| Health::Ready("it applies until it expires".into())),
    };
    if let Some(end) = end.filter(|end| now < *end) {
        context.queue.add_at(key.clone(), end);
    }
    status::write(context, &object, status::observed(&object, &health, None), None).await
}
