//! One case on the real engine, with its background threads running.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use mini_mvcc_lsm::{Db, Options, Retention, Stats, WriteBatch};
use mvcc_lsm_benches::{Dataset, KeyShape, Shuffle, Slot, Version, Zipfian};
use serde::Serialize;

use super::Size;
use super::case::{Case, History, Load, Strategy};
use crate::engines::ours::Ours;
use crate::engines::{Engine, Setup};
use crate::steps;
use crate::system::{MIB, directory_bytes, scratch};
use crate::timing::{Tally, time, while_probing};

const WRITES_A_COMMIT: u64 = 100;
const PROBE_READS: u64 = 10_000;

#[derive(Debug, Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub case: Case,
    pub thousand_writes_a_second: f64,
    /// Bytes written to logs, tables and value files, for each byte of keys and values.
    pub write_amplification: f64,
    /// The sorted runs that a read of the present may have to look into, averaged over the load.
    pub read_amplification: f64,
    pub blocks_a_get: f64,
    pub blocks_a_seek: f64,
    /// The directory's size over the second half of the load, against the final live rows alone.
    pub space_amplification: f64,
    pub peak_space_amplification: f64,
    /// Bytes read and written for each second of compacting. 0 if no table was rewritten.
    pub compaction_mb_a_second: f64,
    pub versions_dropped: u64,
    pub stalled_seconds: f64,
    /// The sorted runs in each level, from level 0 down, once the load has settled.
    pub final_runs: Vec<u64>,
    /// Seconds since the load began, and the directory's size in MiB.
    pub disk_over_time: Vec<(f64, f64)>,
}

struct Probe {
    seconds: f64,
    disk_bytes: f64,
    runs: f64,
}

/// What each row holds.
struct Model {
    data: Dataset,
    versions: Vec<Option<Version>>,
}

impl Model {
    fn rows_from(&self, start: Slot) -> impl Iterator<Item = (Slot, Version)> {
        let rows = start / 2..self.versions.len() as u64;
        rows.filter_map(|row| Some((2 * row, self.versions[row as usize]?)))
    }
}

pub fn run(case: Case, size: Size, parent: &Path) -> Result<Outcome> {
    let is_large = case.load == Load::LargeValues;
    let size = Size { rows: if is_large { size.rows / 100 } else { size.rows }, ..size };
    let data = Dataset::new(size.rows, KeyShape::Decimal);
    let (dir, data) =
        (scratch(parent)?, if is_large { data.with_value_bytes(16 << 10) } else { data });
    let engine = Ours::new(options(case, size).open(dir.path())?);
    let db = &engine.db;
    steps::write_batches(&engine, &data, data.sorted(), 0)?;
    db.flush()?;
    db.settle()?;
    let loaded_ts = db.latest_ts();
    if case.history == History::Pin {
        db.pin("old", loaded_ts)?;
    }

    let mut model = Model { data, versions: vec![Some(0); size.rows as usize] };
    let (before, start) = (db.stats(), Instant::now());
    let probe = || {
        Ok(Probe {
            seconds: start.elapsed().as_secs_f64(),
            disk_bytes: directory_bytes(dir.path())? as f64,
            runs: db.stats().levels.iter().map(|level| level.runs).sum::<u64>() as f64,
        })
    };
    let ((user_bytes, elapsed), probes) = while_probing(Duration::from_millis(25), probe, || {
        let written = time(|| write(db, case.load, size.writes(), &mut model))?;
        // The work that the load left behind is part of its cost.
        db.settle()?;
        Ok(written)
    })?;
    let after = db.stats();

    steps::verify(&engine, &data, model.rows_from(0))?;
    if case.history == History::Pin {
        for slot in data.sorted().step_by(100) {
            data.check(slot, Some(0), db.get_at(data.key(slot), loaded_ts)?.as_deref())?;
        }
    }
    engine.close()?;
    let cache_bytes = (data.rows() * data.row_bytes() / 10) as usize;
    let (blocks_a_get, blocks_a_seek) =
        probe_reads(options(case, size).cache_bytes(cache_bytes), dir.path(), &model)?;
    let live_bytes = live_bytes(&model, parent)?;

    let grown = |counter: fn(&Stats) -> u64| (counter(&after) - counter(&before)) as f64;
    let written = grown(|s| {
        s.wal_bytes_written
            + s.value_bytes_written
            + s.flush_bytes_written
            + s.compaction_bytes_written
    });
    let compacted = grown(|s| s.compaction_bytes_read + s.compaction_bytes_written);
    let compacting = (after.compaction_time - before.compaction_time).as_secs_f64();
    let under_load =
        &probes[..probes.partition_point(|p| p.seconds <= elapsed.as_secs_f64()).max(1)];
    let mean = |probes: &[Probe], of: fn(&Probe) -> f64| {
        probes.iter().map(of).sum::<f64>() / probes.len() as f64
    };
    Ok(Outcome {
        case,
        thousand_writes_a_second: Tally { ops: size.writes(), elapsed }.rate(),
        write_amplification: written / user_bytes as f64,
        read_amplification: mean(under_load, |probe| probe.runs),
        blocks_a_get,
        blocks_a_seek,
        space_amplification: mean(&under_load[under_load.len() / 2..], |p| p.disk_bytes)
            / live_bytes,
        peak_space_amplification: probes.iter().map(|p| p.disk_bytes).fold(0.0, f64::max)
            / live_bytes,
        compaction_mb_a_second: if compacted > 0.0 { compacted / 1e6 / compacting } else { 0.0 },
        versions_dropped: after.versions_dropped - before.versions_dropped,
        stalled_seconds: (after.stall_time - before.stall_time).as_secs_f64(),
        final_runs: after.levels.iter().map(|level| level.runs).collect(),
        disk_over_time: probes
            .iter()
            .map(|p| (rounded(p.seconds), rounded(p.disk_bytes / MIB)))
            .collect(),
    })
}

fn rounded(value: f64) -> f64 {
    (value * 1e3).round() / 1e3
}

fn options(case: Case, size: Size) -> Options {
    Ours::options(Setup::default())
        .memtable_bytes(size.memtable_kib as usize * 1024)
        .strategy(match case.strategy {
            Strategy::Leveled => mini_mvcc_lsm::Strategy::Leveled,
            Strategy::Tiered => mini_mvcc_lsm::Strategy::Tiered,
        })
        .retention(match case.history {
            History::Window => Retention::Timestamps(size.rows / WRITES_A_COMMIT),
            History::None | History::Pin => Retention::None,
        })
}

/// Runs the load, and gives the bytes of its keys and values.
fn write(db: &Db, load: Load, writes: u64, model: &mut Model) -> Result<u64> {
    let (data, rows) = (model.data, model.data.rows());
    let (ranks, scatter) = (Zipfian::new(rows), Shuffle::new(rows, 0));
    let (mut rng, mut buffer, mut user_bytes) = (Rng::with_seed(0), Vec::new(), 0);
    for (first, version) in (0..writes).step_by(WRITES_A_COMMIT as usize).zip(1..) {
        let mut batch = WriteBatch::new();
        for n in first..writes.min(first + WRITES_A_COMMIT) {
            let row = match load {
                Load::Sequential => n % rows,
                Load::Queue => n / 2 + if n % 2 == 0 { rows } else { 0 },
                Load::Uniform | Load::DeleteHeavy | Load::LargeValues => rng.u64(..rows),
                Load::Zipfian => scatter.at(ranks.sample(&mut rng)),
            };
            let key = data.key(2 * row);
            model.versions.resize(model.versions.len().max(row as usize + 1), None);
            if load == Load::DeleteHeavy && rng.bool() || load == Load::Queue && row < n / 2 + rows
            {
                batch.delete(key);
                model.versions[row as usize] = None;
                user_bytes += key.len() as u64;
            } else {
                batch.put(key, data.value(2 * row, version, &mut buffer));
                model.versions[row as usize] = Some(version);
                user_bytes += data.row_bytes();
            }
        }
        db.write(batch)?;
    }
    Ok(user_bytes)
}

/// The blocks that a random get, and a seek that reads ten rows, have to fetch from files.
fn probe_reads(options: Options, dir: &Path, model: &Model) -> Result<(f64, f64)> {
    // Read-only, so that no compaction changes the tree or adds its own reads.
    let engine = Ours::new(options.read_only(true).open(dir)?);
    let (data, mut rng) = (&model.data, Rng::with_seed(1));
    let mut misses = |read: &dyn Fn(Slot) -> Result<()>| {
        let before = engine.db.stats().cache_misses;
        (0..PROBE_READS).try_for_each(|_| read(data.random(&mut rng)))?;
        anyhow::Ok((engine.db.stats().cache_misses - before) as f64 / PROBE_READS as f64)
    };
    let get = |slot| steps::get(&engine, data, slot, model.versions[slot as usize / 2]);
    // The first pass fills the cache.
    misses(&get)?;
    let blocks = (
        misses(&get)?,
        misses(&|slot| steps::scan(&engine, data, slot, 10, model.rows_from(slot)))?,
    );
    engine.close().map(|()| blocks)
}

/// The size of a database that holds the live rows and nothing else.
fn live_bytes(model: &Model, parent: &Path) -> Result<f64> {
    let dir = scratch(parent)?;
    let engine = Ours::open(dir.path(), Setup::default())?;
    steps::ingest(&engine.db, &model.data, model.rows_from(0))?;
    let bytes = engine.db.stats().disk_bytes;
    engine.close().map(|()| bytes as f64)
}
