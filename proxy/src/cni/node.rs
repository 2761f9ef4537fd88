//! Keeps the plugin on a node for as long as the DaemonSet's pod runs there.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use remit_transport::{admin, server, shutdown};
use tokio::time::sleep;

use super::{PLUGIN, chain, programs};

/// The cluster's own CNI writes its configuration afresh whenever it restarts.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// For the runtime to read a changed chain, and to finish with the plugin that it was running.
const SETTLE: Duration = Duration::from_secs(2);

/// A node's CNI folders, each mounted at the path that it has there.
#[derive(clap::Args)]
pub struct Node {
    /// Where the container runtime looks for plugins
    #[arg(long, value_name = "DIR")]
    bin_dir: PathBuf,
    /// Where it looks for network configurations
    #[arg(long, value_name = "DIR")]
    conf_dir: PathBuf,
    /// The port of loopback on which to serve /ready, /live and /metrics
    #[arg(long, value_name = "PORT")]
    admin_port: u16,
}

impl Node {
    /// Runs until `SIGTERM`, and then leaves the node as it was.
    pub async fn keep(self) -> anyhow::Result<()> {
        let stop = shutdown::on_signal();
        let listener = server::bind((Ipv4Addr::LOCALHOST, self.admin_port).into()).await?;
        let state = Arc::new(Mutex::new(Err("the plugin is being installed".to_owned())));
        let (shown, metrics) = (state.clone(), prometheus::Registry::new());
        tokio::spawn(admin::serve(
            listener,
            "cni",
            metrics,
            move || shown.lock().clone(),
            stop.clone(),
        ));
        let mut copy = None;
        while !stop.is_cancelled() {
            let now = self.mend(&mut copy).await.map_err(|error| format!("{error:#}"));
            let before = std::mem::replace(&mut *state.lock(), now.clone());
            if now != before
                && let Err(error) = now
            {
                tracing::warn!(error, "the plugin is not in place");
            }
            stop.run_until_cancelled(sleep(LOOK_EVERY)).await;
        }
        // A chain that names a missing plugin would stop every new pod, so the programs go last.
        chain::leave(&self.conf_dir)?;
        sleep(SETTLE).await;
        programs::remove(&self.bin_dir, None).context("cannot remove the plugin")?;
        tracing::info!("the plugin is removed");
        Ok(())
    }

    async fn mend(&self, copy: &mut Option<PathBuf>) -> anyhow::Result<()> {
        let bin = &self.bin_dir;
        let is_new = !copy.as_ref().is_some_and(|copy| programs::is_installed(bin, copy));
        if is_new {
            let installed = programs::install(bin);
            // That may keep failing, and a chain that names a missing plugin stops the node's other pods.
            if !bin.join(PLUGIN).is_file() {
                chain::leave(&self.conf_dir)?;
            }
            *copy =
                Some(installed.with_context(|| format!("cannot install in {}", bin.display()))?);
        }
        let joined = chain::join(&self.conf_dir, bin);
        if let Ok(Some(file)) = &joined {
            tracing::info!(file = %file.display(), "the plugin is in the chain");
        }
        if is_new {
            sleep(SETTLE).await;
            programs::remove(bin, copy.as_deref()).context("cannot remove an earlier copy")?;
        }
        joined.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[tokio::test]
    async fn a_plugin_that_is_gone_and_cannot_be_installed_leaves_the_chain() {
        let folder = tempfile::tempdir().unwrap();
        let list = folder.path().join("10-pods.conflist");
        fs::write(&list, r#"{"plugins": [{"type": "bridge"}, {"type": "remit-cni"}]}"#).unwrap();
        let node = Node {
            bin_dir: folder.path().join("gone"),
            conf_dir: folder.path().into(),
            admin_port: 0,
        };
        let error = node.mend(&mut None).await.unwrap_err().to_string();
        assert!(error.starts_with("cannot install in"), "{error}");
        let left = fs::read_to_string(list).unwrap();
        assert!(left.contains("bridge") && !left.contains(PLUGIN), "{left}");
    }
}
