//! The sessions that were agreed, and what ends one. They are held in memory, and written behind the handshake.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use remit_core::atn::verify::{Peer, fault, unsigned};
use remit_core::atn::{Agreed, Answer, MAX_WATCHED, Role};
use remit_core::decision::Refusal;
use remit_core::evidence::{Event, Submission};
use remit_core::messages::AgentName;
use remit_core::reason::Reason;
use remit_protocols::atn::{Jws, PublicKey, canonical, digest};
use remit_transport::backoff::Backoff;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::partner::{Partner, RECENT};
use super::peer::revocations;
use super::{Negotiator, broken, footprint, now, unavailable};
use crate::store::{AtnWrite, Store};

/// The bytes of memory for one Agent's sessions with one partner, so that none can crowd out another.
const MAX_HELD: usize = 16 << 20;
/// With this much unwritten, nothing more is agreed, so no receipt is ever dropped.
const MAX_UNWRITTEN: usize = 4096;
/// How long a session outlasts the silence of its peer's revocation URL.
const MAX_DOUBT: Duration = Duration::from_secs(300);
const MAX_WHY: usize = 256;

type Key = (Role, String);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Session {
    agreed: Agreed,
    agent: AgentName,
    origin: String,
    /// Those that were pinned for the origin. One must stay so.
    anchors: Vec<String>,
    revocations: Vec<String>,
    footprint: usize,
    expires: Timestamp,
    ended: Option<String>,
    /// A responder keeps only its digest.
    secret: Option<String>,
    is_renewed: bool,
    countersignature: Option<Awaited>,
    #[serde(skip)]
    polled: Option<Instant>,
    #[serde(skip)]
    doubted: Option<Instant>,
}

/// What a responder needs to take the countersigned receipt.
#[derive(Clone, Serialize, Deserialize)]
struct Awaited {
    receipt: String,
    own: PublicKey,
    theirs: Vec<PublicKey>,
    /// Only in mutual mode.
    due: Option<Timestamp>,
}

impl Session {
    pub(super) fn new(
        agreed: Agreed,
        agent: &AgentName,
        partner: &Partner,
        peer: &Peer,
        expires: Timestamp,
    ) -> Self {
        let revocations = revocations(peer);
        Self {
            footprint: footprint(&serde_json::json!([agreed, revocations])),
            agreed,
            agent: agent.clone(),
            origin: partner.settings.origin.clone(),
            anchors: partner.pinned.iter().map(PublicKey::id).collect(),
            revocations,
            expires,
            ended: None,
            secret: None,
            is_renewed: false,
            countersignature: None,
            polled: Some(Instant::now()),
            doubted: None,
        }
    }

    /// The same as a responder holds it. In mutual mode it ends unless it is countersigned `within` this time.
    pub(super) fn issued(
        self,
        secret: &str,
        receipt: &Jws,
        own: &PublicKey,
        peer: &Peer,
        within: Option<Duration>,
    ) -> Self {
        let awaited = Awaited {
            receipt: digest(canonical(receipt.unverified())),
            own: own.clone(),
            theirs: peer.keys.clone(),
            due: within.and_then(|within| Timestamp::now().checked_add(within).ok()),
        };
        Self { secret: Some(digest(secret)), countersignature: Some(awaited), ..self }
    }

    pub(super) fn answer(&self, secret: Option<String>) -> Answer {
        let millis = self.expires.duration_since(Timestamp::now()).as_millis();
        Answer::Agreed {
            session: self.agreed.clone(),
            millis: millis.try_into().unwrap_or(0),
            secret,
        }
    }

    fn key(&self) -> Key {
        (self.agreed.role, self.agreed.id.clone())
    }

    fn logged(&self, receipt: &Jws, keys: Vec<PublicKey>) -> Submission {
        let (Agreed { role, peer, id, .. }, receipt) = (self.agreed.clone(), receipt.to_json());
        Submission {
            key: format!("atn/{role:?}/{}", digest(receipt.to_string())),
            namespace: self.agent.namespace.clone(),
            agent: Some(self.agent.name.clone()),
            at: Timestamp::now(),
            event: Event::Agreement { role, peer, session: id, receipt, keys },
        }
    }
}

pub(crate) struct Sessions {
    store: Store,
    live: Mutex<HashMap<AgentName, HashMap<Key, Session>>>,
    unwritten: Mutex<Vec<AtnWrite>>,
    changed: Notify,
}

impl Sessions {
    pub(super) fn open(store: Store) -> anyhow::Result<Self> {
        let mut live = HashMap::<_, HashMap<_, _>>::new();
        // One that another version wrote and this cannot read has ended, and its parties shake hands again.
        for session in
            store.atn_sessions()?.iter().flat_map(|body| serde_json::from_str::<Session>(body))
        {
            live.entry(session.agent.clone()).or_default().insert(session.key(), session);
        }
        Ok(Self { store, live: live.into(), unwritten: Mutex::default(), changed: Notify::new() })
    }

    pub(super) fn can_log(&self) -> Result<(), Refusal> {
        if self.unwritten.lock().len() >= MAX_UNWRITTEN {
            return Err(unavailable("the authority cannot write receipts to its log"));
        }
        Ok(())
    }

    pub(super) fn begin(
        &self,
        session: Session,
        receipt: &Jws,
        keys: Vec<PublicKey>,
    ) -> Result<(), Refusal> {
        let (mut live, now) = (self.live.lock(), now());
        let sessions = live.entry(session.agent.clone()).or_default();
        if sessions.contains_key(&session.key()) {
            return Err(fault(Reason::AtnReplayed, "the receipt is that of an earlier session"));
        }
        sessions.retain(|_, other| now < other.expires && other.ended.is_none());
        let theirs = sessions.values().filter(|other| other.origin == session.origin);
        if theirs.map(|other| other.footprint).sum::<usize>() + session.footprint > MAX_HELD {
            let origin = &session.origin;
            return Err(unavailable(format_args!(
                "the agent's sessions with {origin} are too many or too large"
            )));
        }
        self.write(&session, Some(session.logged(receipt, keys)));
        sessions.insert(session.key(), session);
        Ok(())
    }

    fn with<T>(
        &self,
        agent: &AgentName,
        key: &Key,
        work: impl FnOnce(&mut Session) -> T,
    ) -> Option<T> {
        self.live.lock().get_mut(agent)?.get_mut(key).map(work)
    }

    pub(super) fn end(&self, agent: &AgentName, key: &Key, why: String) {
        self.with(agent, key, |session| {
            if session.ended.is_none() {
                session.ended = Some(format!("{why:.MAX_WHY$}"));
                self.write(session, None);
            }
        });
    }

    /// Whether `prior` still holds, with the same peer and capabilities. Each is renewed once, so a replay gains nothing.
    pub(super) fn renew(&self, agent: &AgentName, prior: &str, next: &Agreed) -> bool {
        let renew = |session: &mut Session| {
            let is_same = (&session.agreed.peer, &session.agreed.capabilities)
                == (&next.peer, &next.capabilities);
            let holds = is_same
                && !session.is_renewed
                && session.ended.is_none()
                && now() < session.expires;
            if holds {
                session.is_renewed = true;
                self.write(session, None);
            }
            holds
        };
        self.with(agent, &(Role::Responder, prior.to_owned()), renew) == Some(true)
    }

    pub(super) fn countersign(&self, agent: &AgentName, receipt: &Jws) -> Result<(), Refusal> {
        let id =
            receipt.unverified().get("session_id").and_then(|id| id.as_str()).unwrap_or_default();
        let key = (Role::Responder, id.to_owned());
        let awaited = self.with(agent, &key, |session| session.countersignature.clone()).flatten();
        let Awaited { own, theirs, .. } = awaited
            .filter(|awaited| awaited.receipt == digest(canonical(receipt.unverified())))
            .ok_or_else(|| broken("no such receipt waits for a countersignature"))?;
        let signer =
            |keys| receipt.signer(keys).cloned().map_err(|error| unsigned("the receipt", error));
        let keys = vec![signer(std::slice::from_ref(&own))?, signer(&theirs)?];
        self.with(agent, &key, |session| {
            if session.countersignature.take().is_some() {
                self.write(session, Some(session.logged(receipt, keys)));
            }
        });
        Ok(())
    }

    fn write(&self, session: &Session, logged: Option<Submission>) {
        let key = format!("{}/{:?}/{}", session.agent, session.agreed.role, session.agreed.id);
        let body = serde_json::json!(session).to_string();
        self.unwritten.lock().push(AtnWrite { key, expires: session.expires, body, logged });
        self.changed.notify_one();
    }

    /// Writes sessions and their receipts as they come, while `serving` lasts and once more after it.
    pub(crate) async fn keep(&self, serving: impl Future<Output = ()>) {
        let mut backoff = Backoff::new("cannot write ATN receipts to the log");
        let writing = async {
            loop {
                self.changed.notified().await;
                while let Err(error) = self.flush().await {
                    backoff.wait(&error).await;
                }
                backoff.reset();
            }
        };
        tokio::select! {
            () = serving => {}
            () = writing => {}
        }
        if let Err(error) = self.flush().await {
            tracing::error!(%error, "stopping with ATN receipts that are not in the log");
        }
    }

    async fn flush(&self) -> anyhow::Result<()> {
        let batch = self.unwritten.lock().clone();
        let count = batch.len();
        if count > 0 {
            self.store.with(move |store| store.write_atn(batch)).await?;
            self.unwritten.lock().drain(..count);
        }
        Ok(())
    }
}

fn ended(why: &str) -> Refusal {
    fault(Reason::AtnSessionEnded, format_args!("the ATN session has ended: {why}"))
}

const UNKNOWN: &str = "it is unknown, or has expired";

impl Negotiator {
    /// The session of a caller that has shown `secret` to one of `agent`'s sidecars.
    pub(super) async fn join(&self, agent: &AgentName, secret: &str) -> Result<Answer, Refusal> {
        let key = (Role::Responder, secret.split('.').next().unwrap_or_default().to_owned());
        let is_theirs = |session: &mut Session| session.secret == Some(digest(secret));
        if self.sessions.with(agent, &key, is_theirs) != Some(true) {
            return Err(ended(UNKNOWN));
        }
        self.poll(agent, &key).await;
        self.standing(agent, &key)?.map(|session| session.answer(None)).map_err(|why| ended(&why))
    }

    pub(super) fn watch(
        self: &Arc<Self>,
        agent: &AgentName,
        keys: Vec<Key>,
    ) -> Result<Answer, Refusal> {
        let mut ended = Vec::new();
        for key in keys.into_iter().take(MAX_WATCHED) {
            if let Err(why) = self.standing(agent, &key)? {
                ended.push((key.0, key.1, why));
                continue;
            }
            // Apart from the answer, so that a slow partner never holds up news of another.
            let (negotiator, agent) = (self.clone(), agent.clone());
            tokio::spawn(async move { negotiator.poll(&agent, &key).await });
        }
        Ok(Answer::Ended(ended))
    }

    /// The session, or why it has ended. Just after a restart that is not known.
    fn standing(&self, agent: &AgentName, key: &Key) -> Result<Result<Session, String>, Refusal> {
        let (own, now) = (self.publisher.edition(agent, now())?, Timestamp::now());
        let Some(session) =
            self.sessions.with(agent, key, |it| it.clone()).filter(|it| now < it.expires)
        else {
            return Ok(Err(UNKNOWN.into()));
        };
        let is_anchored = |partner: Arc<Partner>| {
            partner.pinned.iter().any(|key| session.anchors.contains(&key.id()))
        };
        let due = session.countersignature.as_ref().and_then(|awaited| awaited.due);
        let why = match (&session.ended, own) {
            (Some(why), _) => why.as_str(),
            (_, None) => "this agent's delegation is revoked",
            (_, Some(own)) if !own.profile.stands_by(&session.agreed, now) => {
                "this agent may no longer do all that was agreed"
            }
            _ if !self.partner_at(&session.origin).is_ok_and(is_anchored) => {
                "its peer's origin is no longer trusted"
            }
            _ if due.is_some_and(|due| due < now) => "its receipt was not countersigned in time",
            _ => return Ok(Ok(session)),
        };
        self.sessions.end(agent, key, why.to_owned());
        Ok(Err(why.to_owned()))
    }

    /// Asks whether the peer's delegation is revoked, unless that was done just now.
    async fn poll(&self, agent: &AgentName, key: &Key) {
        let due = self.sessions.with(agent, key, |session| {
            session.polled.is_none_or(|at| at.elapsed() >= RECENT).then(|| {
                session.polled = Some(Instant::now());
                (session.origin.clone(), session.revocations.clone())
            })
        });
        let Some((origin, urls)) = due.flatten() else { return };
        let Ok(partner) = self.partner_at(&origin) else { return };
        let refusal = partner.unrevoked(&urls).await.err();
        let doubt = self.sessions.with(agent, key, |session| {
            session.doubted =
                refusal.as_ref().map(|_| session.doubted.unwrap_or_else(Instant::now));
            session.doubted.map(|since| since.elapsed())
        });
        let ends = |refusal: &Refusal| {
            refusal.reason == Reason::AtnRevoked || doubt.flatten() > Some(MAX_DOUBT)
        };
        if let Some(refusal) = refusal.filter(ends) {
            self.sessions.end(agent, key, refusal.message);
        }
    }
}
