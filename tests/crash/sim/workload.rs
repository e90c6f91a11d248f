//! What a run does, drawn from a seed.

use std::iter;

use fastrand::Rng;
use mini_mvcc_lsm::{Durability, Options, Retention, Strategy};

use crate::disk::{Disk, Fault};
use crate::harness::stepped_on;

const KEYS: usize = 20;

pub fn keys() -> impl Iterator<Item = String> {
    (0..KEYS).map(key)
}

fn key(index: usize) -> String {
    format!("k{index:02}")
}

#[derive(Clone, Debug)]
pub enum Write {
    Put(String, String),
    Delete(String),
    DeleteRange(String, String),
}

#[derive(Clone, Debug)]
pub enum Step {
    Commit(Vec<Write>, Durability),
    Ingest(Vec<(String, Option<String>)>),
    Sync,
    Flush,
    /// One piece of background work.
    Work,
    Compact,
    Reclaim,
    /// Collects all but this many timestamps.
    Collect(u64),
    /// Pins this many timestamps back, or unpins if the name is taken.
    TogglePin(String, u64),
    Retain(Retention),
    Read,
    Checkpoint,
    Salvage,
    Reopen(Strategy),
    /// Goes back to some moment of the step before, kills the process there, and reopens.
    Kill,
    /// The same with a power cut.
    PowerCut,
    /// Makes a call fail after this many changes to the disk.
    Break(Fault, usize),
}

#[derive(Clone, Debug)]
pub struct Workload {
    pub seed: u64,
    pub retention: Retention,
    pub strategy: Strategy,
    pub memtable_bytes: usize,
    pub max_open_files: usize,
    pub steps: Vec<Step>,
}

impl Workload {
    /// Any six seeds in a row cover both strategies with each size of memtable.
    pub fn new(seed: u64, steps: usize) -> Self {
        let rng = &mut Rng::with_seed(seed);
        Self {
            seed,
            retention: if rng.bool() { Retention::Forever } else { retention(rng) },
            strategy: [Strategy::Leveled, Strategy::Tiered][seed as usize % 2],
            memtable_bytes: [500, 2000, 16 << 10][seed as usize % 3],
            max_open_files: [2, 128][rng.usize(..2)],
            steps: iter::repeat_with(|| episode(rng)).flatten().take(steps).collect(),
        }
    }

    /// Leaves out the crashes and the failures.
    pub fn undisturbed(mut self) -> Self {
        self.steps.retain(|step| !matches!(step, Step::Kill | Step::PowerCut | Step::Break(..)));
        self
    }

    pub fn options(&self, disk: &Disk) -> Options {
        stepped_on(disk)
            .memtable_bytes(self.memtable_bytes)
            .table_bytes(400)
            .block_bytes(128)
            .cache_bytes(1 << 20)
            .max_open_files(self.max_open_files)
            .initial_retention(self.retention)
    }
}

fn episode(rng: &mut Rng) -> Vec<Step> {
    let step = match rng.u8(..100) {
        0..18 => commit(rng, Durability::Sync),
        // Enough syncs in a row that the log is filled with zeros ahead of its records.
        18..20 => {
            let commits: Vec<_> = (0..8).map(|_| commit(rng, Durability::Sync)).collect();
            return commits.into_iter().chain(rng.bool().then(|| reopen(rng))).collect();
        }
        20..48 => commit(rng, Durability::Buffered),
        48..51 => Step::Ingest(sorted_rows(rng)),
        51 => return vec![Step::Ingest(sorted_rows(rng)), Step::Kill],
        52..54 => Step::Sync,
        54..60 => Step::Flush,
        60..70 => return vec![Step::Work; rng.usize(1..3)],
        70..72 => Step::Compact,
        72 => Step::Reclaim,
        73..75 => Step::Collect(rng.u64(..6)),
        75..80 => Step::TogglePin(format!("pin-{}", rng.u8(..3)), rng.u64(..3)),
        80..82 => Step::Retain(retention(rng)),
        82 => Step::Read,
        83..85 => Step::Checkpoint,
        85 => Step::Salvage,
        86..90 => reopen(rng),
        90..94 => Step::Kill,
        94..96 => Step::PowerCut,
        _ => Step::Break(Fault::COMMON[rng.usize(..Fault::COMMON.len())], rng.usize(..8)),
    };
    vec![step]
}

pub fn commit(rng: &mut Rng, durability: Durability) -> Step {
    let write = |rng: &mut Rng| {
        let index = rng.usize(..KEYS);
        match rng.u8(..12) {
            0 => Write::DeleteRange(key(index), key(index + rng.usize(1..8))),
            1 | 2 => Write::Delete(key(index)),
            _ => Write::Put(key(index), value(rng)),
        }
    };
    Step::Commit((0..rng.usize(1..5)).map(|_| write(rng)).collect(), durability)
}

fn reopen(rng: &mut Rng) -> Step {
    Step::Reopen([Strategy::Leveled, Strategy::Tiered][rng.usize(..2)])
}

fn sorted_rows(rng: &mut Rng) -> Vec<(String, Option<String>)> {
    let row = |key| rng.bool().then(|| (key, (rng.u8(..6) > 0).then(|| value(rng))));
    keys().filter_map(row).collect()
}

/// Some values are zeros, which a reader must not take for the end of a log.
fn value(rng: &mut Rng) -> String {
    let length = if rng.u8(..16) == 0 { rng.usize(..700) } else { rng.usize(..40) };
    let is_zeros = rng.u8(..16) == 0;
    (0..length).map(|_| if is_zeros { '\0' } else { rng.alphanumeric() }).collect()
}

fn retention(rng: &mut Rng) -> Retention {
    [Retention::None, Retention::Forever, Retention::Timestamps(rng.u64(1..12))][rng.usize(..3)]
}
