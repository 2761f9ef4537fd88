//! Follows a signed action until its outcome is known, and then tells the authority.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use remit_core::payment::{Answer, Order, Outcome, Settlement};
use remit_transport::random;
use serde_json::Value;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::{Gate, Terms};

/// How many actions may be on their way or waiting for the authority.
const MAX_OPEN: u32 = 4096;
/// Longer than an upstream may take to answer.
const LONGEST_CALL: Duration = Duration::from_secs(1200);
/// The authority takes no envelope that is older.
const PERSISTENCE: Duration = Duration::from_secs(300);
const RETRY: Duration = Duration::from_secs(2);
/// How long a response waits for its receipt, and a proxy that is stopping for its last ones.
const PATIENCE: Duration = Duration::from_secs(3);

/// A permit for each open slip.
pub(super) struct Slips(Arc<Semaphore>);

impl Default for Slips {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_OPEN as usize)))
    }
}

#[derive(Clone, Debug, Default)]
struct Progress {
    /// The order of an action that did not wait for the authority.
    unordered: Option<Order>,
    /// It may have left the sidecar.
    released: bool,
    /// `Some(None)` once it is clear that there is nothing to tell.
    outcome: Option<Option<Outcome>>,
}

/// Dropped before its call was released, it gives the amount back. Dropped after, the payment stays counted.
#[derive(Debug)]
pub(crate) struct Slip {
    pub(super) action: Uuid,
    progress: watch::Sender<Progress>,
    receipt: watch::Receiver<Option<Value>>,
}

impl Slip {
    pub(super) fn open(terms: &Terms) -> anyhow::Result<Arc<Self>> {
        let permit = Arc::clone(&terms.gate.slips.0).try_acquire_owned().ok();
        let permit = permit.with_context(|| format!("{MAX_OPEN} actions are not settled yet"))?;
        let (action, terms) = (random::uuid()?, terms.clone());
        let ((progress, watched), (issued, receipt)) =
            (watch::channel(Progress::default()), watch::channel(None));
        tokio::spawn(async move {
            match follow(&terms, action, watched).await {
                Ok(receipt) => drop(issued.send_replace(receipt)),
                Err(error) => {
                    tracing::warn!(%action, error = format!("{error:#}"), "an action gets no receipt")
                }
            }
            drop(permit);
        });
        Ok(Arc::new(Self { action, progress, receipt }))
    }

    pub(super) fn present(&self, order: Order) {
        self.progress.send_modify(|progress| progress.unordered = Some(order));
    }

    pub(super) fn release(&self) {
        self.progress.send_modify(|progress| progress.released = true);
    }

    /// The authority has not counted it.
    pub(super) fn void(&self) {
        self.conclude(None);
    }

    /// Only the first word counts. `None` leaves the payment counted, without a receipt.
    pub(crate) fn conclude(&self, outcome: Option<Outcome>) {
        self.progress.send_modify(|progress| _ = progress.outcome.get_or_insert(outcome));
    }

    /// Waits a moment until the authority knows the outcome, so that the agent's next payment finds it settled.
    pub(crate) async fn receipt(&self) -> Option<Value> {
        if self.progress.borrow().unordered.is_some() {
            return None;
        }
        let mut receipt = self.receipt.clone();
        drop(timeout(PATIENCE, receipt.changed()).await);
        receipt.borrow().clone()
    }
}

async fn follow(
    terms: &Terms,
    action: Uuid,
    mut progress: watch::Receiver<Progress>,
) -> anyhow::Result<Option<Value>> {
    let (cashier, bundle) = (&terms.gate.setup.cashier, &terms.edition.bundle);
    drop(progress.wait_for(|it| it.released || it.outcome.is_some()).await);
    let Progress { unordered, released, .. } = progress.borrow().clone();
    match unordered {
        Some(order) if released => {
            let answer = persist(|| cashier.order(order.clone(), Arc::clone(bundle))).await?;
            // A replay is an earlier try whose answer was lost. Whatever else refused it, settling it does nothing.
            if let Answer::Refused(objection) = answer {
                tracing::warn!(%action, why = objection.message, "the authority refused an envelope");
            }
        }
        Some(_) => return Ok(None),
        None => {}
    }
    drop(timeout(LONGEST_CALL, progress.wait_for(|it| it.outcome.is_some())).await);
    let outcome = progress.borrow().outcome.unwrap_or((!released).then_some(Outcome::Unsent));
    let Some(outcome) = outcome else { return Ok(None) };
    let settlement = Settlement { action_id: action.to_string(), outcome };
    persist(|| cashier.settle(settlement.clone(), Arc::clone(bundle))).await
}

async fn persist<T, F: Future<Output = anyhow::Result<T>>>(
    attempt: impl Fn() -> F,
) -> anyhow::Result<T> {
    let deadline = tokio::time::Instant::now() + PERSISTENCE;
    loop {
        match attempt().await {
            Err(_) if tokio::time::Instant::now() < deadline => {}
            last => return last,
        }
        sleep(RETRY).await;
    }
}

impl Gate {
    /// Waits a moment for the outcomes that are on their way to the authority.
    pub(super) async fn settle_slips(&self) {
        drop(timeout(PATIENCE, self.slips.0.acquire_many(MAX_OPEN)).await);
    }
}
