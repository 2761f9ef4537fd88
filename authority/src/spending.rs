//! The ledger as others see it: the accounts of each Agent, reports for the operator, and metrics.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus::{GaugeVec, Opts, Registry};
use remit_core::budget::{Account, Dimension, Draw, Report};
use remit_core::messages::AgentName;
use remit_transport::ledger::{Drawing, Ledger};

use crate::refusal::Refusal;
use crate::store::Store;

/// Spending ages out, and halts go stale, without any draw.
const REFRESH: Duration = Duration::from_secs(30);

pub(crate) struct Spending {
    reports: Mutex<(Vec<(AgentName, Report)>, Instant)>,
    changed: AtomicBool,
    spent: GaugeVec,
    caps: GaugeVec,
}

impl Spending {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let gauge = |name: &str, help: &str| {
            let gauge = GaugeVec::new(Opts::new(name, help), &["owner", "dimension"])?;
            registry.register(Box::new(gauge.clone())).map(|()| gauge)
        };
        Ok(Self {
            reports: Mutex::new((Vec::new(), Instant::now())),
            changed: AtomicBool::new(true),
            spent: gauge(
                "remit_budget_spent",
                "Tokens, dollars, seconds or sessions spent in the last 24 hours.",
            )?,
            caps: gauge(
                "remit_budget_cap",
                "The least per-day cap that an owner has, in the same units.",
            )?,
        })
    }

    pub(crate) fn note_draw(&self) {
        self.changed.store(true, Relaxed);
    }

    pub(crate) fn reports(&self) -> Vec<(AgentName, Report)> {
        self.reports.lock().0.clone()
    }

    /// Reads the ledger again if it may have changed. It blocks.
    pub(crate) fn refresh(&self, store: &Store) -> Result<(), Refusal> {
        if !self.changed.swap(false, Relaxed) && self.reports.lock().1.elapsed() < REFRESH {
            return Ok(());
        }
        let now = Timestamp::now().as_second();
        let balances = store.balances(now)?;
        let of_agent = |(owner, report): (String, Report)| {
            Some((owner.strip_prefix("Agent/")?.parse().ok()?, report))
        };
        let reports = store.reports(&balances, now)?.into_iter().filter_map(of_agent).collect();
        *self.reports.lock() = (reports, Instant::now());
        self.spent.reset();
        self.caps.reset();
        for (balance, dimension) in
            balances.iter().flat_map(|balance| Dimension::ALL.map(|dimension| (balance, dimension)))
        {
            let (labels, spent) =
                ([&*balance.account.owner, dimension.as_str()], balance.spent.get(dimension));
            let cap = balance.account.least(dimension);
            cap.into_iter().for_each(|cap| {
                self.caps.with_label_values(&labels).set(dimension.in_units(cap.limit))
            });
            if spent > 0 || cap.is_some() {
                self.spent.with_label_values(&labels).set(dimension.in_units(spent));
            }
        }
        Ok(())
    }
}

impl Ledger for Store {
    fn draw<'a>(&'a self, draw: &'a Draw, accounts: &'a [Account]) -> Drawing<'a> {
        let (draw, accounts) = (draw.clone(), accounts.to_vec());
        Box::pin(async move {
            Ok(self
                .with(move |store| store.draw(&draw, &accounts, Timestamp::now().as_second()))
                .await?)
        })
    }
}
