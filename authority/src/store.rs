//! The SQLite database. Several processes may open it at once, as local proxies do.

mod agents;
mod atn;
mod batch;
mod chains;
#[cfg(test)]
mod evidence_tests;
mod history;
mod holds;
pub(crate) mod keys;
mod ledger;
mod log;
mod nonces;
pub(crate) mod passports;
pub(crate) mod payments;
mod registry;
mod sealing;
mod search;
pub(crate) mod timeline;
pub(crate) mod trust;
mod upkeep;
mod writers;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use jiff::Timestamp;
use parking_lot::Mutex;
use rusqlite::{Connection, Transaction, TransactionBehavior};
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

pub(crate) use self::agents::Registered;
pub(crate) use self::atn::AtnWrite;
pub(crate) use self::batch::Batch;
pub(crate) use self::chains::Chain;
pub(crate) use self::registry::Sidecar;
pub(crate) use self::writers::Writers;
use crate::refusal::Refusal;

pub(crate) const FILE: &str = "remit.db";
/// `user_version` says how many of these a database has had. Released ones never change.
const MIGRATIONS: [&str; 1] = [concat!(
    include_str!("store/1.sql"),
    include_str!("store/agents.sql"),
    include_str!("store/nonces.sql"),
    include_str!("store/atn.sql"),
    include_str!("store/trust.sql"),
    include_str!("store/payments.sql"),
    include_str!("store/evidence.sql")
)];

#[derive(Clone)]
pub(crate) struct Store {
    connection: Arc<Mutex<Connection>>,
    keys: Arc<parking_lot::RwLock<keys::Keys>>,
    pseudonym_key: Arc<aws_lc_rs::hmac::Key>,
    /// Held by exports, so that nothing is merged or removed beneath them.
    readers: Arc<RwLock<()>>,
}

impl Store {
    pub(crate) fn open(dir: &Path) -> anyhow::Result<Self> {
        let path = dir.join(FILE);
        let open = || {
            create_private(dir)?;
            if !path.exists() {
                File::options().append(true).create(true).mode(0o600).open(&path)?;
            }
            let mut connection = Connection::open(&path)?;
            connection.busy_timeout(Duration::from_secs(10))?;
            // Without secure_delete, retired secrets and erased names would stay in the file, and so in its backups.
            connection.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON",
            )?;
            // The pod has no folder for temporary files, and a savepoint's journal would spill into one.
            connection.execute_batch("PRAGMA temp_store = MEMORY")?;
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            migrate(&transaction)?;
            let keys = keys::Keys::open(&transaction, Timestamp::now())?;
            let pseudonym_key = agents::pseudonym_key(&transaction)?.into();
            transaction.commit()?;
            anyhow::Ok(Self {
                connection: Arc::new(Mutex::new(connection)),
                keys: Arc::new(keys.into()),
                pseudonym_key,
                readers: Arc::default(),
            })
        };
        open().with_context(|| format!("cannot open {}", path.display()))
    }

    pub(crate) async fn reading(&self) -> OwnedRwLockReadGuard<()> {
        Arc::clone(&self.readers).read_owned().await
    }

    /// Runs `work` where it may block.
    pub(crate) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let store = self.clone();
        tokio::task::spawn_blocking(move || work(&store))
            .await
            .map_err(|error| Refusal::Store(error.to_string()))?
    }

    pub(crate) fn bytes(&self) -> Result<i64, Refusal> {
        let size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        Ok(self.connection.lock().query_row(size, [], |row| row.get(0))?)
    }

    fn write<T>(
        &self,
        change: impl FnOnce(&Transaction) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let mut connection = self.connection.lock();
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let result = change(&transaction)?;
        transaction.commit()?;
        Ok(result)
    }
}

/// The database holds signing keys, so only its owner may read it.
pub(crate) fn create_private(dir: &Path) -> std::io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

fn migrate(transaction: &Transaction) -> anyhow::Result<()> {
    let found: u32 = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let pending = MIGRATIONS.get(found as usize..).with_context(|| {
        format!(
            "its schema is version {found}, and this Remit knows only up to {}; upgrade Remit",
            MIGRATIONS.len()
        )
    })?;
    for (version, migration) in (found + 1..).zip(pending) {
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", version)?;
    }
    Ok(())
}

fn now() -> String {
    Timestamp::now().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_survives_a_restart_and_a_newer_schema_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let first = Store::open(dir.path()).unwrap();
        assert_eq!(first.key(), Store::open(dir.path()).unwrap().key());
        first.connection.lock().pragma_update(None, "user_version", 99).unwrap();
        let error = Store::open(dir.path()).err().unwrap();
        assert!(format!("{error:#}").contains("schema is version 99"), "{error:#}");
    }
}
