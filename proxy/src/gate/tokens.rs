//! Verifies the AIP token of an agent that signs its own. A failure holds in Monitor mode too.

use jiff::Timestamp;
use parking_lot::Mutex;
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use remit_core::registry::{Signer, TokenSigner};
use remit_protocols::aip::{MAX_LEAD, Nonce, Nonces, Presented};

use super::{Refused, Subject, Visit};

/// About 13 MiB, and enough for 380 calls a second.
const MAX_NONCES: usize = 229_376;

pub(super) struct Replays {
    nonces: Mutex<Nonces>,
    /// After a restart: the latest time that a token may bear whose nonce only the earlier process knew.
    doubtful_until: Option<Timestamp>,
}

impl Replays {
    pub(super) fn new(restarted: bool) -> Self {
        let doubtful_until = Timestamp::now().checked_add(MAX_LEAD).ok().filter(|_| restarted);
        Self { nonces: Mutex::new(Nonces::new(MAX_NONCES)), doubtful_until }
    }
}

impl Visit {
    /// Under a kill or without a lease, that is the refusal, and no token is looked at.
    pub(crate) fn wants_agents_token(&self) -> bool {
        self.terms.bundle().token_signer == Some(TokenSigner::Agent) && self.terms.lapse.is_none()
    }

    /// AIP's five steps. Of several tokens, as come with a batch, it takes the first that is for this call.
    pub(crate) async fn verify_token(
        &self,
        offered: &mut Vec<Result<Presented, String>>,
        tool: &str,
        arguments_hash: String,
    ) -> Result<Presented, Refused> {
        let is_for_call =
            |token: &Presented| token.tool == tool && token.arguments_hash == arguments_hash;
        let token = match offered.iter().position(|token| token.as_ref().is_ok_and(is_for_call)) {
            Some(index) => offered.remove(index),
            None => offered.first().cloned().unwrap_or_else(|| Err("there is none".into())),
        };
        let is_for_call = token.as_ref().is_ok_and(is_for_call);
        self.steps(token, is_for_call).await.map_err(|(step, reason, message)| {
            let subject = Subject { arguments_hash, failed_step: Some(step), ..self.subject(tool) };
            self.terms.refuse(&subject, Refusal::new(reason, message))
        })
    }

    async fn steps(
        &self,
        token: Result<Presented, String>,
        is_for_call: bool,
    ) -> Result<Presented, (u8, Reason, String)> {
        let gate = &self.terms.gate;
        let token = token.map_err(|why| {
            (1, Reason::TokenMissing, format!("the call needs an AIP token, and {why}"))
        })?;

        let signer = match &gate.setup.registry {
            Some(registry) => registry
                .signer(&token.agent_id)
                .await
                .unwrap_or_else(|error| Signer::Unknown(format!("{error:#}"))),
            None => Signer::Unknown("a local proxy has no registry".into()),
        };
        let key = match signer {
            Signer::Active(key) => key,
            Signer::Revoked => {
                return Err((2, Reason::SignerRevoked, "the token's agent is revoked".into()));
            }
            Signer::Unknown(why) => {
                return Err((
                    2,
                    Reason::SignerUnknown,
                    format!("the token's Agent ID does not resolve: {why}"),
                ));
            }
        };

        if !token.is_signed_by(&key) {
            return Err((
                3,
                Reason::TokenInvalid,
                "the token is not signed by its agent's current key".into(),
            ));
        }
        if !is_for_call {
            return Err((
                3,
                Reason::TokenInvalid,
                "the token is for another tool or other arguments".into(),
            ));
        }

        match gate.replays.nonces.lock().spend(token.nonce, gate.started.elapsed().as_secs()) {
            Nonce::New => {}
            Nonce::Replayed => {
                return Err((4, Reason::TokenReplayed, "the token's nonce was used before".into()));
            }
            Nonce::NoRoom => {
                return Err((
                    4,
                    Reason::Overloaded,
                    "the sidecar has no room for another nonce".into(),
                ));
            }
        }

        if !token.is_fresh(Timestamp::now()) {
            return Err((
                5,
                Reason::TokenStale,
                "the token is over 300 s old, or over 30 s ahead".into(),
            ));
        }
        match gate.replays.doubtful_until.filter(|until| token.timestamp <= *until) {
            Some(until) => Err((
                5,
                Reason::TokenStale,
                format!("the sidecar restarted, and takes only tokens made after {until:.0}"),
            )),
            None => Ok(token),
        }
    }
}
