//! Puts calls before the sidecar's own decision function, and sends nothing.

use jiff::Timestamp;
use remit_core::{
    bundle::Bundle,
    catalogue::Protocol,
    decision::{Action, Arguments, Call, Judge, Refusal, Usage, Verdict},
    pattern::fold,
    reason::Reason,
};
use remit_protocols::json::Json;
use std::time::Duration;

/// A new session in which no time passes.
pub(crate) struct Rehearsal<'a> {
    judge: Judge<'a>,
    usage: Usage,
}

impl<'a> Rehearsal<'a> {
    pub(crate) fn new(bundle: &'a Bundle, now: Timestamp) -> Self {
        Self { judge: Judge { bundle, now, elapsed: Duration::ZERO }, usage: Usage::default() }
    }

    pub(crate) fn call(&self, upstream: &str, action: &str, arguments: Json<'_>) -> Verdict {
        let Self { judge, usage } = self;
        let Some(upstream) = judge.bundle.catalogue.get(upstream) else {
            let why = judge.bundle.unresolved.as_ref().map(|broken| format!(": {}", broken.value));
            let message = format!("no upstream is named {upstream:?}{}", why.unwrap_or_default());
            return Verdict::of(Refusal::new(Reason::UnknownUpstream, message), judge.enforces());
        };
        let is_plain = !action.contains('?')
            && !fold(action).split('/').any(|segment| matches!(segment, "." | ".."));
        if upstream.protocol == Protocol::Http && !is_plain {
            return Verdict::of(
                Refusal::malformed(
                    "its path has a dot segment, or a query, which belongs among the arguments",
                ),
                judge.enforces(),
            );
        }
        let actions = &[Action::new(action, Arguments(std::slice::from_ref(&arguments)))];
        let housekeeping = upstream.protocol == Protocol::Mcp
            && action.strip_prefix("method:").is_some_and(remit_proxy::is_housekeeping);
        let call = Call { upstream, actions, housekeeping };
        judge.decide(&call, usage, |scan| drop(scan.json(arguments)))
    }
}
