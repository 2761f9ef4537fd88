//! What the operator has published, and which sidecars hold it. All in memory: the operator refills it after a restart.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use parking_lot::Mutex;
use remit_core::audit::sha256_hex;
use remit_core::bundle::Bundle;
use remit_core::messages::{
    AgentName, LeaseRequest, LeaseResponse, OPERATOR_SILENCE, Publication, SidecarCount, Sync,
    Synced,
};
use remit_core::trust::Grant;
use remit_protocols::attp::PublicKey;
use remit_transport::random;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use crate::oidc::Subject;
use crate::refusal::Refusal;

const LONGEST_POLL: Duration = Duration::from_secs(20);
/// A sidecar that has been silent for longer is taken to be gone.
const SIDECAR_SILENCE: Duration = Duration::from_secs(45);

#[derive(Clone, PartialEq)]
enum Published {
    Bundle { signed: String, hash: String, terms: Option<Terms> },
    Absent,
}

/// A bundle that the authority can read, with the Agent's trust applied.
#[derive(Clone, PartialEq)]
struct Terms {
    issued: Arc<Bundle>,
    in_force: Arc<Bundle>,
    subject: Arc<Subject>,
    grant: Grant,
}

impl Terms {
    fn new(issued: Arc<Bundle>, earned: Grant) -> Self {
        let in_force = issued.under(earned);
        let grant = Grant { level: in_force.clearance, ..earned };
        Self { subject: Subject::of(&in_force).into(), issued, in_force, grant }
    }
}

impl From<Publication> for Published {
    fn from(publication: Publication) -> Self {
        let Publication::Bundle(signed) = publication else { return Self::Absent };
        // The operator sent it over mutual TLS, so its signature adds nothing here.
        let payload = signed.split('.').nth(1).and_then(|payload| BASE64URL.decode(payload).ok());
        let bundle = payload.and_then(|json| serde_json::from_slice(&json).ok());
        let terms = bundle.map(|bundle| Terms::new(bundle, Grant::default()));
        Self::Bundle { hash: sha256_hex(signed.as_bytes()), signed, terms }
    }
}

impl Published {
    fn terms(&self) -> Option<&Terms> {
        match self {
            Self::Bundle { terms, .. } => terms.as_ref(),
            Self::Absent => None,
        }
    }

    fn grant(&self) -> Grant {
        self.terms().map(|terms| terms.grant).unwrap_or_default()
    }

    /// Says whether that changes the lease.
    fn apply(&mut self, earned: Grant) -> bool {
        let before = self.grant();
        if let Self::Bundle { terms: Some(terms), .. } = self {
            *terms = Terms::new(Arc::clone(&terms.issued), earned);
        }
        self.grant() != before
    }
}

struct Presence {
    agent: AgentName,
    holding: Option<String>,
    knows_withdrawal: bool,
    attp_key: Option<PublicKey>,
    seen: Instant,
}

#[derive(Clone, Copy)]
struct LastSync {
    state: Uuid,
    at: Instant,
    lease: Duration,
}

#[derive(Default)]
struct Table {
    last_sync: Option<LastSync>,
    agents: HashMap<AgentName, watch::Sender<Published>>,
    sidecars: HashMap<Uuid, Presence>,
    /// What each Agent has earned.
    grants: HashMap<AgentName, Grant>,
    generation: u64,
}

impl Table {
    fn agent(&mut self, name: AgentName) -> &watch::Sender<Published> {
        self.agents.entry(name).or_insert_with(|| watch::Sender::new(Published::Absent))
    }

    fn in_sync(&self) -> Result<LastSync, Refusal> {
        self.last_sync.filter(|sync| sync.at.elapsed() < OPERATOR_SILENCE).ok_or(Refusal::OutOfSync)
    }

    fn count_sidecars(&self, list: bool) -> Vec<(AgentName, SidecarCount)> {
        let mut counts = HashMap::<&AgentName, SidecarCount>::new();
        for (id, sidecar) in &self.sidecars {
            let current = match self
                .agents
                .get(&sidecar.agent)
                .map(|published| published.borrow())
                .as_deref()
            {
                Some(Published::Bundle { hash, .. }) => Some(hash) == sidecar.holding.as_ref(),
                Some(Published::Absent) | None => sidecar.knows_withdrawal,
            };
            let count = counts.entry(&sidecar.agent).or_default();
            count.total += 1;
            count.each.extend(list.then_some((*id, current)));
            count.current += u32::from(current);
        }
        counts.into_iter().map(|(agent, count)| (agent.clone(), count)).collect()
    }
}

pub(crate) struct Leases {
    table: Mutex<Table>,
    started: Instant,
}

impl Leases {
    pub(crate) fn new() -> Self {
        Self { table: Mutex::default(), started: Instant::now() }
    }

    pub(crate) fn sync(&self, sync: Sync) -> Result<Synced, Refusal> {
        let mut changes: HashMap<_, Published> =
            sync.agents.into_iter().map(|(name, new)| (name, new.into())).collect();
        let mut table = self.table.lock();
        match sync.since {
            None => table
                .agents
                .keys()
                .for_each(|name| _ = changes.entry(name.clone()).or_insert(Published::Absent)),
            Some(since) if table.last_sync.is_some_and(|last| last.state == since) => {}
            Some(_) => {
                return Err(Refusal::Conflict(
                    "the authority holds another state; send everything".into(),
                ));
            }
        }
        let state = random::uuid()?;
        table.last_sync = Some(LastSync {
            state,
            at: Instant::now(),
            lease: Duration::from_secs(sync.lease_seconds),
        });
        table.generation += changes.len() as u64;
        for (name, mut new) in changes {
            new.apply(table.grants.get(&name).copied().unwrap_or_default());
            table.agent(name).send_if_modified(|old| std::mem::replace(old, new) != *old);
        }
        table
            .agents
            .retain(|_, agent| agent.receiver_count() > 0 || *agent.borrow() != Published::Absent);
        table.sidecars.retain(|_, sidecar| sidecar.seen.elapsed() < SIDECAR_SILENCE);
        Ok(Synced {
            state,
            trust: Vec::new(),
            notices: Vec::new(),
            usage: Vec::new(),
            sidecars: table.count_sidecars(sync.list_sidecars),
        })
    }

    /// Answers at once if there is news for the sidecar, or else when there is or when its lease is due for renewal.
    pub(crate) async fn renew(
        &self,
        id: Uuid,
        agent: AgentName,
        ask: LeaseRequest,
        tokens: impl FnOnce(&Subject) -> BTreeMap<String, String>,
    ) -> Result<LeaseResponse, Refusal> {
        let (mut published, lease, has_new_key) = {
            let mut table = self.table.lock();
            let presence = Presence {
                agent: agent.clone(),
                holding: ask.holding.clone(),
                knows_withdrawal: ask.withdrawn.is_some(),
                attp_key: ask.attp_key,
                seen: Instant::now(),
            };
            let known_key = table.sidecars.insert(id, presence).and_then(|known| known.attp_key);
            let lease = table.in_sync()?.lease;
            (table.agent(agent.clone()).subscribe(), lease, known_key != ask.attp_key)
        };
        let absent = format!("Agent {agent} does not exist");
        let is_news = |published: &Published| match published {
            Published::Bundle { hash, .. } => ask.holding.as_ref() != Some(hash),
            Published::Absent => ask.withdrawn.as_ref() != Some(&absent),
        };
        let is_due = |now: &Published| {
            has_new_key || is_news(now) || now.terms().is_some_and(|terms| terms.grant != ask.trust)
        };
        drop(timeout(LONGEST_POLL.min(lease / 4), published.wait_for(is_due)).await);
        let seconds = self.table.lock().in_sync()?.lease.as_secs();
        Ok(match &*published.borrow() {
            current @ Published::Bundle { signed, terms, .. } => LeaseResponse::Granted {
                seconds,
                bundle: is_news(current).then(|| signed.clone()),
                tokens: terms.as_ref().map(|terms| tokens(&terms.subject)).unwrap_or_default(),
                trust: current.grant(),
                passport: None,
            },
            Published::Absent => LeaseResponse::Withdrawn { reason: absent.clone() },
        })
    }

    fn terms(&self, agent: &AgentName) -> Option<Terms> {
        self.table.lock().agents.get(agent)?.borrow().terms().cloned()
    }

    /// An Agent's bundle at its earned level, and stopped if it is suspended.
    pub(crate) fn in_force(&self, agent: &AgentName) -> Option<Arc<Bundle>> {
        Some(self.terms(agent)?.in_force)
    }

    /// Empty for an Agent that has no bundle.
    pub(crate) fn subject(&self, agent: &AgentName) -> Arc<Subject> {
        self.terms(agent).map(|terms| terms.subject).unwrap_or_default()
    }

    /// Every bundle as the operator signed it.
    pub(crate) fn all_issued(&self) -> HashMap<AgentName, Arc<Bundle>> {
        let issued = |(agent, published): (&AgentName, &watch::Sender<Published>)| {
            Some((agent.clone(), Arc::clone(&published.borrow().terms()?.issued)))
        };
        self.table.lock().agents.iter().filter_map(issued).collect()
    }

    /// It rises whenever a bundle is published or withdrawn.
    pub(crate) fn generation(&self) -> u64 {
        self.table.lock().generation
    }

    /// Takes what an Agent has earned, and wakes its sidecars if that changes their leases.
    pub(crate) fn set_grant(&self, agent: &AgentName, earned: Grant) {
        let mut table = self.table.lock();
        if table.grants.insert(agent.clone(), earned) != Some(earned)
            && let Some(published) = table.agents.get(agent)
        {
            published.send_if_modified(|published| published.apply(earned));
        }
    }

    /// An Agent's bundle in force, but only while the operator would have told of a kill.
    pub(crate) fn vouched_for(&self, agent: &AgentName) -> Result<Arc<Bundle>, Refusal> {
        self.table.lock().in_sync()?;
        self.in_force(agent)
            .ok_or_else(|| Refusal::NotFound(format!("Agent {agent} does not exist")))
    }

    /// The bundle in force of the principal's Agent with the highest clearance.
    pub(crate) fn most_trusted(&self, principal: &str) -> Option<Arc<Bundle>> {
        let theirs = |published: &watch::Sender<Published>| {
            let published = published.borrow();
            let bundle = &published.terms()?.in_force;
            (bundle.principal == principal && bundle.unresolved.is_none())
                .then(|| Arc::clone(bundle))
        };
        self.table.lock().agents.values().filter_map(theirs).max_by_key(|bundle| bundle.clearance)
    }

    pub(crate) fn release(&self, id: Uuid) {
        self.table.lock().sidecars.remove(&id);
    }

    /// Just after a restart, every sidecar gets the benefit of the doubt.
    pub(crate) fn is_running(&self, id: Uuid) -> bool {
        let seen = self.table.lock().sidecars.get(&id).map_or(self.started, |sidecar| sidecar.seen);
        seen.elapsed() < SIDECAR_SILENCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn triage() -> AgentName {
        AgentName::new("support", "triage")
    }

    fn publish(
        leases: &Leases,
        since: Option<Uuid>,
        bundle: Option<&str>,
    ) -> Result<Synced, Refusal> {
        let agents = bundle
            .map(|bundle| (triage(), Publication::Bundle(bundle.into())))
            .into_iter()
            .collect();
        leases.sync(Sync {
            since,
            lease_seconds: 900,
            list_sidecars: true,
            agents,
            ..Sync::default()
        })
    }

    async fn renew(leases: &Leases, holding: &str) -> Result<LeaseResponse, Refusal> {
        let ask = LeaseRequest {
            holding: Some(sha256_hex(holding.as_bytes())),
            ..LeaseRequest::default()
        };
        leases.renew(Uuid::nil(), triage(), ask, |_| BTreeMap::new()).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_waiting_sidecar_is_woken_by_a_new_bundle_and_by_its_agents_deletion() {
        let leases = Leases::new();
        let state = publish(&leases, None, Some("one")).unwrap().state;
        let (answer, synced) = tokio::join!(biased; renew(&leases, "one"), async { publish(&leases, Some(state), Some("two")) });
        assert_eq!(
            answer.unwrap(),
            LeaseResponse::Granted {
                seconds: 900,
                bundle: Some("two".into()),
                tokens: BTreeMap::new(),
                trust: Grant::default(),
                passport: None,
            }
        );
        assert_eq!(
            synced.unwrap().sidecars,
            [(
                triage(),
                SidecarCount { total: 1, current: 0, each: [(Uuid::nil(), false)].into() }
            )]
        );
        let (answer, _) =
            tokio::join!(biased; renew(&leases, "two"), async { publish(&leases, None, None) });
        assert_eq!(
            answer.unwrap(),
            LeaseResponse::Withdrawn { reason: "Agent support/triage does not exist".into() }
        );
    }

    #[tokio::test(start_paused = true)]
    async fn no_lease_is_granted_unless_the_operator_is_in_sync() {
        let leases = Leases::new();
        assert!(matches!(renew(&leases, "one").await, Err(Refusal::OutOfSync)));
        assert!(matches!(
            publish(&leases, Some(Uuid::max()), Some("one")),
            Err(Refusal::Conflict(_))
        ));
        publish(&leases, None, Some("one")).unwrap();
        assert!(
            matches!(renew(&leases, "one").await, Err(Refusal::OutOfSync)),
            "it fell silent during the poll"
        );
        assert!(leases.is_running(Uuid::nil()));
        tokio::time::advance(SIDECAR_SILENCE).await;
        assert!(!leases.is_running(Uuid::nil()));
    }
}
