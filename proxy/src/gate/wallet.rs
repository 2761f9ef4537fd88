//! This sidecar's slice of the per-day budgets. Calls reserve from it in memory, and it is topped up from the ledger.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use remit_core::budget::{Account, Amounts, Balance, Draw, Halted, Limit, SLICE_OF_FREE};
use remit_core::source::Rule;
use remit_transport::ledger::Ledger;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

/// A slice aims at this fraction of the least cap, or at one more call like the last.
const SLICE_OF_CAP: u64 = 100;
/// A sidecar without calls gives its slice back after this long.
const IDLE: Duration = Duration::from_secs(60);
/// How often one that holds anything, or is halted, shows that it is still there.
const HEARTBEAT: Duration = Duration::from_secs(10);
const DRAW_LIMIT: Duration = Duration::from_secs(5);

pub(super) struct Wallet {
    ledger: Arc<dyn Ledger>,
    holder: Uuid,
    /// Held for a whole draw, so that they reach the ledger in order.
    serial: tokio::sync::Mutex<u32>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    spent: Amounts,
    reserved: Amounts,
    /// What `spent` and `reserved` together may come to without asking.
    ceiling: Amounts,
    /// The latest reservation, and when it was made.
    latest: Option<(Amounts, Instant)>,
    /// The caps that the slice was drawn past. It must not serve a call that they bind.
    lifted: Vec<Rule>,
    known: Option<Known>,
    halted: Option<Halted>,
}

/// The last draw that was answered.
struct Known {
    spent: Amounts,
    halted: Option<Halted>,
    balances: Vec<Balance>,
    at: Instant,
}

impl State {
    fn balances(&self, accounts: &[Account]) -> Option<&Known> {
        self.known
            .as_ref()
            .filter(|known| known.balances.iter().map(|balance| &balance.account).eq(accounts))
    }

    fn limits(&self, known: &Known) -> Vec<Limit> {
        let limits = known.balances.iter().flat_map(|balance| {
            let (spent, held) =
                (balance.spent + (self.spent - known.spent), balance.held + self.reserved);
            balance.account.caps.iter().map(move |cap| {
                let (dimension, left) =
                    (cap.dimension, cap.limit.saturating_sub(spent.get(cap.dimension)));
                Limit {
                    dimension,
                    limit: cap.limit,
                    rule: cap.rule.clone(),
                    daily: true,
                    left,
                    free: left.saturating_sub(held.get(dimension)),
                }
            })
        });
        limits.collect()
    }

    /// What is worth holding beyond the calls in flight. Less than one more call is of no use here, and may be elsewhere.
    fn spare(&self, accounts: &[Account]) -> Amounts {
        let Some((latest, _)) =
            self.latest.filter(|(_, at)| at.elapsed() < IDLE && self.lifted.is_empty())
        else {
            return Amounts::NONE;
        };
        let limits = self.balances(accounts).map(|known| self.limits(known)).unwrap_or_default();
        let fair = Amounts::least(
            limits.iter().map(|limit| (limit.dimension, limit.free / SLICE_OF_FREE)),
        );
        let caps = Amounts::least(
            accounts.iter().flat_map(|account| &account.caps).map(|cap| (cap.dimension, cap.limit)),
        );
        let wanted = latest.zip(caps, |latest, cap| {
            if latest == 0 || cap == u64::MAX { 0 } else { latest.max(cap / SLICE_OF_CAP) }
        });
        if latest.within(fair) { wanted.zip(fair, u64::min) } else { Amounts::NONE }
    }

    /// What it may go on using while it asks. Under other caps than it drew for, nothing more.
    fn keep(&self, accounts: &[Account]) -> Amounts {
        let spare = self.balances(accounts).map_or(Amounts::NONE, |_| self.spare(accounts));
        (self.reserved + spare).zip(self.ceiling - self.spent, u64::min)
    }
}

/// The part of `amounts` that some account caps.
fn capped(amounts: Amounts, accounts: &[Account]) -> Amounts {
    Amounts::from_fn(|dimension| {
        if accounts.iter().any(|account| account.least(dimension).is_some()) {
            amounts.get(dimension)
        } else {
            0
        }
    })
}

impl Wallet {
    pub(super) fn new(ledger: Arc<dyn Ledger>, holder: Uuid) -> Self {
        Self { ledger, holder, serial: Default::default(), state: Mutex::default() }
    }

    /// The per-day caps as they stand, and how old that news is. None before the first draw under these caps.
    pub(super) fn limits(&self, accounts: &[Account]) -> Option<(Vec<Limit>, Duration)> {
        let state = self.state.lock();
        state.balances(accounts).map(|known| (state.limits(known), known.at.elapsed()))
    }

    /// Reserves from the slice alone.
    fn try_reserve(&self, amounts: Amounts, accounts: &[Account], lifted: &[Rule]) -> bool {
        let (mut state, needed) = (self.state.lock(), capped(amounts, accounts));
        let usable = state.balances(accounts).is_some()
            && state.lifted.iter().all(|cap| lifted.contains(cap));
        let covered = needed == Amounts::NONE
            || (usable && needed.within(state.ceiling - state.spent - state.reserved));
        if covered {
            (state.reserved, state.latest) =
                (state.reserved + amounts, Some((amounts, Instant::now())));
        }
        covered
    }

    /// Reserves, drawing on the ledger if the slice is too small. False if the ledger has not that much free.
    pub(super) async fn reserve(
        &self,
        amounts: Amounts,
        accounts: &[Account],
        lifted: &[Rule],
    ) -> anyhow::Result<bool> {
        let take = || self.try_reserve(amounts, accounts, lifted);
        if take() {
            return Ok(true);
        }
        let mut serial = self.serial.lock().await;
        if take() {
            return Ok(true);
        }
        self.state.lock().latest = Some((amounts, Instant::now()));
        self.draw(&mut serial, amounts, accounts, lifted).await.map(|()| take())
    }

    pub(super) fn settle(&self, reserved: Amounts, spent: Amounts) {
        let mut state = self.state.lock();
        (state.reserved, state.spent) = (state.reserved - reserved, state.spent + spent);
    }

    /// Asks how things stand, unless another call has done so within `fresh`.
    pub(super) async fn refresh(
        &self,
        accounts: &[Account],
        fresh: Duration,
    ) -> anyhow::Result<()> {
        let mut serial = self.serial.lock().await;
        if self.limits(accounts).is_some_and(|(_, age)| age < fresh) {
            return Ok(());
        }
        self.draw(&mut serial, Amounts::NONE, accounts, &[]).await
    }

    /// Whether the ledger should hear from this sidecar. One at rest has nothing to say.
    pub(super) fn has_news(&self, accounts: &[Account], halted: Option<Halted>) -> bool {
        let mut state = self.state.lock();
        state.halted = halted;
        let held = state.ceiling - state.spent;
        match &state.known {
            None => state.spent != Amounts::NONE || state.halted.is_some(),
            Some(known) => {
                (known.spent, &known.halted) != (state.spent, &state.halted)
                    || state.keep(accounts).zip(held, |keep, held| u64::from(keep < held / 2))
                        != Amounts::NONE
                    || state.balances(accounts).is_none()
                        && state.spent != Amounts::NONE
                        && known.at.elapsed() > Duration::from_secs(1)
                    || (known.at.elapsed() > HEARTBEAT
                        && (held != Amounts::NONE || state.halted.is_some()))
            }
        }
    }

    /// Reports the last of the spending, and gives the slice back.
    pub(super) async fn close(
        &self,
        accounts: &[Account],
        halted: Option<Halted>,
    ) -> anyhow::Result<()> {
        self.state.lock().latest = None;
        if self.has_news(accounts, halted) {
            self.refresh(accounts, Duration::ZERO).await
        } else {
            Ok(())
        }
    }

    async fn draw(
        &self,
        serial: &mut u32,
        more: Amounts,
        accounts: &[Account],
        lifted: &[Rule],
    ) -> anyhow::Result<()> {
        *serial += 1;
        let draw = {
            let mut state = self.state.lock();
            state.lifted.extend_from_slice(lifted);
            // What it gives back must be out of its own reach before the ledger hands it to another.
            let keep = state.keep(accounts);
            state.ceiling = state.spent + keep;
            let lifted = lifted.to_vec();
            state.lifted.clone_from(&lifted);
            let need = if more == Amounts::NONE {
                keep.zip(state.reserved, u64::min)
            } else {
                capped(state.reserved + more, accounts)
            };
            let (spent, spare, halted) = (state.spent, state.spare(accounts), state.halted.clone());
            Draw { holder: self.holder, serial: *serial, spent, keep, need, spare, lifted, halted }
        };
        let slice = timeout(DRAW_LIMIT, self.ledger.draw(&draw, accounts)).await??;
        let mut state = self.state.lock();
        state.ceiling = draw.spent + slice.granted;
        state.known = Some(Known {
            spent: draw.spent,
            halted: draw.halted,
            balances: slice.balances,
            at: Instant::now(),
        });
        Ok(())
    }
}
