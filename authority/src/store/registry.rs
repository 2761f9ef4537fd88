//! Which sidecars exist, whose they are, and their keys.

use ed25519_dalek::VerifyingKey;
use rusqlite::{Connection, OptionalExtension};
use uuid::Uuid;

use super::{Store, now};
use crate::refusal::Refusal;

/// A sidecar, with the Agent that it has proved to belong to.
#[derive(Clone, Debug)]
pub(crate) struct Sidecar {
    pub(crate) id: Uuid,
    /// Its AIP Agent ID.
    pub(crate) agent_id: String,
    /// Empty for a local proxy.
    pub(crate) namespace: String,
    /// As audit records write it.
    pub(crate) agent: String,
}

impl Store {
    /// Registers a sidecar, or gives it a new key, as after its node's reboot.
    pub(crate) fn register(
        &self,
        sidecar: &Sidecar,
        pod: Option<&str>,
        key: &VerifyingKey,
    ) -> Result<(), Refusal> {
        let id = sidecar.id.to_string();
        self.write(|db| {
            db.execute(
                "INSERT OR IGNORE INTO sidecars (id, agent_id, namespace, agent, pod, registered) VALUES (?, ?, ?, ?, ?, ?)",
                (&id, &sidecar.agent_id, &sidecar.namespace, &sidecar.agent, pod, now()),
            )?;
            if db.execute("UPDATE sidecars SET closed = 0 WHERE id = ? AND agent = ?", (&id, &sidecar.agent))? == 0 {
                return Err(Refusal::Forbidden(format!("sidecar {id} belongs to another Agent")));
            }
            if current_key(db, sidecar)?.as_ref() != Some(key) {
                let add = "INSERT INTO sidecar_keys (sidecar, public_key, active_from) VALUES (?, ?, ?)";
                db.execute(add, (&id, key.as_bytes(), now()))?;
            }
            Ok(())
        })
    }

    pub(crate) fn agent_of(&self, id: Uuid) -> Result<Option<String>, Refusal> {
        let find = "SELECT agent FROM sidecars WHERE id = ?";
        Ok(self.connection.lock().query_row(find, [id.to_string()], |row| row.get(0)).optional()?)
    }
}

pub(super) fn current_key(
    db: &Connection,
    sidecar: &Sidecar,
) -> Result<Option<VerifyingKey>, Refusal> {
    let key: Option<[u8; 32]> = db
        .prepare_cached(
            "SELECT public_key FROM sidecar_keys k JOIN sidecars s ON s.id = k.sidecar
             WHERE s.id = ? AND s.agent = ? ORDER BY k.id DESC LIMIT 1",
        )?
        .query_row((sidecar.id.to_string(), &sidecar.agent), |row| row.get(0))
        .optional()?;
    Ok(key.and_then(|key| VerifyingKey::from_bytes(&key).ok()))
}
