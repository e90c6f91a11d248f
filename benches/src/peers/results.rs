//! What a comparison measured, in the form that is saved and merged.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mvcc_lsm_benches::{Dataset, KeyShape};
use serde::{Deserialize, Serialize};

use crate::timing::parse_seconds;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[value(rename_all = "lower")]
pub enum EngineName {
    Ours,
    RocksDb,
    Fjall,
    SurrealKv,
}

impl EngineName {
    pub const ALL: [Self; 4] = [Self::Ours, Self::RocksDb, Self::Fjall, Self::SurrealKv];

    pub fn title(self) -> &'static str {
        match self {
            Self::Ours => "mini-mvcc-lsm",
            Self::RocksDb => "RocksDB",
            Self::Fjall => "fjall",
            Self::SurrealKv => "SurrealKV",
        }
    }

    pub fn is_built(self) -> bool {
        match self {
            Self::Ours => true,
            Self::RocksDb => cfg!(feature = "rocksdb"),
            Self::Fjall => cfg!(feature = "fjall"),
            Self::SurrealKv => cfg!(feature = "surrealkv"),
        }
    }
}

/// What has to be equal for figures to be compared.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::Args)]
pub struct Settings {
    /// Rows in the database
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(1000..1 << 32))]
    pub rows: u64,
    /// What keys look like
    #[arg(long, value_enum, default_value_t = KeyShape::Decimal)]
    pub keys: KeyShape,
    /// How long each workload without a fixed count runs; sustained load runs 4 times as long
    #[arg(long, default_value_t = 1.5, value_parser = parse_seconds)]
    pub seconds: f64,
    /// When a put workload stops although rows are left; such a figure is marked
    #[arg(long, default_value_t = 15.0, value_parser = parse_seconds)]
    pub put_seconds: f64,
}

impl Settings {
    pub fn data(&self) -> Dataset {
        Dataset::new(self.rows, self.keys)
    }

    pub fn time_box(&self) -> Duration {
        Duration::from_secs_f64(self.seconds)
    }

    pub fn sustained_time(&self) -> Duration {
        4 * self.time_box()
    }
}

/// One figure of one round.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub engine: EngineName,
    pub workload: String,
    pub value: f64,
    /// Whether the time ran out before the workload's rows did.
    pub cut_short: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Results {
    pub settings: Settings,
    pub hardware: String,
    pub samples: Vec<Sample>,
}

impl Results {
    pub fn load(path: &Path) -> Result<Self> {
        let load = || anyhow::Ok(serde_json::from_slice(&std::fs::read(path)?)?);
        load().with_context(|| format!("reading results from {}", path.display()))
    }

    /// Adds the samples of `other` as further rounds.
    pub fn merge(&mut self, other: Self) -> Result<()> {
        let (mine, theirs) = ((self.settings, &self.hardware), (other.settings, &other.hardware));
        ensure!(mine == theirs, "results cannot be merged: {mine:?} differs from {theirs:?}");
        self.samples.extend(other.samples);
        Ok(())
    }
}
