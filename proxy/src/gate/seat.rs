//! Whose request this is: its session, its persona, and the user that the agent says it acts for.

use std::sync::Arc;

use http::HeaderMap;
use remit_core::audit::sha256_hex;
use remit_core::conduct::Cause;
use remit_core::decision::{Refusal, Usage, Verdict};
use remit_core::reason::Reason;

use super::sessions::Open;
use super::{Refused, Subject, Terms, Visit};

const PERSONA_HEADER: &str = "remit-persona";
/// A longer value is known by its hash.
const MAX_NAME: usize = 128;

pub(super) struct Seat {
    pub(super) open: Arc<Open>,
    pub(super) usage: Usage,
    pub(super) user: Option<String>,
}

impl Seat {
    pub(super) fn new(terms: &Terms, headers: &mut HeaderMap) -> Arc<Self> {
        let name = |value: &http::HeaderValue| match value.to_str() {
            Ok(text) if text.len() <= MAX_NAME => text.to_owned(),
            _ => sha256_hex(value.as_bytes()),
        };
        let keys = terms.bundle().conduct.session.as_ref();
        let [key, user] = [
            keys.and_then(|keys| keys.header.as_ref()),
            keys.and_then(|keys| keys.user_header.as_ref()),
        ]
        .map(|header| headers.get(header?).map(name));
        let (open, persona) =
            (terms.gate.sessions.find(terms, key.as_deref()), headers.remove(PERSONA_HEADER));
        Arc::new(Self {
            usage: terms.gate.usage.join(open.counters.clone(), persona.as_ref().map(name)),
            open,
            user,
        })
    }
}

impl Visit {
    /// Applies the Agent's response to a tool that failed. An error replaces the tool's own answer.
    pub(crate) fn tool_failed(&self, subject: &Subject) -> Result<(), Refused> {
        let is_tool = subject.event.is_some() && !self.upstream().is_model_call(&subject.action);
        if !is_tool || self.terms.bundle().conduct.response(Cause::ToolError).is_none() {
            return Ok(());
        }
        let rule = self.terms.judge().own().at("spec.degradation.toolError");
        self.settle(
            subject,
            self.degraded(
                Cause::ToolError,
                Refusal::new(Reason::ToolFailed, "the tool failed").by(rule),
            ),
        )
    }

    /// The verdict of the Agent's response to a cause that arises outside the decision.
    pub(super) fn degraded(&self, cause: Cause, refusal: Refusal) -> Verdict {
        let mut verdict = Verdict::default();
        let degraded = self.terms.judge().degrade(
            cause,
            refusal,
            &mut self.seat.usage.session(),
            &mut verdict,
        );
        if let Err(refusal) = degraded {
            verdict.refuse(refusal);
        }
        self.terms.gate.sessions.save(&self.terms, &self.seat.open);
        verdict
    }
}
