//! Tells the evidence log of each stored change, and of each bundle that comes of it.

use jiff::Timestamp;
use remit_core::{
    bundle::Bundle,
    evidence::{Event, Settings, Submission, deletion_of, passport, uid_of},
};
use remit_crds::{Change, Key, Kind, Object, ResolvedAgent, Snapshot};
use remit_protocols::adl::did;

use crate::context::Context;

/// Says everything again, for an authority that may have missed it. The log drops what it already has.
pub(crate) fn restate(context: &Context) {
    let snapshot = context.cache.read().clone();
    Kind::ALL
        .into_iter()
        .flat_map(|kind| snapshot.all(kind))
        .for_each(|object| stored(context, "restated", object));
    for object in snapshot.all(Kind::Agent) {
        if let Ok(Some((agent, signed))) = context.bundles.refresh(context, &object.key) {
            revised(context, &snapshot, &agent, &signed.bundle);
        }
    }
}

pub(crate) fn changed(context: &Context, Change { before, after }: &Change) {
    let uid = |object: &Object| object.metadata.uid.clone();
    if let Some(gone) =
        before.as_deref().filter(|before| after.as_deref().map(uid) != Some(uid(before)))
    {
        let version = deletion_of(&gone.version());
        let key = format!("change/{version}");
        context.journal.write(&gone.submission(
            key,
            Event::Change { object: gone.key.to_string(), version, manifest: None },
        ));
        switched(context, gone, true);
    }
    if let Some(object) = after {
        stored(context, "change", object);
        switched(context, object, false);
    }
}

/// A KillSwitch is filed under its target alone, so each Agent that it stops gets an entry of its own.
fn switched(context: &Context, switch: &Object, lifted: bool) {
    if switch.key.kind == Kind::KillSwitch {
        let snapshot = context.cache.read();
        let kills =
            snapshot.all(Kind::Agent).filter_map(|agent| kill(&snapshot, switch, agent, lifted));
        kills.for_each(|kill| context.journal.write(&kill));
    }
}

fn kill(snapshot: &Snapshot, switch: &Object, agent: &Object, lifted: bool) -> Option<Submission> {
    let spec = switch.kill_switch().filter(|_| snapshot.stops(switch, &agent.key))?;
    let event = Event::Kill {
        object: switch.key.to_string(),
        lifted,
        reason: spec.reason.clone(),
        requested_by: spec.requested_by.clone(),
        confirmed_by: spec.confirmed_by.clone(),
    };
    let Key { namespace, name, .. } = &agent.key;
    Some(agent.submission(
        format!("kill/{}/{namespace}/{name}/{lifted}", uid_of(&switch.version())),
        event,
    ))
}

fn stored(context: &Context, occasion: &str, object: &Object) {
    let version = object.version();
    if let Some(governor) = object.governor() {
        let (audit, compliance) = governor.retention();
        let settings = Settings {
            origin: governor.origin(&context.config.namespace),
            audit_retention_seconds: audit.to_std().as_secs(),
            compliance_retention_seconds: compliance.to_std().as_secs(),
        };
        context
            .journal
            .write(&object.submission(format!("settings/{version}"), Event::Settings(settings)));
    }
    // A version recurs when a label changes back. The authority drops a change that repeats the last.
    let write = object.metadata.resource_version.as_deref().unwrap_or_default();
    let key = format!("{occasion}/{version}/{write}");
    let event = Event::Change {
        object: object.key.to_string(),
        version,
        manifest: Some(object.manifest()),
    };
    context.journal.write(&object.submission(key, event));
}

pub(crate) fn revised(
    context: &Context,
    snapshot: &Snapshot,
    agent: &ResolvedAgent,
    bundle: &Bundle,
) {
    let kills = snapshot
        .all(Kind::KillSwitch)
        .filter_map(|switch| kill(snapshot, switch, &agent.object, false));
    kills.for_each(|kill| context.journal.write(&kill));
    let key = &agent.object.key;
    let rules = agent
        .policies
        .iter()
        .map(|policy| &policy.rule)
        .chain(agent.waivers.iter().map(|(_, end)| &end.rule))
        .chain(agent.killed.iter().map(|killed| &killed.rule));
    let named: Vec<_> = rules.map(|rule| &rule.object).collect();
    let chosen = snapshot
        .within(Kind::AgentPolicy, &key.namespace)
        .chain(snapshot.all(Kind::Exemption))
        .chain(snapshot.all(Kind::KillSwitch));
    let governor = Key::governor();
    let line = [&governor].into_iter().chain(&agent.namespace.lineage).chain(&agent.lineage);
    let sources = line
        .filter_map(|key| snapshot.get(key))
        .chain(chosen.filter(|object| named.contains(&&object.key.source())));
    let governor = did::of_origin(&snapshot.governor().origin(&context.config.namespace));
    let description = agent.object.agent().and_then(|spec| spec.description.as_deref());
    let event = Event::Revision {
        revision: bundle.revision,
        sources: sources.map(|object| (object.key.to_string(), object.version())).collect(),
        passport: passport::of(bundle, &governor, description, Timestamp::now()),
    };
    let key = format!("revision/{}/{}", bundle.uid, bundle.revision);
    context.journal.write(&agent.object.submission(key, event));
}
