//! What the gate knows and keeps for calls that others make to its agent.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use remit_core::audit::DlpScope;
use remit_core::decision::{Refusal, Verdict};
use remit_core::delegation::{Lineage, agent_of};
use remit_core::reason::Reason;
use remit_core::serves::ServedPort;
use remit_core::source::Rule;
use remit_transport::svid::Svid;

use super::{Agreement, Gate, Refused, Subject, Terms, Visit, next_look};

/// Follows the lineage of a call that was not judged or counted as a delegation.
pub(crate) const NOT_DELEGATED: &str = ";call";
/// How long a task counts after its request, when the application may still be working on it.
const LINGER: Duration = Duration::from_secs(300);
/// Anyone can knock, and a full spool would stop the agent. Metrics count the rest.
const KNOCKS_RECORDED: u32 = 60;
const KNOCK_WINDOW: Duration = Duration::from_secs(60);

/// When the window began and how many were recorded in it: of strangers, and of those who proved an identity.
#[derive(Default)]
pub(super) struct Knocks(Mutex<[Option<(Instant, u32)>; 2]>);

impl Knocks {
    fn has_room(&self, is_known: bool) -> bool {
        let [strangers, known] = &mut *self.0.lock();
        let window = if is_known { known } else { strangers };
        window.take_if(|(began, _)| began.elapsed() >= KNOCK_WINDOW);
        let (_, count) = window.get_or_insert_with(|| (Instant::now(), 0));
        *count = count.saturating_add(1);
        *count <= KNOCKS_RECORDED
    }
}

impl Terms {
    /// A port's entry and where it is written, or `None` if the Agent no longer serves it. An error lets nobody in.
    pub(crate) fn served(&self, port: u16) -> Result<Option<(&ServedPort, Rule)>, Refusal> {
        let bundle = self.bundle();
        let broken = bundle.unresolved.as_ref();
        let broken =
            broken.map(|why| Refusal::new(Reason::NotGranted, &why.value).by(why.rule.clone()));
        self.lapse.clone().or(broken).map_or(Ok(()), Err)?;
        let found = bundle.serves.iter().enumerate().find(|(_, served)| served.port == port);
        Ok(found.map(|(index, it)| (it, self.judge().own().at(format!("spec.serves[{index}]")))))
    }

    /// As [`Terms::record`], for a caller that the port does not list. Only so many of those are written down.
    pub(crate) fn turn_away(&self, subject: &Subject, verdict: Verdict) -> Result<(), Refused> {
        let is_known = subject.inbound.as_ref().is_some_and(|call| call.caller.is_some());
        if self.gate.knocks.has_room(is_known) {
            return self.record(subject, verdict, DlpScope::Request).map(drop);
        }
        self.gate.metrics.count(&self.entry(subject, &verdict, DlpScope::Request));
        verdict.refusal.map_or(Ok(()), |refusal| Err(self.refused(subject, &refusal, None)))
    }
}

impl Gate {
    pub(crate) fn svid(&self) -> Option<Arc<Svid>> {
        self.setup.svids.as_ref()?.current()
    }

    /// Waits until `found` finds something in what is in force.
    pub(crate) async fn watch_for<T>(self: &Arc<Self>, found: impl Fn(Terms) -> Option<T>) -> T {
        let mut standing = self.setup.standing.clone();
        loop {
            if let Some(found) = found(self.terms()) {
                return found;
            }
            next_look(&mut standing).await;
        }
    }

    pub(crate) fn begin_task(
        self: &Arc<Self>,
        lineage: Lineage,
        agreement: Option<Arc<Agreement>>,
    ) -> Task {
        agreement.iter().for_each(|agreement| agreement.begin_work());
        self.usage.tasks().begin(lineage);
        Task { gate: self.clone(), lineage, agreement, is_done: false }
    }
}

/// Work for another agent. While it counts, each call that the pod makes is taken to be part of it.
pub(crate) struct Task {
    gate: Arc<Gate>,
    lineage: Lineage,
    /// If it is for another organisation.
    agreement: Option<Arc<Agreement>>,
    /// Otherwise it lingers once it is dropped.
    pub(crate) is_done: bool,
}

impl Drop for Task {
    fn drop(&mut self) {
        let linger = if self.is_done { Duration::ZERO } else { LINGER };
        self.gate.usage.tasks().end(self.lineage, self.gate.started.elapsed() + linger);
        self.agreement.iter().for_each(|agreement| agreement.end_work(linger));
    }
}

impl Visit {
    /// The task's lineage, if another agent is behind this upstream. A tool server passes it on too.
    pub(crate) fn onward(&self) -> Option<String> {
        let upstream = self.upstream();
        let mark = match upstream.peer() {
            Some(_) => "",
            None => upstream.mtls_server().and_then(agent_of).map(|_| NOT_DELEGATED)?,
        };
        Some(format!("{}{mark}", self.terms.judge().onward(upstream, &self.seat.usage)))
    }
}
