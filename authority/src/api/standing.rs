//! Acts on what the operator says of identities: who is killed, which pods are gone, and how often keys change.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use uuid::Uuid;

use super::Authority;
use crate::refusal::Refusal;

impl Authority {
    pub(super) async fn keep_identities(
        &self,
        pods: Option<BTreeSet<Uuid>>,
        key_rotation_seconds: Option<u64>,
    ) -> Result<(), Refusal> {
        self.announce_kills().await?;
        if let Some(period) = key_rotation_seconds.map(Duration::from_secs) {
            self.store.with(move |store| store.rotate_keys(period, Timestamp::now())).await?;
        }
        if let Some(pods) = pods {
            self.revoke_lost(&pods).await?;
        }
        Ok(())
    }

    /// Announces each record that a kill has reached or left. It touches the store only if the kills have changed.
    async fn announce_kills(&self) -> Result<(), Refusal> {
        let mut announced = self.directory.announced.lock().await;
        let kills = self.directory.kills.read().clone();
        if announced.as_ref() != Some(&kills) {
            *announced =
                Some(self.amend(move |store| store.mark_killed(&kills).map(|()| kills)).await?);
        }
        Ok(())
    }

    /// Revokes the sidecars that ended without a word, as on a lost node. One that still calls is left alone.
    async fn revoke_lost(&self, pods: &BTreeSet<Uuid>) -> Result<(), Refusal> {
        let mut lost = self.store.with(|store| store.active_sidecars()).await?;
        lost.retain(|id| !pods.contains(id) && !self.leases.is_running(*id));
        for id in lost {
            self.amend(move |store| store.revoke(id)).await?;
        }
        Ok(())
    }
}
