//! Looking after a database: maintenance, statistics, backup, verification and salvage.

mod checkpoint;
mod estimate;
mod guess;
mod losses;
mod maintenance;
mod salvage;
mod stats;
mod target;
mod verify;

pub use estimate::Estimate;
pub use losses::{Loss, SalvageReport};
pub use stats::{KeyspaceStats, LevelStats, Space, Stats, WatermarkHolder};
pub use verify::VerifyReport;
