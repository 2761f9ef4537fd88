//! The dimensions of a mandate that are a single upper bound.

use super::Mandate;
use crate::{
    catalogue::{DataClass, Effects},
    units::{Duration, Size, Usd},
};
use jiff::Timestamp;
use std::fmt;

/// A field of a mandate in which less is stricter.
pub struct Ceiling<T> {
    pub field: &'static str,
    pub read: fn(&Mandate) -> Option<T>,
}

/// The value of any [`Ceiling`]. Only values of one ceiling are ever compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Bound {
    Effects(Effects),
    Data(DataClass),
    Time(Timestamp),
    Count(u64),
    Size(Size),
    Money(Usd),
    Duration(Duration),
}

macro_rules! ceilings {
    ($($name:ident: $variant:ident($type:ty) = $field:literal, $read:expr;)*) => {
        $(pub const $name: Ceiling<$type> = Ceiling { field: $field, read: $read };)*

        pub const ALL: &[Ceiling<Bound>] =
            &[$(Ceiling { field: $field, read: |mandate| ($name.read)(mandate).map(Bound::$variant) }),*];
    };
}

ceilings! {
    EFFECTS: Effects(Effects) = "effects", |m| m.effects;
    DATA: Data(DataClass) = "data", |m| m.data;
    EXPIRES: Time(Timestamp) = "expires", |m| m.expires;
    CALLS_PER_MINUTE: Count(u64) = "callsPerMinute", |m| m.calls_per_minute;
    MAX_RESPONSE_SIZE: Size(Size) = "maxResponseSize", |m| m.max_response_size;
    TOKENS_PER_SESSION: Count(u64) = "budget.tokens.perSession", |m| m.budget?.tokens?.per_session;
    TOKENS_PER_DAY: Count(u64) = "budget.tokens.perDay", |m| m.budget?.tokens?.per_day;
    COST_PER_SESSION: Money(Usd) = "budget.costUSD.perSession", |m| m.budget?.cost?.per_session;
    COST_PER_DAY: Money(Usd) = "budget.costUSD.perDay", |m| m.budget?.cost?.per_day;
    PAYMENT_PER_ACTION: Money(Usd) = "budget.paymentsUSD.perAction", |m| m.budget?.payments?.per_action;
    PAYMENTS_PER_DAY: Money(Usd) = "budget.paymentsUSD.perDay", |m| m.budget?.payments?.per_day;
    WALL_CLOCK_PER_SESSION: Duration(Duration) = "budget.wallClock.perSession", |m| m.budget?.wall_clock?.per_session;
    WALL_CLOCK_PER_DAY: Duration(Duration) = "budget.wallClock.perDay", |m| m.budget?.wall_clock?.per_day;
    SESSIONS_PER_DAY: Count(u64) = "budget.sessions.perDay", |m| m.budget?.sessions?.per_day;
    ITERATIONS_PER_SESSION: Count(u64) = "budget.iterations.perSession", |m| m.budget?.iterations?.per_session;
    TOOL_CALLS_PER_SESSION: Count(u64) = "budget.toolCalls.perSession", |m| m.budget?.tool_calls?.per_session;
    DELEGATION_DEPTH: Count(u64) = "delegation.maxDepth", |m| m.delegation.as_ref()?.max_depth;
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Effects(effects) => write!(f, "{effects:?}"),
            Self::Data(class) => write!(f, "{class:?}"),
            Self::Time(time) => time.fmt(f),
            Self::Count(count) => count.fmt(f),
            Self::Size(size) => size.fmt(f),
            Self::Money(amount) => amount.fmt(f),
            Self::Duration(duration) => duration.fmt(f),
        }
    }
}
