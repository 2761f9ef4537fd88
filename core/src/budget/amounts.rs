use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

use crate::units::{Duration, Usd};

/// What a budget counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub enum Dimension {
    #[serde(rename = "tokens")]
    Tokens,
    /// In millionths of a dollar.
    #[serde(rename = "costUSD")]
    Cost,
    /// In seconds.
    #[serde(rename = "wallClock")]
    WallClock,
    #[serde(rename = "sessions")]
    Sessions,
}

impl Dimension {
    pub const ALL: [Self; 4] = [Self::Tokens, Self::Cost, Self::WallClock, Self::Sessions];

    /// Its field in a mandate's budget.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Tokens => "tokens",
            Self::Cost => "costUSD",
            Self::WallClock => "wallClock",
            Self::Sessions => "sessions",
        }
    }

    /// An amount in tokens, dollars, seconds or sessions.
    pub fn in_units(self, amount: u64) -> f64 {
        amount as f64 / if self == Self::Cost { 1e6 } else { 1.0 }
    }

    /// An amount as people read it.
    pub fn show(self, amount: u64) -> String {
        match self {
            Self::Cost => format!("${}", Usd::from_micros(amount)),
            Self::WallClock => {
                Duration::from_secs(u32::try_from(amount).unwrap_or(u32::MAX)).to_string()
            }
            Self::Tokens | Self::Sessions => format!("{amount} {}", self.as_str()),
        }
    }
}

/// Some of each [`Dimension`]. Sums and differences stop at the ends of the range.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(default, rename_all = "camelCase")]
pub struct Amounts {
    pub tokens: u64,
    pub micro_usd: u64,
    pub seconds: u64,
    pub sessions: u64,
}

impl Amounts {
    pub const NONE: Self = Self { tokens: 0, micro_usd: 0, seconds: 0, sessions: 0 };

    pub fn from_fn(amount: impl Fn(Dimension) -> u64) -> Self {
        let [tokens, micro_usd, seconds, sessions] = Dimension::ALL.map(amount);
        Self { tokens, micro_usd, seconds, sessions }
    }

    /// The least of each dimension. One that is not among them has no limit.
    pub fn least(limits: impl Iterator<Item = (Dimension, u64)> + Clone) -> Self {
        Self::from_fn(|wanted| {
            limits
                .clone()
                .filter(|(dimension, _)| *dimension == wanted)
                .map(|(_, limit)| limit)
                .fold(u64::MAX, u64::min)
        })
    }

    pub fn get(self, dimension: Dimension) -> u64 {
        match dimension {
            Dimension::Tokens => self.tokens,
            Dimension::Cost => self.micro_usd,
            Dimension::WallClock => self.seconds,
            Dimension::Sessions => self.sessions,
        }
    }

    pub fn zip(self, other: Self, join: impl Fn(u64, u64) -> u64) -> Self {
        Self::from_fn(|dimension| join(self.get(dimension), other.get(dimension)))
    }

    pub fn most(self, other: Self) -> Self {
        self.zip(other, u64::max)
    }

    pub fn within(self, limit: Self) -> bool {
        self - limit == Self::NONE
    }
}

impl Add for Amounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.zip(other, u64::saturating_add)
    }
}

impl Sub for Amounts {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.zip(other, u64::saturating_sub)
    }
}
