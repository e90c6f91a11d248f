//! The combinations of strategy, load and history that are measured.

use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Strategy {
    Leveled,
    Tiered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Load {
    /// Overwrites in key order, round and round
    Sequential,
    /// Overwrites of random keys
    Uniform,
    /// Overwrites of hot keys, which are scattered over the key range
    Zipfian,
    /// Puts and deletes of random keys, half each
    DeleteHeavy,
    /// Overwrites of random keys, a hundredth as many with values of 16 KiB
    LargeValues,
    /// Puts after the last key, and deletes of the first
    Queue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum History {
    /// Only the latest state
    None,
    /// The timestamps of as many writes as there are keys
    Window,
    /// One pin on the state before the load
    Pin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Case {
    pub load: Load,
    pub history: History,
    pub strategy: Strategy,
}

impl Strategy {
    pub fn title(self) -> &'static str {
        match self {
            Self::Leveled => "leveled",
            Self::Tiered => "tiered",
        }
    }
}

impl Load {
    pub fn title(self) -> &'static str {
        match self {
            Self::Sequential => "sequential",
            Self::Uniform => "uniform",
            Self::Zipfian => "Zipfian",
            Self::DeleteHeavy => "delete-heavy",
            Self::LargeValues => "large values",
            Self::Queue => "queue",
        }
    }
}

impl History {
    pub fn title(self) -> &'static str {
        match self {
            Self::None => "no history",
            Self::Window => "retention window",
            Self::Pin => "old pin",
        }
    }
}

/// The `chosen` values in their declared order, or all of them if none was chosen.
pub fn or_all<T: ValueEnum + PartialEq + Copy>(chosen: &[T]) -> Vec<T> {
    let all = T::value_variants().iter().copied();
    all.filter(|value| chosen.is_empty() || chosen.contains(value)).collect()
}
