//! Makes the cluster match Remit's objects, and gives each admitted pod its identity.
//!
//! ```text
//! watches ─► dispatch ─┬─► bundles (signed in memory) ─► sync ─► authority ─► sidecars
//!                      └─► a controller for each kind ─► ConfigMaps, status, Events, the installation
//! ```
//!
//! A reconciler reads caches, works out what should be, and writes only what differs, so a cluster at rest causes no
//! writes. Bundles reach sidecars without waiting for any of those writes.

mod approvals;
mod bundles;
mod ca;
mod cert_manager;
mod context;
mod controllers;
mod evidence;
mod keys;
mod logins;
mod metrics;
mod mirror;
mod notify;
mod owned;
mod pods;
mod queue;
mod rotation;
mod status;
mod svid;
mod sync;
mod trust;
mod usage;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context as _;
use remit_transport::{admin, server, shutdown};
use serde_json::Value;

use crate::context::Context;

pub struct Config {
    /// Remit's own namespace.
    pub namespace: String,
    /// The image that the authority runs.
    pub image: String,
    /// Fields of the authority's pod spec that say where it runs, such as `tolerations`.
    pub placement: Value,
    /// The spec to give `Governor/default`, unless someone else applies it.
    pub governor: Option<Value>,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
}

/// Runs until `SIGTERM`.
pub async fn run(config: Config) -> anyhow::Result<()> {
    let shutdown = shutdown::on_signal();
    let (listener, admin_listener) =
        (server::bind(config.listen).await?, server::bind(config.admin_listen).await?);
    let client = kube::Client::try_default().await.context("cannot reach a cluster")?;
    let registry = prometheus::Registry::new();
    let (context, schedules) = Context::new(config, client, &registry).await?;
    context.own.tls().report_expiry(&registry)?;

    let watched = Arc::clone(&context);
    let ready = move || {
        watched.is_started().then_some(()).ok_or_else(|| "still reading the cluster".to_owned())
    };
    let working = async {
        let _stop_serving_too = shutdown.drop_guard_ref();
        let work = tokio::spawn(controllers::run(Arc::clone(&context), schedules));
        shutdown.run_until_cancelled(work).await.transpose().context("the controllers stopped")
    };
    let (worked, (), (), ()) = tokio::join!(
        working,
        context.journal.ship(&context.config.namespace, || Ok(context.own.client()), &shutdown),
        server::serve_tls(
            listener,
            context.own.tls(),
            svid::routes(Arc::clone(&context)),
            shutdown.clone()
        ),
        admin::serve(admin_listener, "operator", registry, ready, shutdown.clone()),
    );
    worked.map(drop)
}
