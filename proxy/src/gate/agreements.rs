//! The ATN sessions that this pod is party to. The authority negotiates them, and the sidecar holds calls to them.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::HeaderValue;
use parking_lot::Mutex;
use remit_core::atn::{Agreed, Answer, Ask, Capability, MAX_WATCHED, Negotiate, Role};
use remit_core::audit::Charge;
use remit_core::decision::{Call, Pace, Refusal};
use remit_core::reason::Reason;
use remit_core::units::Usd;
use remit_protocols::atn::digest;
use remit_transport::atn::Broker;
use tokio::sync::Semaphore;

const WATCH_EVERY: Duration = Duration::from_secs(1);
/// For so long, calls share the refusal of one failed handshake.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A session is renewed in its last quarter, but no sooner than this before its end.
const RENEW_AHEAD: Duration = Duration::from_secs(120);
const MAX_SECRET: usize = 256;
/// Anyone can show a made-up secret, and each is a question to the authority.
const MAX_JOINING: usize = 16;

pub(crate) struct Agreement {
    pub(crate) agreed: Agreed,
    /// What an initiator shows on each call.
    pub(crate) secret: Option<HeaderValue>,
    began: Instant,
    lasts: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    ended: Option<String>,
    tokens: u64,
    micro_usd: u64,
    paces: BTreeMap<String, Pace>,
    /// The peer's calls that the agent is working on, and until when it may be working on earlier ones.
    calls: usize,
    busy_until: Option<Instant>,
}

impl State {
    fn is_busy(&self) -> bool {
        self.calls > 0 || self.busy_until.is_some_and(|until| Instant::now() < until)
    }
}

impl Agreement {
    pub(crate) fn holds(&self) -> Result<(), Refusal> {
        let expired = || (self.began.elapsed() >= self.lasts).then(|| "it has expired".into());
        let Some(why) = self.state.lock().ended.clone().or_else(expired) else { return Ok(()) };
        Err(Refusal::new(Reason::AtnSessionEnded, format_args!("the ATN session has ended: {why}")))
    }

    fn is_due(&self) -> bool {
        self.ends_within(self.margin())
    }

    fn margin(&self) -> Duration {
        RENEW_AHEAD.min(self.lasts / 4)
    }

    fn ends_within(&self, time: Duration) -> bool {
        self.began.elapsed() + time >= self.lasts
    }

    pub(crate) fn count(&self, capability: &Capability, calls: u64) -> Result<(), Refusal> {
        let mut state = self.state.lock();
        state.paces.entry(capability.id.clone()).or_default().count(
            capability,
            calls,
            self.began.elapsed(),
        )
    }

    /// In bytes.
    pub(crate) fn max_response(&self) -> Option<u64> {
        self.agreed.capabilities.iter().filter_map(|it| it.conditions.max_response_size_bytes).min()
    }

    pub(super) fn begin_work(&self) {
        self.state.lock().calls += 1;
    }

    pub(super) fn end_work(&self, linger: Duration) {
        let mut state = self.state.lock();
        state.calls = state.calls.saturating_sub(1);
        state.busy_until = state.busy_until.max(Some(Instant::now() + linger));
    }
}

/// The session with one upstream, under one revision of the bundle.
struct Slot {
    upstream: String,
    terms: (u64, Negotiate),
    current: Mutex<Option<Arc<Agreement>>>,
    /// Held during a handshake. It keeps the last failure.
    opening: tokio::sync::Mutex<Option<(Instant, Refusal)>>,
}

impl Slot {
    fn held(&self) -> Option<Arc<Agreement>> {
        self.current.lock().clone().filter(|agreement| agreement.holds().is_ok())
    }
}

pub(crate) struct Agreements {
    broker: Option<Arc<dyn Broker>>,
    slots: Mutex<HashMap<String, Arc<Slot>>>,
    /// By the digest of the secret.
    joined: Mutex<HashMap<String, Arc<Agreement>>>,
    joining: Semaphore,
    /// Also those that only a call still uses. `None` while no task watches them.
    watched: Mutex<Option<Vec<Weak<Agreement>>>>,
}

impl Agreements {
    pub(super) fn new(broker: Option<Arc<dyn Broker>>) -> Arc<Self> {
        Arc::new(Self {
            broker,
            slots: Mutex::default(),
            joined: Mutex::default(),
            joining: Semaphore::new(MAX_JOINING),
            watched: Mutex::default(),
        })
    }

    async fn ask(&self, ask: &Ask) -> Result<Answer, Refusal> {
        let unavailable = |why: &str| Refusal::new(Reason::AtnUnavailable, why);
        let broker = self
            .broker
            .as_ref()
            .ok_or_else(|| unavailable("only a cluster's authority negotiates"))?;
        match broker.ask(ask).await {
            Ok(Answer::Refused { reason, message }) => Err(Refusal::new(reason, message)),
            Ok(answer) => Ok(answer),
            Err(error) => {
                tracing::warn!(error = format!("{error:#}"), "cannot ask about an ATN session");
                Err(unavailable("the authority cannot be asked about the ATN session; try again"))
            }
        }
    }

    async fn obtain(self: &Arc<Self>, ask: Ask) -> Result<Arc<Agreement>, Refusal> {
        let Answer::Agreed { session, millis, secret } = self.ask(&ask).await? else {
            return Err(Refusal::new(Reason::AtnUnavailable, "the authority gave no session"));
        };
        let mut secret = secret.and_then(|secret| HeaderValue::try_from(secret).ok());
        secret.iter_mut().for_each(|secret| secret.set_sensitive(true));
        let (began, lasts) = (Instant::now(), Duration::from_millis(millis));
        let agreement =
            Arc::new(Agreement { agreed: session, secret, began, lasts, state: Mutex::default() });
        let mut watched = self.watched.lock();
        if watched.is_none() {
            tokio::spawn(self.clone().watch());
        }
        watched.get_or_insert_default().push(Arc::downgrade(&agreement));
        Ok(agreement)
    }

    /// The session with an upstream. It is renewed behind the call that finds it near its end.
    pub(super) async fn open(
        self: &Arc<Self>,
        upstream: &str,
        terms: (u64, Negotiate),
    ) -> Result<Arc<Agreement>, Refusal> {
        let slot = {
            let mut slots = self.slots.lock();
            slots.retain(|name, slot| {
                slot.terms.0 == terms.0 && (name != upstream || slot.terms == terms)
            });
            let (current, opening) = Default::default();
            let new = || Arc::new(Slot { upstream: upstream.to_owned(), terms, current, opening });
            slots.entry(upstream.to_owned()).or_insert_with(new).clone()
        };
        let Some(held) = slot.held() else { return self.refill(&slot).await };
        // So late, a call would be cut off, and does better to wait.
        if held.ends_within(held.margin() / 2) {
            return self.refill(&slot).await.or_else(|refusal| slot.held().ok_or(refusal));
        }
        if held.is_due() && slot.opening.try_lock().is_ok() {
            let agreements = self.clone();
            tokio::spawn(async move { drop(agreements.refill(&slot).await) });
        }
        Ok(held)
    }

    async fn refill(self: &Arc<Self>, slot: &Slot) -> Result<Arc<Agreement>, Refusal> {
        let mut failure = slot.opening.lock().await;
        let held = slot.held();
        if let Some(fresh) = held.as_ref().filter(|held| !held.is_due()) {
            return Ok(fresh.clone());
        }
        if let Some((_, refusal)) = failure.as_ref().filter(|(at, _)| at.elapsed() < RETRY_AFTER) {
            return Err(refusal.clone());
        }
        let renew = held.map(|held| held.agreed.id.clone());
        let opened = self.obtain(Ask::Open { upstream: slot.upstream.clone(), renew }).await;
        match &opened {
            Ok(agreement) => *slot.current.lock() = Some(agreement.clone()),
            Err(refusal) => *failure = Some((Instant::now(), refusal.clone())),
        }
        opened
    }

    /// Makes the next call to an upstream shake hands again, because the peer no longer takes this session.
    pub(super) fn retire(&self, upstream: &str, agreement: &Arc<Agreement>) {
        if let Some(slot) = self.slots.lock().get(upstream) {
            slot.current.lock().take_if(|current| Arc::ptr_eq(current, agreement));
        }
    }

    /// The session whose secret a caller has shown.
    pub(crate) async fn join(
        self: &Arc<Self>,
        secret: &HeaderValue,
    ) -> Result<Arc<Agreement>, Refusal> {
        let Some(secret) = secret.to_str().ok().filter(|secret| secret.len() <= MAX_SECRET) else {
            return Err(Refusal::new(Reason::AtnSessionEnded, "this is no ATN session's secret"));
        };
        let key = digest(secret);
        let known = self.joined.lock().get(&key).cloned();
        if let Some(agreement) = known {
            return agreement.holds().map(|()| agreement);
        }
        let _turn = self.joining.acquire().await;
        let agreement = self.obtain(Ask::Join { secret: secret.to_owned() }).await?;
        let mut joined = self.joined.lock();
        joined.retain(|_, held| held.holds().is_ok() || held.state.lock().is_busy());
        // Forgetting a session that is still open would also forget what it has used.
        if joined.len() >= MAX_WATCHED / 2 && !joined.contains_key(&key) {
            let message = format!("this pod is in {} ATN sessions", joined.len());
            return Err(Refusal::new(Reason::Overloaded, message));
        }
        Ok(joined.entry(key).or_insert(agreement).clone())
    }

    fn all(&self) -> Vec<Arc<Agreement>> {
        self.watched.lock().iter().flatten().filter_map(Weak::upgrade).collect()
    }

    /// Holds a call of the agent's own to what it has agreed with each partner that it is working for.
    pub(super) fn confine(&self, call: &Call<'_>) -> Result<(), Refusal> {
        let joined = self.joined.lock();
        let busy = joined.values().filter(|agreement| agreement.state.lock().is_busy());
        busy.flat_map(|agreement| &agreement.agreed.capabilities)
            .try_for_each(|it| it.confines(call))
    }

    /// Those that a model call counts against: each that this pod opened, and each that it is working for.
    fn paying(&self) -> impl Iterator<Item = Arc<Agreement>> {
        self.all().into_iter().filter(|it| {
            it.holds().is_ok() && (it.agreed.role == Role::Initiator || it.state.lock().is_busy())
        })
    }

    pub(super) fn bound_cost(&self) -> bool {
        let bounds = |capability: &Capability| capability.resource_bounds.max_cost_usd.is_some();
        self.paying().any(|agreement| agreement.agreed.capabilities.iter().any(bounds))
    }

    pub(super) fn charge(self: &Arc<Self>, charge: &Charge) {
        for agreement in self.paying() {
            let mut state = agreement.state.lock();
            state.tokens = state.tokens.saturating_add(charge.tokens.total());
            state.micro_usd = state.micro_usd.saturating_add(charge.micro_usd);
            let cost = Usd::from_micros(state.micro_usd);
            if let Some(why) = agreement.agreed.passed_bound(state.tokens, cost) {
                state.ended.get_or_insert_with(|| why.clone());
                let (agreements, Agreed { role, id, .. }) =
                    (self.clone(), agreement.agreed.clone());
                tokio::spawn(async move {
                    drop(agreements.ask(&Ask::End { role, session: id, why }).await)
                });
            }
        }
    }

    /// Asks the authority which sessions have ended, for as long as there are any. Its silence ends none.
    async fn watch(self: Arc<Self>) {
        loop {
            tokio::time::sleep(WATCH_EVERY).await;
            {
                let mut watched = self.watched.lock();
                let holds =
                    |weak: &Weak<Agreement>| weak.upgrade().is_some_and(|it| it.holds().is_ok());
                watched.iter_mut().for_each(|all| all.retain(holds));
                if watched.take_if(|all| all.is_empty()).is_some() {
                    return;
                }
            }
            for batch in self.all().chunks(MAX_WATCHED) {
                let sessions =
                    batch.iter().map(|it| (it.agreed.role, it.agreed.id.clone())).collect();
                let Ok(Answer::Ended(ended)) = self.ask(&Ask::Watch { sessions }).await else {
                    continue;
                };
                for (role, id, why) in ended {
                    for agreement in
                        batch.iter().filter(|it| (it.agreed.role, &it.agreed.id) == (role, &id))
                    {
                        agreement.state.lock().ended.get_or_insert_with(|| why.clone());
                    }
                }
            }
        }
    }
}
