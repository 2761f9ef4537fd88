//! A call on its way out, under the ATN sessions that bind it.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use jiff::Timestamp;
use remit_core::decision::{Call, Refusal, Verdict};
use remit_core::reason::Reason;
use remit_protocols::atn::handshake::SESSION_HEADER;

use super::{Agreement, Visit};

impl Visit {
    /// The same visit with a session, if its upstream needs one. A peer that no call could reach is sent no hello.
    pub(crate) async fn negotiated(mut self) -> Self {
        let (terms, upstream) = (&self.terms, self.upstream());
        let Some(negotiate) = upstream.negotiate.clone() else { return self };
        let reached = terms.lapse.clone().map_or_else(|| terms.judge().reaches(upstream), Err);
        self.agreement = Some(match reached {
            Err(refusal) if terms.enforces() => Err(refusal),
            _ => {
                let opened = terms
                    .gate
                    .agreements
                    .open(&upstream.name, (terms.bundle().revision, negotiate));
                Box::pin(opened).await
            }
        });
        self
    }

    pub(super) fn agreement(&self) -> Option<&Arc<Agreement>> {
        self.agreement.as_ref()?.as_ref().ok()
    }

    /// Adds to a verdict what the sessions say. A call that would be held is judged, but not yet counted.
    pub(super) fn hold_to_agreements(&self, call: &Call<'_>, verdict: &mut Verdict) {
        let passes = verdict.refusal.is_none();
        if !passes && verdict.asks.is_empty() {
            return;
        }
        let confined = self.terms.gate.agreements.confine(call);
        match confined.and_then(|()| self.within_scope(call, passes)) {
            Ok(()) => {}
            Err(refusal) if self.terms.enforces() => {
                if passes && !call.housekeeping {
                    self.uncount();
                }
                verdict.refuse(refusal);
            }
            Err(refusal) => _ = verdict.observed.get_or_insert(refusal),
        }
    }

    fn within_scope(&self, call: &Call<'_>, counts: bool) -> Result<(), Refusal> {
        let Some(negotiate) = &call.upstream.negotiate else { return Ok(()) };
        let agreement = self.agreement.clone().unwrap_or_else(|| {
            let message = format!("no session with {} was agreed for this call", negotiate.agent);
            Err(Refusal::new(Reason::AtnSessionEnded, message))
        })?;
        agreement.holds()?;
        for capability in agreement.agreed.capabilities.iter().filter(|_| !call.housekeeping) {
            let permits = |action| capability.permits_at(call.upstream, action, Timestamp::now());
            call.actions.iter().try_for_each(permits)?;
            agreement.count(capability, if counts { call.actions.len() as u64 } else { 0 })?;
        }
        Ok(())
    }

    /// Whether a model call would count against a session's `max_cost_usd`.
    pub(crate) fn has_agreed_cost(&self) -> bool {
        self.terms.gate.agreements.bound_cost()
    }

    pub(crate) fn show_session(&self, headers: &mut HeaderMap) {
        if self.upstream().negotiate.is_some() {
            headers.remove(SESSION_HEADER);
            let secret = self.agreement().and_then(|agreement| agreement.secret.clone());
            secret.into_iter().for_each(|secret| drop(headers.insert(SESSION_HEADER, secret)));
        }
    }

    /// A peer that has ended the session answers 401.
    pub(crate) fn heed(&self, status: StatusCode) {
        if let Some(agreement) = self.agreement().filter(|_| status == StatusCode::UNAUTHORIZED) {
            self.terms.gate.agreements.retire(&self.upstream().name, agreement);
        }
    }

    /// The verdict on a response of this size, by the agreed scope alone.
    pub(super) fn weigh_agreed_size(&self, size: u64) -> Verdict {
        let most = self.agreement().and_then(|agreement| agreement.max_response());
        most.filter(|most| size > *most).map_or_else(Verdict::default, |most| {
            Verdict::of(too_large(most), self.terms.enforces())
        })
    }
}

pub(crate) fn too_large(most: u64) -> Refusal {
    let message = format!("the response is larger than the {most} bytes that were agreed");
    Refusal::new(Reason::ResponseTooLarge, message)
}
