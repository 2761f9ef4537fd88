//! Announces holds. Each goes its own way to each target, so a slow target delays only its own notices.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use kube::Resource;
use kube::runtime::events::EventType;
use parking_lot::Mutex;
use remit_core::approval::{Hold, HoldState, Phase};
use remit_crds::Key;
use remit_transport::exchange;
use serde_json::json;
use tokio::sync::Semaphore;
use uuid::Uuid;

use super::{AT_ONCE, Desk, approval_of, warn};
use crate::notify::{Notice, shortened};
use crate::status::event;

const RETRY_AFTER: Duration = Duration::from_secs(10);

struct Announcer<'a> {
    desk: &'a Desk<'a>,
    /// Bound the requests in flight to each target, and under `None` to the cluster itself.
    lanes: Mutex<HashMap<Option<String>, Arc<Semaphore>>>,
}

fn is_due(hold: &HoldState) -> bool {
    hold.phase == Phase::Pending && !hold.announced
}

pub(super) async fn announce_all(desk: &Desk<'_>) {
    let announcer = Announcer { desk, lanes: Mutex::default() };
    let (mut holds, mut begun, mut running) =
        (desk.holds.subscribe(), HashSet::new(), FuturesUnordered::new());
    loop {
        tokio::select! {
            Some(_) = running.next() => {}
            _ = holds.changed() => {
                let due: HashSet<Uuid> = holds.borrow_and_update().iter().filter(|hold| is_due(hold)).map(|hold| hold.id).collect();
                running.extend(due.difference(&begun).map(|id| announcer.announce(*id)));
                begun = due;
            }
        }
    }
}

impl Announcer<'_> {
    /// An Event first, then each target. A restart in between may announce a hold twice.
    async fn announce(&self, id: Uuid) -> Option<()> {
        let targets = self.persist(id, None, || self.publish(id)).await?;
        let posts =
            targets.iter().map(|name| self.persist(id, Some(name), move || self.post(id, name)));
        join_all(posts).await;
        let announced = || self.desk.request(reqwest::Method::POST, &format!("/{id}/announced"));
        self.persist(id, None, || exchange::json(announced(), &())).await
    }

    /// Tries until it succeeds, or until the hold no longer waits.
    async fn persist<T, F: Future<Output = anyhow::Result<T>>>(
        &self,
        id: Uuid,
        target: Option<&str>,
        attempt: impl Fn() -> F,
    ) -> Option<T> {
        let new = || Arc::new(Semaphore::new(AT_ONCE));
        let lane = self.lanes.lock().entry(target.map(String::from)).or_insert_with(new).clone();
        loop {
            let turn = lane.acquire().await;
            if !self.desk.holds.borrow().iter().any(|hold| hold.id == id && is_due(hold)) {
                return None;
            }
            match attempt().await {
                Ok(done) => return Some(done),
                Err(error) => warn(id, Err(error)),
            }
            drop(turn);
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    /// Gives the names of the hold's targets.
    async fn publish(&self, id: Uuid) -> anyhow::Result<HashSet<String>> {
        let hold: Hold = self.desk.get(&format!("/{id}")).await?;
        let note = format!(
            "{} on {} waits for approval: remit approve -n {} {id}",
            shortened(&hold.call.action, 120),
            hold.call.upstream,
            hold.state.agent.namespace
        );
        self.tell(&hold, EventType::Normal, "ApprovalRequested", &note).await;
        Ok(hold.ask.notify.into_iter().collect())
    }

    /// The hold is read again, so that those which wait for a slow target take no room.
    async fn post(&self, id: Uuid, name: &str) -> anyhow::Result<()> {
        let context = self.desk.context;
        let target = context
            .cache
            .read()
            .governor()
            .notify
            .iter()
            .find(|target| target.name == name)
            .cloned();
        let Some(target) = target else { return Ok(()) };
        let hold: Hold = self.desk.get(&format!("/{id}")).await?;
        let sent = notice_of(&hold).send(context, &target).await;
        if let Err(error) = &sent {
            let note = format!("cannot announce a hold to {name}: {error:#}");
            self.tell(&hold, EventType::Warning, "NoticeFailed", &note).await;
        }
        sent
    }

    /// The Event is about the Agent, and names the Approval as related, which keeps those of two holds apart.
    async fn tell(&self, hold: &Hold, type_: EventType, reason: &str, note: &str) {
        let agent = &hold.state.agent;
        let Some(object) =
            self.desk.context.cache.read().get(&Key::agent(&agent.namespace, &agent.name)).cloned()
        else {
            return;
        };
        let regarding = kube::api::DynamicObject {
            types: None,
            metadata: object.metadata.clone(),
            data: json!({}),
        }
        .object_ref(&object.key.kind.resource());
        let event = kube::runtime::events::Event {
            secondary: Some(approval_of(hold.clone()).object_ref(&())),
            ..event(type_, reason, note)
        };
        warn(
            hold.state.id,
            self.desk.context.events.publish(&event, &regarding).await.map_err(Into::into),
        );
    }
}

fn notice_of(hold: &Hold) -> Notice {
    let (id, agent) = (hold.state.id, &hold.state.agent);
    let approvers: Vec<_> = hold.ask.approvers.iter().map(ToString::to_string).collect();
    Notice {
        kind: "Hold",
        title: format!("A call of Agent {agent} waits for approval"),
        fields: vec![
            ("holdId", id.to_string()),
            ("agent", agent.to_string()),
            ("agentId", hold.agent_id.clone()),
            ("upstream", hold.call.upstream.clone()),
            ("action", hold.call.action.clone()),
            ("arguments", hold.call.arguments.clone()),
            ("rule", hold.ask.rule.to_string()),
            ("approvers", approvers.join(", ")),
            ("expires", hold.expires.to_string()),
            ("command", format!("remit approve -n {} {id}", agent.namespace)),
        ],
    }
}
