//! `remit approvals`, `remit approve` and `remit deny`: held calls, in a cluster or at a local proxy.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use kube::api::{ListParams, Patch, PatchParams};
use kube::runtime::wait::await_condition;
use kube::{Api, Client, ResourceExt};
use remit_authority::Local;
use remit_core::approval::{Choice, Hold, Phase, Ruling};
use remit_core::pattern::visible;
use remit_crds::kinds::{Approval, ApprovalRequest};
use serde::Serialize;
use serde_json::json;
use uuid::Uuid;

use crate::cluster::{ClusterArgs, said};
use crate::outcome::{Outcome, Output, print_json, print_line};

/// How long the operator may take to pass a decision on.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
struct Place {
    /// The state folder of `remit proxy`, such as ~/.aip, and not the cluster
    #[arg(long, value_name = "DIR", conflicts_with_all = ["kubeconfig", "context", "namespace", "all_namespaces"])]
    state: Option<PathBuf>,
    #[command(flatten)]
    cluster: ClusterArgs,
    /// The agent's namespace [default: the context's]
    #[arg(short, long, value_parser = crate::cluster::namespace_name)]
    namespace: Option<String>,
    /// Look in every namespace
    #[arg(short = 'A', long, conflicts_with = "namespace")]
    all_namespaces: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub(crate) struct ListArgs {
    /// Also show the holds that have been decided or have timed out
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    place: Place,
}

#[derive(clap::Args)]
pub(crate) struct DecideArgs {
    /// The hold's ID
    id: Uuid,
    /// Why. An agent that is denied is shown this
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    #[command(flatten)]
    place: Place,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    namespace: Option<String>,
    phase: Phase,
    #[serde(skip_serializing_if = "Option::is_none")]
    decided_by: Option<String>,
    #[serde(flatten)]
    request: ApprovalRequest,
}

impl From<Hold> for Shown {
    fn from(hold: Hold) -> Self {
        let (id, phase, decided_by) = (
            hold.state.id.to_string(),
            hold.state.phase,
            hold.state.ruling.clone().and_then(|ruling| ruling.by),
        );
        Self { id, namespace: None, phase, decided_by, request: hold.into() }
    }
}

impl From<Approval> for Shown {
    fn from(approval: Approval) -> Self {
        let (id, namespace, status) =
            (approval.name_any(), approval.namespace(), approval.status.unwrap_or_default());
        Self {
            id,
            namespace,
            phase: status.phase.unwrap_or(Phase::Pending),
            decided_by: status.decided_by,
            request: approval.spec.request,
        }
    }
}

impl Shown {
    fn print(&self) -> anyhow::Result<()> {
        let ApprovalRequest { agent, upstream, action, arguments, rule, expires, .. } =
            &self.request;
        let namespace =
            self.namespace.as_ref().map(|namespace| format!("{namespace}/")).unwrap_or_default();
        let standing = match (self.phase, &self.decided_by) {
            (Phase::Pending, _) => format!("Pending until {expires:.0}"),
            (phase, Some(by)) => format!("{phase:?}, decided by {by}"),
            (phase, None) => format!("{phase:?} after its timeout"),
        };
        let lines = [
            format!("{}  {standing}", self.id),
            format!("  {namespace}{agent} calls {upstream} {action}"),
            format!("  with {arguments}"),
            format!("  held by {rule}"),
        ];
        lines.iter().try_for_each(|line| Ok(print_line(visible(line))?))
    }
}

impl Place {
    async fn approvals(
        &self,
        client: &Client,
        wanted: &ListParams,
    ) -> anyhow::Result<Vec<Approval>> {
        let api = match self.all_namespaces {
            true => Api::<Approval>::all(client.clone()),
            false => Api::namespaced(
                client.clone(),
                self.namespace.as_deref().unwrap_or(client.default_namespace()),
            ),
        };
        let mut approvals =
            api.list(wanted).await.map_err(said).context("cannot list Approvals")?.items;
        approvals.sort_by_key(|approval| approval.creation_timestamp());
        Ok(approvals)
    }
}

pub(crate) async fn list(ListArgs { all, place }: ListArgs) -> anyhow::Result<Outcome> {
    let mut holds: Vec<Shown> = match &place.state {
        Some(dir) => Local::list_holds(dir)?.into_iter().map(Shown::from).collect(),
        None => place
            .approvals(&place.cluster.client().await?, &ListParams::default())
            .await?
            .into_iter()
            .map(Shown::from)
            .collect(),
    };
    holds.retain(|hold| all || hold.phase == Phase::Pending);
    if place.output.is_json() {
        print_json(&holds)?;
    } else if holds.is_empty() {
        print_line("No call is waiting for approval.")?;
    } else {
        holds.iter().try_for_each(Shown::print)?;
    }
    Ok(Outcome::Success)
}

pub(crate) async fn decide(
    DecideArgs { id, comment, place }: DecideArgs,
    verdict: Choice,
) -> anyhow::Result<Outcome> {
    let ruling = Ruling { verdict, comment, by: None };
    let decided = match &place.state {
        Some(dir) => {
            let find = || {
                Local::list_holds(dir)?
                    .into_iter()
                    .find(|hold| hold.state.id == id)
                    .with_context(|| format!("there is no hold {id}"))
            };
            find()?;
            let by = std::env::var("USER").unwrap_or_else(|_| "the local user".into());
            Local::decide(dir, id, &Ruling { by: Some(by), ..ruling })
                .and_then(|_| find())
                .map(Shown::from)
        }
        None => decide_in_cluster(&place, id, &ruling).await?,
    };
    match decided {
        Ok(hold) if place.output.is_json() => print_json(&hold)?,
        Ok(hold) => hold.print()?,
        Err(refusal) => {
            eprintln!("remit: {refusal:#}");
            return Ok(Outcome::Finding);
        }
    }
    Ok(Outcome::Success)
}

/// The inner error is a decision that was refused or did not take effect.
async fn decide_in_cluster(
    place: &Place,
    id: Uuid,
    ruling: &Ruling,
) -> anyhow::Result<anyhow::Result<Shown>> {
    let (client, name) = (place.cluster.client().await?, id.to_string());
    let found = place
        .approvals(&client, &ListParams::default().fields(&format!("metadata.name={name}")))
        .await?
        .pop();
    let found = found.with_context(|| {
        format!("there is no Approval {id} here; give its namespace with -n, or -A")
    })?;
    let api = Api::<Approval>::namespaced(client, &found.namespace().unwrap_or_default());
    let patched = match api
        .patch(&name, &PatchParams::default(), &Patch::Merge(json!({"spec": {"decision": ruling}})))
        .await
    {
        Ok(patched) => patched,
        Err(error) => return Ok(Err(said(error))),
    };
    let is_settled = |approval: Option<&Approval>| {
        approval.is_none_or(|approval| Shown::from(approval.clone()).phase != Phase::Pending)
    };
    let Ok(settled) = tokio::time::timeout(PATIENCE, await_condition(api, &name, is_settled)).await
    else {
        return Ok(Err(anyhow!(
            "the decision is stored, but the operator has not passed it on; is it running?"
        )));
    };
    let hold =
        Shown::from(settled?.context("the Approval was deleted before its decision took effect")?);
    let took_effect = hold.decided_by.is_some()
        && hold.decided_by == patched.spec.decision.and_then(|decision| decision.by);
    Ok(if took_effect {
        Ok(hold)
    } else {
        Err(anyhow!("the decision came too late: the hold is {:?}", hold.phase))
    })
}
