//! Jobs that overlap, and power cuts among them.
//!
//! A compaction is held at its first new table, on a thread of its own. Meanwhile commits, flushes and other
//! compactions go on. Only one thread runs at a time, so a seed gives the same calls on every run.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::{Db, Options, Retention, Strategy, WriteBatch};
use parking_lot::Mutex;

use crate::disk::{Disk, Image, Op, Survival};
use crate::harness::{Context, DB, Outcome, Rows, ensure, for_seeds, rows_of, stepped_on, text};

const REGIONS: [&str; 3] = ["a", "m", "z"];
const KEYS_PER_REGION: u8 = 12;
/// A held job goes on by itself after this long, in case another has to wait for it.
const LONGEST_HOLD: Duration = Duration::from_secs(30);

struct Run {
    seed: u64,
    rng: Rng,
    disk: Disk,
    db: Db,
    /// The rows at each timestamp.
    states: Vec<Rows>,
    /// Each with the last commit that had been acknowledged.
    cuts: Vec<(Image, u64)>,
}

fn options(disk: &Disk, seed: u64) -> Options {
    let retention = [Retention::None, Retention::Timestamps(12), Retention::Forever];
    stepped_on(disk)
        .memtable_bytes(1024)
        .table_bytes(400)
        .block_bytes(100)
        .large_value_bytes(90)
        .narrow_levels()
        .retention(retention[seed as usize % 3])
        .strategy(if seed % 4 == 3 { Strategy::Tiered } else { Strategy::Leveled })
}

impl Run {
    fn flush_a_commit(&mut self, region: &str) -> Outcome {
        let (mut batch, mut rows) =
            (WriteBatch::new(), self.states.last().cloned().unwrap_or_default());
        for _ in 0..4 {
            let key = format!("{region}{:02}", self.rng.u8(..KEYS_PER_REGION));
            match self.rng.u8(..12) {
                0 => {
                    batch.delete_range(region..=&key[..]);
                    rows.retain(|other, _| !(region..=&key[..]).contains(&&other[..]));
                }
                1..4 => _ = (batch.delete(&key), rows.remove(&key)),
                _ => {
                    let value =
                        String::from_iter((0..self.rng.u8(..100)).map(|_| self.rng.alphabetic()));
                    batch.put(&key, &value);
                    rows.insert(key, value);
                }
            }
        }
        self.note_cuts();
        self.db.write(batch)?;
        self.note_cuts();
        self.states.push(rows);
        Ok(self.db.flush()?)
    }

    fn note_cuts(&mut self) {
        let acknowledged = self.states.len() as u64 - 1;
        let frames = self.disk.take_frames().into_iter().filter(|_| self.rng.u8(..24) == 0);
        self.cuts.extend(frames.map(|frame| (frame.image, acknowledged)));
    }

    /// Returns how many compactions finished beside the held one.
    fn overlap_once(&mut self) -> Outcome<u64> {
        let mut regions = REGIONS;
        self.rng.shuffle(&mut regions);
        let [older, held, _] = regions;
        [older, held].into_iter().try_for_each(|region| self.flush_a_commit(region))?;

        let ((reached, has_reached), (release, released)) =
            (mpsc::channel(), mpsc::channel::<()>());
        let (gate, main) = (Mutex::new(Some((reached.clone(), released))), thread::current().id());
        self.disk.before_each_call(Arc::new(move |call| {
            let is_its_table = thread::current().id() != main && call.is(Op::Create, ".sst");
            let gate = gate.lock().take_if(|_| is_its_table);
            if let Some((reached, released)) = gate {
                assert!(reached.send(true).is_ok());
                _ = released.recv_timeout(LONGEST_HOLD);
            }
        }));
        let db = self.db.clone();
        let job = thread::spawn(move || {
            let compacted = db.compact_range(held..&format!("{held}~")[..]);
            reached.send(false).map(|()| compacted)
        });
        let (is_held, before) = (has_reached.recv()?, self.db.stats().compactions);
        let favourite = regions[self.rng.usize(..3)];
        for _ in 0..self.rng.u8(8..20) {
            let region =
                if self.rng.u8(..10) == 0 { regions[self.rng.usize(..3)] } else { favourite };
            self.flush_a_commit(region)?;
            self.db.compact_if_due()?;
            self.check(&self.db, self.db.latest_ts()).during("beside the held job")?;
        }
        let beside = if is_held { self.db.stats().compactions - before } else { 0 };
        drop(release);
        job.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))??;
        while self.rng.u8(..4) > 0 && self.db.step()? {}
        self.check(&self.db, 0).map(|()| beside)
    }

    /// Reads every retained timestamp from `first` on.
    fn check(&self, db: &Db, first: u64) -> Outcome {
        let latest = db.latest_ts();
        for ts in first.max(db.oldest_ts()).max(latest.saturating_sub(30))..=latest {
            let (snapshot, rows) = (db.snapshot_at(ts)?, &self.states[ts as usize]);
            ensure!(rows_of(snapshot.scan(..))? == *rows, "the scan at {ts} is wrong");
            for region in REGIONS {
                for key in (0..KEYS_PER_REGION).map(|n| format!("{region}{n:02}")) {
                    let value = snapshot.get(&key)?.map(text);
                    ensure!(value.as_ref() == rows.get(&key), "{key} at {ts} is wrong");
                }
            }
        }
        Ok(())
    }

    fn check_cuts(&mut self) -> Outcome {
        self.note_cuts();
        for (number, (image, acknowledged)) in self.cuts.iter().enumerate() {
            let image = image.after_power_cut(Survival::Random, &mut Rng::with_seed(number as u64));
            let db = options(&Disk::boot(image, 0), self.seed).open(DB)?;
            ensure!(db.latest_ts() >= *acknowledged, "cut {number} lost commit {acknowledged}");
            self.check(&db, db.latest_ts().saturating_sub(3))
                .during(format_args!("cut {number}"))?;
            ensure!(db.verify()?.is_ok(), "cut {number} left damage");
        }
        Ok(())
    }
}

fn overlap(seed: u64) -> Outcome<usize> {
    let disk = Disk::empty();
    let (db, rng) = (options(&disk, seed).open(DB)?, Rng::with_seed(seed));
    disk.record();
    let mut run = Run { seed, rng, disk, db, states: vec![Rows::new()], cuts: Vec::new() };
    let beside = (0..8).map(|_| run.overlap_once()).sum::<Outcome<u64>>()?;
    ensure!(beside > 0, "no jobs overlapped");
    run.check_cuts().map(|()| run.cuts.len())
}

#[test]
fn jobs_that_overlap_leave_right_answers_at_every_moment() -> Outcome {
    for_seeds(0..8, "power cuts", overlap)
}

#[test]
#[ignore = "long"]
fn jobs_that_overlap_with_many_seeds() -> Outcome {
    for_seeds(8..400, "power cuts", overlap)
}
