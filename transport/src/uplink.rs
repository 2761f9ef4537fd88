//! A sidecar's ties to the control plane: its SVID, its lease and bundle, and its audit chain.
//!
//! Nothing here blocks the sidecar's start, so one in Monitor mode runs even while the control plane is down.

mod authority;
mod identity;
mod lease;
mod metrics;
mod passport;
mod peers;
mod providers;
mod registry;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use ed25519_dalek::SigningKey;
use remit_core::audit::Author;
use remit_core::messages::AgentName;
use remit_core::pod::{self, Trust};
use tokio::sync::watch;
use tokio_util::task::TaskTracker;
use url::Url;
use uuid::Uuid;

pub use self::lease::{Lease, Standing};
use crate::audit::AuditLog;
use crate::cashier::Cashier;
use crate::holds::Holds;
use crate::ledger::Ledger;
use crate::lookup::Lookup;
use crate::peers::Peers;
use crate::registry::Registry;
use crate::shutdown::CancellationToken;
use crate::svid::Svids;

/// Within a pod's default grace period of 30 s.
const CLOSE_LIMIT: Duration = Duration::from_secs(20);

pub struct Config {
    pub agent: AgentName,
    pub pod_name: String,
    pub pod_uid: Uuid,
    pub trust: Trust,
    pub operator: Url,
    pub authority: Url,
    /// The folder that holds the volumes named in [`remit_core::pod`].
    pub mounts: PathBuf,
}

impl Config {
    fn mounted(&self, volume: &str, file: &str) -> PathBuf {
        self.mounts.join(Path::new(volume).file_name().unwrap_or_default()).join(file)
    }

    /// The keys in the pod's spec grow old. Each pass brings the latest, which replace them.
    fn latest_bundle_keys(&self) -> PathBuf {
        self.mounted(pod::STATE_DIR, "bundle-keys.json")
    }
}

pub struct Uplink {
    audit: AuditLog,
    broker: Arc<dyn crate::atn::Broker>,
    holds: Arc<dyn Holds>,
    ledger: Arc<dyn Ledger>,
    cashier: Arc<dyn Cashier>,
    key: SigningKey,
    svids: Svids,
    directory: Arc<registry::Client>,
    peers: Arc<dyn Peers>,
    standing: watch::Receiver<Standing>,
    stop: CancellationToken,
    shipper: TaskTracker,
}

impl Uplink {
    pub fn start(
        config: Config,
        lookup: Lookup,
        registry: &prometheus::Registry,
    ) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let key = identity::signing_key(&config.mounted(pod::STATE_DIR, "aip.key"))?;
        let agent_id = format!("{}/{}", config.trust.trust_domain, config.pod_uid);
        let author = Author { agent_id, agent: config.agent.to_string() };
        let audit = AuditLog::open(
            &config.mounted(pod::SPOOL_DIR, ""),
            config.pod_uid,
            author,
            key.clone(),
        )?;

        let ((svid_sender, svids), (pass_sender, pass)) =
            (watch::channel(None), watch::channel(None));
        let svids = Svids(svids);
        let (standing_sender, standing) = watch::channel(Standing::default());
        registry.register(Box::new(metrics::Gauges::new(
            audit.clone(),
            svids.clone(),
            standing.clone(),
        )?))?;
        crate::tls::roots(&config.trust.ca).context("cannot use the trusted CA")?;
        let operator = identity::Operator { config: Arc::clone(&config), lookup };
        let authority = authority::Authority::new(Arc::clone(&config), key.verifying_key(), pass);

        let (stop, shipper) = (CancellationToken::new(), TaskTracker::new());
        let directory = Arc::new(registry::Client::new(authority.clone()));
        let leasing = lease::Holder::new(Arc::clone(&config), standing_sender).run(
            authority.clone(),
            Arc::clone(&directory),
            svids.clone(),
        );
        tokio::spawn(stop.clone().run_until_cancelled_owned(leasing));
        let peers = Arc::new(peers::Client::new(authority.clone()));
        let holds = Arc::new(authority.clone());
        tokio::spawn(providers::keep_svid(operator.clone(), svid_sender));
        let (log, stopping) = (audit.clone(), stop.clone());
        shipper.spawn(async move {
            tokio::select! {
                () = log.ship_to(&authority, &stopping) => {}
                () = operator.keep_pass(pass_sender) => {}
            }
        });
        shipper.close();
        Ok(Self {
            audit,
            broker: holds.clone(),
            ledger: holds.clone(),
            cashier: holds.clone(),
            holds,
            key,
            svids,
            directory,
            peers,
            standing,
            stop,
            shipper,
        })
    }

    pub fn audit(&self) -> AuditLog {
        self.audit.clone()
    }

    pub fn cashier(&self) -> Arc<dyn Cashier> {
        self.cashier.clone()
    }

    pub fn ledger(&self) -> Arc<dyn Ledger> {
        self.ledger.clone()
    }

    pub fn broker(&self) -> Arc<dyn crate::atn::Broker> {
        self.broker.clone()
    }

    pub fn holds(&self) -> Arc<dyn Holds> {
        self.holds.clone()
    }

    /// Changes with each new bundle and each renewal. A lease that simply runs out is not announced.
    pub fn standing(&self) -> watch::Receiver<Standing> {
        self.standing.clone()
    }

    pub fn registry(&self) -> Arc<dyn Registry> {
        self.directory.clone()
    }

    pub fn peers(&self) -> Arc<dyn Peers> {
        self.peers.clone()
    }

    pub fn svids(&self) -> Svids {
        self.svids.clone()
    }

    /// The key that this sidecar is registered with.
    pub fn key(&self) -> &SigningKey {
        &self.key
    }

    /// Ships the last records and closes the chain. Later records are refused.
    pub async fn close(&self) {
        self.stop.cancel();
        if tokio::time::timeout(CLOSE_LIMIT, self.shipper.wait()).await.is_err() {
            let unshipped_bytes = self.audit.spooled_bytes();
            tracing::error!(
                unshipped_bytes,
                "cannot reach the authority, so the audit chain stays incomplete"
            );
        }
    }
}
