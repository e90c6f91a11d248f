//! What a run does, drawn from a seed.

use std::iter;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::{Durability, Expiry, Options, Retention, Strategy};

use crate::disk::{Disk, Fault};
use crate::harness::stepped_on;

pub(super) const KEYS: usize = 20;
/// These keys follow the others, and only ever hold numbers.
pub(super) const COUNTERS: usize = 2;
pub const DEFAULT: Name = "default";
const KEYSPACES: [Name; 3] = [DEFAULT, "left", "right"];

/// Of a keyspace. A step creates those that it names, if they are absent.
pub type Name = &'static str;

pub fn keys() -> impl Iterator<Item = String> {
    (0..KEYS + COUNTERS).map(key)
}

pub(super) fn key(index: usize) -> String {
    format!("k{index:02}")
}

#[derive(Clone, Debug)]
pub enum Write {
    Put(String, String),
    PutExpiring(String, String, Expiry),
    Add(String, i64, Option<Expiry>),
    Append(String, String),
    Delete(String),
    DeleteRange(String, String),
}

#[derive(Clone, Debug)]
pub enum Step {
    Commit(Vec<(Name, Write)>, Durability),
    Ingest(Vec<(Name, Write)>),
    /// Goes this many timestamps back.
    Revert(Vec<Name>, u64),
    Create(Name),
    /// Is refused for each pin in its way, and removes that.
    Drop(Name),
    Sync,
    Flush,
    /// One piece of background work.
    Work,
    /// One keyspace, or all.
    Compact(Option<Name>),
    CompactRange(Name, Range<String>),
    Reclaim,
    /// Collects all but this many timestamps.
    Collect(Option<Name>, u64),
    /// The same without compacting.
    Forget(Option<Name>, u64),
    /// Pins this many timestamps back, or unpins if the pin's name is taken.
    TogglePin(Name, String, u64),
    Retain(Name, Option<Retention>),
    Read,
    /// Lets deadlines pass.
    Wait(Duration),
    /// The reader in another process ends, and the next look is by a new one.
    EndReader,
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

impl Step {
    pub fn keyspaces(&self) -> Vec<Name> {
        match self {
            Self::Commit(writes, _) | Self::Ingest(writes) => {
                writes.iter().map(|(name, _)| *name).collect()
            }
            Self::Revert(names, _) => names.clone(),
            Self::Create(name)
            | Self::Drop(name)
            | Self::Compact(Some(name))
            | Self::CompactRange(name, _)
            | Self::Collect(Some(name), _)
            | Self::Forget(Some(name), _)
            | Self::TogglePin(name, ..)
            | Self::Retain(name, _) => vec![name],
            _ => Vec::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Workload {
    pub seed: u64,
    /// `default` comes first.
    pub keyspaces: &'static [Name],
    pub retention: Retention,
    pub strategy: Strategy,
    pub memtable_bytes: usize,
    pub max_open_files: usize,
    pub large_value_bytes: usize,
    /// What every third opening of the run has instead.
    pub reopened_large_value_bytes: usize,
    pub expiry_commits: bool,
    pub steps: Vec<Step>,
}

impl Workload {
    pub fn new(seed: u64, steps: usize) -> Self {
        Self::plain(seed, steps).varied()
    }

    /// It has only small values, and no deadline, `add` or `append`.
    ///
    /// Any six seeds in a row cover both strategies with each size of memtable. One in five
    /// creates no keyspace, since such a database is stored differently.
    pub fn plain(seed: u64, steps: usize) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let keyspaces = &KEYSPACES[..[3, 2, 3, 3, 1][seed as usize % 5]];
        Self {
            seed,
            keyspaces,
            retention: if rng.bool() { Retention::Forever } else { retention(rng) },
            strategy: [Strategy::Leveled, Strategy::Tiered][seed as usize % 2],
            memtable_bytes: [500, 2000, 16 << 10][seed as usize % 3],
            max_open_files: [2, 128][rng.usize(..2)],
            large_value_bytes: usize::MAX,
            reopened_large_value_bytes: usize::MAX,
            expiry_commits: true,
            steps: iter::repeat_with(|| episode(rng, keyspaces)).flatten().take(steps).collect(),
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
            .large_value_bytes(self.large_value_bytes)
            .initial_retention(self.retention)
    }
}

fn episode(rng: &mut Rng, names: &[Name]) -> Vec<Step> {
    let name = names[rng.usize(..names.len())];
    let one_or_all = rng.bool().then_some(name);
    let step = match rng.u8(..if names.len() > 1 { 114 } else { 107 }) {
        0..18 => commit(rng, names, Durability::Sync),
        // Enough syncs in a row that the log is filled with zeros ahead of its records.
        18..20 => {
            let commits: Vec<_> = (0..8).map(|_| commit(rng, names, Durability::Sync)).collect();
            return commits.into_iter().chain(rng.bool().then(|| reopen(rng))).collect();
        }
        20..48 => commit(rng, names, Durability::Buffered),
        48..51 => ingest(rng, names),
        51 => return vec![ingest(rng, names), Step::Kill],
        52..54 => Step::Sync,
        54..60 => Step::Flush,
        60..70 => return vec![Step::Work; rng.usize(1..3)],
        70..72 => Step::Compact(one_or_all),
        72 => Step::Reclaim,
        73..75 => Step::Collect(one_or_all, rng.u64(..6)),
        75..80 => Step::TogglePin(name, format!("pin-{}", rng.u8(..3)), rng.u64(..3)),
        80..82 | 100..102 => Step::Retain(name, (rng.u8(..6) > 0).then(|| retention(rng))),
        82 => Step::Read,
        83..85 => Step::Checkpoint,
        85 => Step::Salvage,
        86..90 => reopen(rng),
        90..94 => Step::Kill,
        94..96 => Step::PowerCut,
        96..100 => fault(rng, 8),
        102..104 => Step::Revert(some_of(rng, names), rng.u64(..12)),
        104..106 => Step::Forget(one_or_all, rng.u64(..6)),
        106 => Step::CompactRange(name, range(rng)),
        107 => Step::Create(name),
        _ => return drop_episode(rng, names),
    };
    vec![step]
}

/// A drop is in the log before it is in the manifest, so what comes right after it matters most.
fn drop_episode(rng: &mut Rng, names: &[Name]) -> Vec<Step> {
    let name = names[rng.usize(1..names.len())];
    let drop = Step::Drop(name);
    match rng.u8(..10) {
        0 => vec![fault(rng, 4), drop],
        1 => vec![drop, Step::Kill],
        2 => vec![drop, Step::PowerCut],
        3 => vec![drop, Step::Create(name), Step::Kill],
        4 => vec![drop, Step::Work, Step::Work],
        5 => vec![drop, reopen(rng)],
        6 => vec![drop, Step::Flush],
        7 => vec![drop, if rng.bool() { Step::Checkpoint } else { Step::Salvage }],
        _ => vec![drop],
    }
}

pub fn commit(rng: &mut Rng, names: &[Name], durability: Durability) -> Step {
    let write = |rng: &mut Rng| match rng.u8(..12) {
        0 => {
            let Range { start, end } = range(rng);
            Write::DeleteRange(start, end)
        }
        1 | 2 => Write::Delete(key(rng.usize(..KEYS))),
        _ => Write::Put(key(rng.usize(..KEYS)), value(rng)),
    };
    let writes = (0..rng.usize(1..5)).map(|_| (names[rng.usize(..names.len())], write(rng)));
    Step::Commit(writes.collect(), durability)
}

/// Its keyspaces take turns, and the keys rise within each.
fn ingest(rng: &mut Rng, names: &[Name]) -> Step {
    let names = some_of(rng, names);
    let write = |key| {
        let name = rng.bool().then(|| names[rng.usize(..names.len())])?;
        Some((name, if rng.u8(..6) > 0 { Write::Put(key, value(rng)) } else { Write::Delete(key) }))
    };
    Step::Ingest(keys().take(KEYS).filter_map(write).collect())
}

/// At least one.
fn some_of(rng: &mut Rng, names: &[Name]) -> Vec<Name> {
    let mut names = names.to_vec();
    rng.shuffle(&mut names);
    names.truncate(rng.usize(1..=names.len()));
    names
}

fn range(rng: &mut Rng) -> Range<String> {
    let start = rng.usize(..KEYS);
    key(start)..key(start + rng.usize(1..8))
}

fn fault(rng: &mut Rng, within: usize) -> Step {
    Step::Break(Fault::COMMON[rng.usize(..Fault::COMMON.len())], rng.usize(..within))
}

fn reopen(rng: &mut Rng) -> Step {
    Step::Reopen([Strategy::Leveled, Strategy::Tiered][rng.usize(..2)])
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
