//! What a pod and one of its sessions have used. The counters outlive any one bundle, so an edit resets nothing.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Judge, rates::Rates};
use crate::{
    budget::{Amounts, Dimension, Limit},
    conduct::Cause,
    delegation::Tasks,
    mandate::ceiling,
    reason::Reason,
    source::Rule,
    units::Usd,
};

/// One request's view: its pod's rates, its session, and the persona that it names.
///
/// The default is a new pod's first session. A persona's call is in flight until this is dropped.
#[derive(Debug, Default)]
pub struct Usage {
    rates: Arc<Mutex<Rates>>,
    tasks: Arc<Mutex<Tasks>>,
    session: Arc<Mutex<Session>>,
    pub(super) persona: Option<String>,
    pub(super) in_flight: AtomicBool,
    pub(super) admitted: Mutex<Admitted>,
}

/// What admitting a call added to its session, and the rules that a person let it past.
#[derive(Debug, Default)]
pub(super) struct Admitted {
    pub(super) iterations: u64,
    pub(super) tool_calls: u64,
    pub(super) signature: Option<u64>,
    pub(super) excused: Vec<Rule>,
}

/// A session's counters.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Session {
    /// When its first call was made.
    pub opened: Option<Timestamp>,
    pub halt: Option<Halt>,
    /// Why each of its calls waits, until a person approves one.
    pub pause: Option<Halt>,
    /// Approved for a call that then paused at another cap. Without these, two spent caps would ask in turn for ever.
    pub(super) excused: Vec<Rule>,
    pub(super) purse: Purse,
    pub(super) iterations: u64,
    pub(super) tool_calls: u64,
    pub(super) personas: BTreeMap<String, Purse>,
    /// The signatures of its latest calls.
    pub(super) recent: VecDeque<u64>,
}

/// Why a session takes no more calls.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Halt {
    pub cause: Cause,
    pub reason: Reason,
    pub rule: Option<Rule>,
    pub message: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Purse {
    spent: Amounts,
    reserved: Amounts,
    #[serde(skip)]
    pub(super) in_flight: u32,
}

impl Session {
    /// After a restart, when nobody knows what the calls in flight came to.
    pub fn recovered(mut self) -> Self {
        for purse in self.personas.values_mut().chain([&mut self.purse]) {
            purse.spent = purse.spent + std::mem::take(&mut purse.reserved);
        }
        self
    }

    pub fn cost(&self) -> Usd {
        Usd::from_micros(self.purse.spent.micro_usd)
    }

    /// The per-session caps on tokens and cost, of every link and of the persona.
    fn limits(&self, judge: &Judge<'_>, persona: Option<&String>) -> Vec<Limit> {
        let limit = |purse: &Purse, dimension, limit: Option<u64>, rule| {
            let left = limit?.saturating_sub(purse.spent.get(dimension));
            Some(Limit {
                dimension,
                limit: limit?,
                rule,
                daily: false,
                left,
                free: left.saturating_sub(purse.reserved.get(dimension)),
            })
        };
        let chain = &judge.bundle.chain;
        let tokens = chain
            .each(&ceiling::TOKENS_PER_SESSION)
            .map(|cap| limit(&self.purse, Dimension::Tokens, Some(cap.value), cap.rule));
        let cost = chain
            .each(&ceiling::COST_PER_SESSION)
            .map(|cap| limit(&self.purse, Dimension::Cost, Some(cap.value.micros()), cap.rule));
        let share = persona.and_then(|name| judge.persona(name)).and_then(|(persona, at)| {
            let (share, purse) =
                (persona.budget?, self.personas.get(&persona.name).cloned().unwrap_or_default());
            Some([
                limit(
                    &purse,
                    Dimension::Tokens,
                    share.tokens.and_then(|cap| cap.per_session),
                    at.join("budget.tokens.perSession"),
                ),
                limit(
                    &purse,
                    Dimension::Cost,
                    share.cost.and_then(|cap| cap.per_session).map(Usd::micros),
                    at.join("budget.costUSD.perSession"),
                ),
            ])
        });
        tokens.chain(cost).chain(share.into_iter().flatten()).flatten().collect()
    }
}

impl Usage {
    /// Another request of the same pod.
    pub fn join(&self, session: Arc<Mutex<Session>>, persona: Option<String>) -> Self {
        Self {
            rates: self.rates.clone(),
            tasks: self.tasks.clone(),
            session,
            persona,
            in_flight: false.into(),
            admitted: Mutex::default(),
        }
    }

    pub fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn rates(&self) -> MutexGuard<'_, Rates> {
        self.rates.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What the pod is working on for other agents.
    pub fn tasks(&self) -> MutexGuard<'_, Tasks> {
        self.tasks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn persona(&self) -> Option<&str> {
        self.persona.as_deref()
    }

    pub(super) fn admitted(&self) -> MutexGuard<'_, Admitted> {
        self.admitted.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The rules that paused the session, and that a person has let this call past.
    pub fn excused(&self) -> Vec<Rule> {
        self.admitted().excused.clone()
    }

    /// Takes the call that was just admitted out of the session's counts, because it was not made after all.
    pub fn uncount(&self) {
        let admitted = std::mem::take(&mut *self.admitted());
        let mut session = self.session();
        session.iterations = session.iterations.saturating_sub(admitted.iterations);
        session.tool_calls = session.tool_calls.saturating_sub(admitted.tool_calls);
        if let Some(at) = session.recent.iter().rposition(|it| Some(*it) == admitted.signature) {
            session.recent.remove(at);
        }
        if session.pause.is_some() {
            session.excused.extend(admitted.excused);
        }
    }

    /// What the session's model calls have cost.
    pub fn cost(&self) -> Usd {
        self.session().cost()
    }

    pub fn limits(&self, judge: &Judge<'_>) -> Vec<Limit> {
        self.session().limits(judge, self.persona.as_ref())
    }

    /// Sets `amounts` aside, if every cap that `binds` still has that much free.
    pub fn reserve(
        &self,
        judge: &Judge<'_>,
        amounts: Amounts,
        binds: impl Fn(&Limit) -> bool,
    ) -> bool {
        let mut session = self.session();
        let fits = session
            .limits(judge, self.persona.as_ref())
            .iter()
            .all(|limit| !binds(limit) || amounts.get(limit.dimension) <= limit.free);
        if fits {
            self.each_purse(&mut session, |purse| purse.reserved = purse.reserved + amounts);
        }
        fits
    }

    /// Gives back what was `reserved`, and counts what was `spent`.
    pub fn settle(&self, reserved: Amounts, spent: Amounts) {
        self.each_purse(&mut self.session(), |purse| {
            (purse.reserved, purse.spent) = (purse.reserved - reserved, purse.spent + spent)
        });
    }

    fn each_purse(&self, session: &mut Session, change: impl Fn(&mut Purse)) {
        change(&mut session.purse);
        self.persona
            .as_ref()
            .and_then(|name| session.personas.get_mut(name))
            .into_iter()
            .for_each(change);
    }
}

impl Drop for Usage {
    fn drop(&mut self) {
        if let Some(name) = self.persona.as_ref().filter(|_| self.in_flight.load(Relaxed))
            && let Some(purse) = self.session().personas.get_mut(name)
        {
            purse.in_flight = purse.in_flight.saturating_sub(1);
        }
    }
}
