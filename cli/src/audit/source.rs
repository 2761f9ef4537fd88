//! Reads from a local proxy's state, or from the cluster's authority.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::ensure;
use remit_authority::Local;
use remit_core::audit::key_to_pem;
use serde_json::json;

use crate::authority::{Authority, AuthorityArgs, Scope};
use crate::progress::Progress;

#[derive(clap::Args)]
pub(super) struct Source {
    /// Read the state folder of `remit proxy`, such as ~/.aip, and not the cluster
    #[arg(long, value_name = "DIR", conflicts_with_all = ["kubeconfig", "context", "remit_namespace"])]
    state: Option<PathBuf>,
    #[command(flatten)]
    authority: AuthorityArgs,
}

#[derive(clap::Args)]
pub(super) struct ExportArgs {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    pub(super) scope: Scope,
}

pub(super) enum Records {
    Local(PathBuf),
    Cluster(Box<Authority>),
}

impl ExportArgs {
    pub(super) async fn open(&self) -> anyhow::Result<Records> {
        let Some(dir) = &self.source.state else {
            return Ok(Records::Cluster(Box::new(
                self.source.authority.as_auditor(&self.scope).await?,
            )));
        };
        ensure!(
            !self.scope.is_chosen(),
            "a local proxy's records have no namespace, so --state takes neither -n nor -A"
        );
        Ok(Records::Local(dir.clone()))
    }

    pub(super) fn is_local(&self) -> bool {
        self.source.state.is_some()
    }
}

pub(super) async fn export(args: ExportArgs) -> anyhow::Result<()> {
    match args.open().await? {
        Records::Local(dir) => {
            let mut out = Progress::of_stdout();
            Local::export(&dir, &mut out).await?;
            Ok(out.finish()?)
        }
        Records::Cluster(authority) => {
            authority.print("audit", json!({"namespace": authority.namespace})).await
        }
    }
}

pub(super) async fn key(source: Source) -> anyhow::Result<()> {
    match source.state {
        Some(dir) => Ok(stdout().write_all(key_to_pem(&Local::export_key(&dir)?).as_bytes())?),
        None => source.authority.public().await?.print("audit/key", ()).await,
    }
}
