//! MCP, in every revision and over every transport.
//!
//! `outbound` judges what the client sends and `inbound` screens what the server sends. `streamable`, the older
//! `endpoint` transport and [`stdio`] only carry messages to and from those two.

mod conversation;
mod endpoint;
mod inbound;
mod keep_alive;
mod message;
mod mirror;
mod outbound;
mod replies;
mod served;
pub mod stdio;
mod streamable;

pub(crate) use self::conversation::Conversations;
pub use self::message::is_housekeeping;
pub(crate) use self::served::asked;
pub(crate) use self::streamable::call;
