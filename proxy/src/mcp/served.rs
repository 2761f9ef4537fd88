//! The messages of a request to an MCP server in this pod.

use remit_core::decision::Refusal;

use super::message::TOOL_CALL;
use super::streamable::read;
use crate::inbound::Asked;
use crate::web::Head;

/// Read as the caller's sidecar read them, so that each has the name and arguments that its token is for.
pub(crate) fn asked<'a>(head: &Head, body: &'a [u8]) -> Result<Vec<Asked<'a>>, Refusal> {
    let messages = read(head, body)?.messages.into_iter();
    Ok(Vec::from_iter(messages.map(|(message, (name, arguments, housekeeping))| Asked {
        arguments: Some(arguments),
        housekeeping,
        needs_token: message.method.as_deref() == Some(TOOL_CALL),
        is_detached: message.param("task").is_some(),
        ..Asked::new(name.into_owned())
    })))
}
