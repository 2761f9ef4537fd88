//! The plugin's side of the CNI protocol: a command in the environment, JSON in and JSON out.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Context;
use clap::Parser;
use remit_core::pod::CAPTURE_ANNOTATION;
use serde_json::{Value, json};

use super::chain::ANNOTATIONS;
use super::{PLUGIN, programs};
use crate::capture::{self, Rules};

/// A container runtime sets this when it runs a plugin.
pub const COMMAND_ENV: &str = "CNI_COMMAND";
const NETWORK_ENV: &str = "CNI_NETNS";
const VERSIONS: [&str; 5] = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"];
/// A pod's annotations may take 256 KiB, and six times that once escaped.
const MAX_INPUT: u64 = 4 << 20;
/// Lower codes are the specification's.
const ERROR_CODE: u32 = 100;

#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
struct Annotated {
    #[command(flatten)]
    rules: Rules,
}

/// What to print, if anything. After an error the runtime gives up on this pod's network, and later makes another.
pub fn answer(command: &str, input: impl Read) -> Result<Option<Value>, Value> {
    let config: anyhow::Result<Value> = serde_json::from_reader(input.take(MAX_INPUT))
        .context("the network configuration is not JSON of at most 4 MiB");
    let version = config.as_ref().ok().and_then(|config| config.get("cniVersion")).cloned();
    let version = version.unwrap_or_else(|| json!(VERSIONS.last()));
    let answer = match command {
        "VERSION" => Ok(Some(json!({"cniVersion": version, "supportedVersions": VERSIONS}))),
        "ADD" => config.and_then(|config| add(&config, confine)).map(Some),
        // The rules live and end with the pod's network.
        "DEL" | "CHECK" | "GC" | "STATUS" => Ok(None),
        _ => Err(anyhow::anyhow!("{COMMAND_ENV} is {command:?}, which is no CNI command")),
    };
    answer.map_err(|error| {
        json!({"cniVersion": version, "code": ERROR_CODE, "msg": format!("{PLUGIN}: {error:#}")})
    })
}

fn add(
    config: &Value,
    confine: impl FnOnce(&Rules) -> anyhow::Result<()>,
) -> anyhow::Result<Value> {
    let result = config.get("prevResult").context("it must follow another plugin in a chain")?;
    let annotation = ["runtimeConfig", ANNOTATIONS, CAPTURE_ANNOTATION]
        .into_iter()
        .try_fold(config, |holder, key| holder.get(key));
    if let Some(arguments) = annotation {
        let arguments = arguments.as_str().unwrap_or_default().split_whitespace();
        let Annotated { rules } = Annotated::try_parse_from(arguments).with_context(|| {
            format!("cannot read the pod's {CAPTURE_ANNOTATION}; is Remit being upgraded?")
        })?;
        match confine(&rules) {
            Err(error) if rules.monitor => eprintln!("{PLUGIN}: {error:#}"),
            confined => confined?,
        }
    }
    Ok(result.clone())
}

fn confine(rules: &Rules) -> anyhow::Result<()> {
    let network = std::env::var_os(NETWORK_ENV).context("the runtime named no network")?;
    let network = Path::new(&network);
    enter(&File::open(network).with_context(|| format!("cannot open {}", network.display()))?)?;
    capture::install(rules, programs::own_nft()?)
}

/// Moves this thread, and so the programs that it starts, into a pod's network.
#[cfg(target_os = "linux")]
fn enter(network: &File) -> anyhow::Result<()> {
    use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
    use std::os::{fd::AsFd, unix::fs::MetadataExt};

    let (pods, own) = (network.metadata()?, std::fs::metadata("/proc/self/ns/net")?);
    anyhow::ensure!(
        (pods.dev(), pods.ino()) != (own.dev(), own.ino()),
        "{NETWORK_ENV} is the node's own network, which the rules would cut off"
    );
    move_into_link_name_space(network.as_fd(), Some(LinkNameSpaceType::Network))
        .context("cannot enter the pod's network")
}

#[cfg(not(target_os = "linux"))]
fn enter(_: &File) -> anyhow::Result<()> {
    anyhow::bail!("capture needs Linux")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(annotations: Value) -> Value {
        json!({"cniVersion": "0.4.0", "prevResult": {"ips": [1]}, "runtimeConfig": {ANNOTATIONS: annotations}})
    }

    #[test]
    fn only_an_annotated_pod_gets_rules_and_only_monitor_mode_starts_without_them() {
        for (annotations, tried, starts) in [
            (json!(null), false, true),
            (json!({"other": "x"}), false, true),
            (json!({CAPTURE_ANNOTATION: ""}), true, false),
            (json!({CAPTURE_ANNOTATION: "--serve=80 --monitor"}), true, true),
            (json!({CAPTURE_ANNOTATION: "--from-a-later-version"}), false, false),
        ] {
            let mut asked = false;
            let result = add(&config(annotations.clone()), |_| {
                asked = true;
                anyhow::bail!("no nftables")
            });
            let expected = starts.then(|| json!({"ips": [1]}));
            assert_eq!((asked, result.ok()), (tried, expected), "{annotations}");
        }
    }

    #[test]
    fn every_command_is_answered_in_the_protocols_terms() {
        let ask = |command, input: &str| answer(command, input.as_bytes());
        let versions = ask("VERSION", r#"{"cniVersion": "1.0.0"}"#).unwrap().unwrap();
        assert_eq!(versions, json!({"cniVersion": "1.0.0", "supportedVersions": VERSIONS}));
        assert_eq!(ask("ADD", &config(json!({})).to_string()), Ok(Some(json!({"ips": [1]}))));
        assert_eq!(ask("DEL", "garbled"), Ok(None), "a pod can always be deleted");
        for (command, input, says) in [
            ("ADD", "garbled", "not JSON"),
            ("ADD", "{}", "chain"),
            ("add", "{}", "no CNI command"),
        ] {
            let error = ask(command, input).unwrap_err();
            assert!(error["msg"].as_str().unwrap().contains(says), "{error}");
            assert_eq!(error["code"], ERROR_CODE);
        }
    }
}
