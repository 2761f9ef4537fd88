//! `remit usage`: what each Agent and AgentNamespace has spent in the last 24 hours, against its caps.

use std::path::PathBuf;

use remit_authority::Local;
use remit_core::budget::{Balance, Dimension};
use serde_json::{Value, json};

use crate::authority::{AuthorityArgs, Scope};
use crate::outcome::{Outcome, Output, print_json, print_line};
use crate::table;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Read the state folder of `remit proxy`, such as ~/.aip, and not the cluster
    #[arg(long, value_name = "DIR", conflicts_with_all = ["kubeconfig", "context", "namespace", "all_namespaces"])]
    state: Option<PathBuf>,
    #[command(flatten)]
    authority: AuthorityArgs,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    output: Output,
}

pub(crate) async fn run(Args { state, authority, scope, output }: Args) -> anyhow::Result<Outcome> {
    let balances = match state {
        Some(dir) => Local::balances(&dir)?,
        None => {
            let authority = authority.as_auditor(&scope).await?;
            let mut all: Vec<Balance> = authority.json("usage", ()).await?;
            all.retain(|balance| {
                authority
                    .namespace
                    .as_deref()
                    .is_none_or(|only| balance.account.namespace() == only)
            });
            all
        }
    };
    if output.is_json() {
        print_json(&balances.iter().map(to_json).collect::<Value>())?;
    } else if balances.is_empty() {
        print_line("Nothing was spent in the last 24 hours.")?;
    } else {
        let heading = ["OWNER", "BUDGET", "SPENT", "HELD", "CAP", "SET BY"].map(String::from);
        let rows: Vec<_> = [heading].into_iter().chain(balances.iter().flat_map(rows)).collect();
        print_line(table::render("", &rows))?;
    }
    Ok(Outcome::Success)
}

fn rows(Balance { account, spent, held }: &Balance) -> impl Iterator<Item = [String; 6]> {
    let counted =
        |dimension: &Dimension| spent.get(*dimension) > 0 || account.least(*dimension).is_some();
    Dimension::ALL.into_iter().filter(counted).map(|dimension| {
        let show = |amount| dimension.in_units(amount).to_string();
        let [cap, rule] = account.least(dimension).map_or(["-", "-"].map(String::from), |cap| {
            [show(cap.limit), cap.rule.object.to_string()]
        });
        [
            account.owner.clone(),
            dimension.as_str().to_owned(),
            show(spent.get(dimension)),
            show(held.get(dimension)),
            cap,
            rule,
        ]
    })
}

pub(crate) fn to_json(Balance { account, spent, held }: &Balance) -> Value {
    let budget = |dimension: Dimension| {
        let ([spent, held], cap) = (
            [spent, held].map(|amounts| dimension.in_units(amounts.get(dimension))),
            account.least(dimension),
        );
        let (limit, rule) =
            cap.map(|cap| (dimension.in_units(cap.limit), cap.rule.to_string())).unzip();
        (dimension.as_str(), json!({"spent": spent, "held": held, "cap": limit, "rule": rule}))
    };
    [("owner", json!(account.owner))].into_iter().chain(Dimension::ALL.map(budget)).collect()
}
