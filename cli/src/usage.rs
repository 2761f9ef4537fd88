//! `remit usage`: what each Agent and AgentNamespace has spent and paid in the last 24 hours, against its caps.

use std::collections::BTreeMap;
use std::path::PathBuf;

use remit_authority::Local;
use remit_core::budget::{Account, Amounts, Balance, Dimension};
use remit_core::payment::Purse;
use serde_json::{Value, json};

use crate::authority::{Authority, AuthorityArgs, Scope};
use crate::outcome::{Outcome, Output, print_json, print_line};
use crate::table;

const PAYMENTS: &str = "paymentsUSD";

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
    let (balances, purses) = match state {
        Some(dir) => (Local::balances(&dir)?, Local::purses(&dir)?),
        None => read(&authority.as_auditor(&scope).await?).await?,
    };
    if output.is_json() {
        print_json(&all_to_json(&balances, &purses))?;
    } else if balances.is_empty() && purses.is_empty() {
        print_line("Nothing was spent in the last 24 hours.")?;
    } else {
        let mut rows: Vec<_> =
            balances.iter().flat_map(rows).chain(purses.iter().map(payments_row)).collect();
        rows.sort_by(|[a, ..], [b, ..]| a.cmp(b));
        rows.insert(0, ["OWNER", "BUDGET", "SPENT", "HELD", "CAP", "SET BY"].map(String::from));
        print_line(table::render("", &rows))?;
    }
    Ok(Outcome::Success)
}

/// The accounts of the auditor's namespace, or of all.
pub(crate) async fn read(authority: &Authority) -> anyhow::Result<(Vec<Balance>, Vec<Purse>)> {
    let wanted = |namespace: Option<&str>| {
        authority.namespace.as_deref().is_none_or(|only| namespace == Some(only))
    };
    let mut balances: Vec<Balance> = authority.json("usage", ()).await?;
    let mut purses: Vec<Purse> = authority.json("usage/payments", ()).await?;
    balances.retain(|balance| wanted(Some(balance.account.namespace())));
    purses.retain(|purse| wanted(purse.namespace()));
    Ok((balances, purses))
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

fn payments_row(Purse { owner, paid, cap }: &Purse) -> [String; 6] {
    let [cap, rule] = cap.as_ref().map_or(["-", "-"].map(String::from), |cap| {
        [cap.value.to_string(), cap.rule.object.to_string()]
    });
    [owner.clone(), PAYMENTS.into(), paid.to_string(), "0".into(), cap, rule]
}

/// An object for each owner. One that has paid in the last day also has its payments.
pub(crate) fn all_to_json(balances: &[Balance], purses: &[Purse]) -> Vec<Value> {
    let mut owners: BTreeMap<_, _> =
        balances.iter().map(|it| (&it.account.owner, to_json(it))).collect();
    for Purse { owner, paid, cap } in purses {
        let account = Account { owner: owner.clone(), caps: Vec::new() };
        let unspent = || to_json(&Balance { account, spent: Amounts::NONE, held: Amounts::NONE });
        let (limit, rule) = cap.as_ref().map(|cap| (cap.value, cap.rule.to_string())).unzip();
        if let Some(budgets) = owners.entry(owner).or_insert_with(unspent).as_object_mut() {
            budgets.insert(
                PAYMENTS.into(),
                json!({"spent": paid, "held": 0, "cap": limit, "rule": rule}),
            );
        }
    }
    owners.into_values().collect()
}

fn to_json(Balance { account, spent, held }: &Balance) -> Value {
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
