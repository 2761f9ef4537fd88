//! The holds of local proxies. Whoever can open the state folder decides them.

use std::path::Path;

use futures::future::BoxFuture;
use jiff::Timestamp;
use remit_core::approval::{Claim, Claimed, Hold, HoldState, Ruling};
use remit_core::messages::AgentName;
use remit_transport::holds::Holds;
use uuid::Uuid;

use super::{Local, State};
use crate::store::Store;

pub(super) struct LocalHolds {
    pub(super) store: Store,
    /// Its namespace is empty.
    pub(super) agent: AgentName,
    pub(super) agent_id: String,
}

impl Holds for LocalHolds {
    fn claim<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, anyhow::Result<Claimed>> {
        let (agent, agent_id, claim) = (self.agent.clone(), self.agent_id.clone(), claim.clone());
        Box::pin(async {
            Ok(self
                .store
                .with(move |store| store.claim(&agent, &agent_id, &claim, Timestamp::now()))
                .await?)
        })
    }

    fn are_pending<'a>(&'a self, holds: &'a [Uuid]) -> BoxFuture<'a, anyhow::Result<bool>> {
        let (agent, holds) = (self.agent.clone(), holds.to_vec());
        Box::pin(async {
            Ok(self
                .store
                .with(move |store| store.are_pending(&agent, &holds, Timestamp::now()))
                .await?)
        })
    }
}

impl Local {
    /// Every hold that `state_dir` keeps, oldest first.
    pub fn list_holds(state_dir: &Path) -> anyhow::Result<Vec<Hold>> {
        let store = State::existing(state_dir)?.store;
        Ok(store
            .hold_states(Timestamp::now())?
            .iter()
            .map(|state| store.hold(state.id))
            .collect::<Result<_, _>>()?)
    }

    pub fn decide(state_dir: &Path, hold: Uuid, ruling: &Ruling) -> anyhow::Result<HoldState> {
        Ok(State::existing(state_dir)?.store.decide_hold(
            hold,
            ruling,
            |_| Ok(()),
            Timestamp::now(),
        )?)
    }
}
