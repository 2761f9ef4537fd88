//! `remit diff`.

use crate::{
    manifests::{self, DefaultNamespace},
    outcome::{Outcome, Output, print_json, print_line},
    table,
};
use anyhow::ensure;
use jiff::Timestamp;
use remit_crds::{Kind, Snapshot};
use serde::Serialize;
use std::{collections::BTreeSet, path::PathBuf};

mod callers;
mod gains;
mod implies;
mod namespaces;
#[cfg(test)]
mod tests;

use gains::{Change, gains};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The manifests before the change: a file, a folder or -
    old: PathBuf,
    /// The manifests after it
    new: PathBuf,
    #[command(flatten)]
    default: DefaultNamespace,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Whose {
    Agent(String),
    Namespace(String),
}

#[derive(Serialize)]
struct Difference {
    #[serde(flatten)]
    whose: Whose,
    gains: Vec<Change>,
    loses: Vec<Change>,
    /// Why only part of its chain could be compared.
    #[serde(skip_serializing_if = "Option::is_none")]
    partial: Option<String>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<Outcome> {
    ensure!(
        args.old.as_os_str() != "-" || args.new.as_os_str() != "-",
        "only one of OLD and NEW can be -"
    );
    let (old, new) = (manifests::read(&[args.old])?, manifests::read(&[args.new])?);
    // A renderer that failed leaves nothing, which would pass as every agent losing everything.
    ensure!(!new.is_empty(), "NEW holds no manifests");
    let resolve = |documents| manifests::snapshot(documents, &args.default.namespace);
    let (old, new) = (resolve(&old)?, resolve(&new)?);
    let namespaces = compare_namespaces(&old, &new);
    ensure!(
        !namespaces.is_empty() || old.all(Kind::Agent).chain(new.all(Kind::Agent)).next().is_some(),
        "neither OLD nor NEW holds an Agent, so there is nobody to compare; include the teams' manifests"
    );
    let agents = compare(&old, &new, Timestamp::now());
    let differences: Vec<_> = namespaces.iter().chain(&agents).collect();
    if args.output.is_json() {
        print_json(&serde_json::json!({"namespaces": namespaces, "agents": agents}))?;
    } else if differences.is_empty() {
        print_line("No agent gains or loses anything.")?;
    } else {
        print_line(
            differences
                .iter()
                .map(|difference| difference.render())
                .collect::<Vec<_>>()
                .join("\n\n"),
        )?;
    }
    let any_gains = differences.iter().any(|difference| !difference.gains.is_empty());
    Ok(if any_gains { Outcome::Finding } else { Outcome::Success })
}

fn compare(old: &Snapshot, new: &Snapshot, now: Timestamp) -> Vec<Difference> {
    let keys: BTreeSet<_> =
        old.all(Kind::Agent).chain(new.all(Kind::Agent)).map(|agent| &agent.key).collect();
    let differences = keys.into_iter().map(|key| {
        let [old, new] = [old, new].map(|snapshot| snapshot.agent(&key.namespace, &key.name, now));
        // Beneath a broken chain an Agent holds nothing. But if the chain is whole on neither
        // side, the rest of it is probably kept elsewhere, and what is here must still be compared.
        let is_whole = [&old, &new].into_iter().flatten().any(|agent| agent.broken.is_none());
        let [old, new] =
            [old, new].map(|agent| agent.filter(|agent| agent.broken.is_none() || !is_whole));
        Difference {
            whose: Whose::Agent(format!("{}/{}", key.namespace, key.name)),
            gains: gains(old.as_ref(), new.as_ref(), now),
            loses: gains(new.as_ref(), old.as_ref(), now)
                .into_iter()
                .map(Change::reversed)
                .collect(),
            partial: new.or(old).and_then(|agent| Some(agent.broken?.message)),
        }
    });
    differences
        .filter(|difference| !(difference.gains.is_empty() && difference.loses.is_empty()))
        .collect()
}

fn compare_namespaces(old: &Snapshot, new: &Snapshot) -> Vec<Difference> {
    let names: BTreeSet<_> = old
        .all(Kind::AgentNamespace)
        .chain(new.all(Kind::AgentNamespace))
        .map(|object| &object.key.name)
        .collect();
    let differences = names.into_iter().map(|name| {
        let [old, new] = [old, new]
            .map(|snapshot| snapshot.namespace(name).filter(|namespace| namespace.governs));
        let loses = namespaces::gains(new.as_ref(), old.as_ref())
            .into_iter()
            .map(Change::reversed)
            .collect();
        Difference {
            whose: Whose::Namespace(name.clone()),
            gains: namespaces::gains(old.as_ref(), new.as_ref()),
            loses,
            partial: None,
        }
    });
    differences
        .filter(|difference| !(difference.gains.is_empty() && difference.loses.is_empty()))
        .collect()
}

impl Difference {
    fn render(&self) -> String {
        let sides = [("gains", &self.gains), ("loses", &self.loses)];
        let rows = sides.into_iter().flat_map(|(side, changes)| {
            changes.iter().map(move |change| [side.into(), change.field.into(), change.to_string()])
        });
        let partial = self.partial.as_ref().map(|why| format!(" (compared in part: {why})"));
        let name = match &self.whose {
            Whose::Agent(name) => name.clone(),
            Whose::Namespace(name) => format!("namespace {name}"),
        };
        let heading = table::printable(&format!("{name}{}", partial.unwrap_or_default()));
        format!("{heading}\n{}", table::render("  ", &rows.collect::<Vec<_>>()))
    }
}
