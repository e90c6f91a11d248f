//! Interleaved transactions. The model says exactly which commits conflict.

use mini_mvcc_lsm::{
    Bytes, ConflictKind, Error, Isolation, KeyRange, Savepoint, Timestamp, Transaction,
};

use super::oracle::{Writes, overlap};
use super::readers::OpenScan;
use super::run::Run;
use super::writes;

pub struct Txn {
    real: Transaction,
    isolation: Isolation,
    read_ts: Timestamp,
    writes: Writes,
    gets: Vec<KeyRange>,
    scans: Vec<(Timestamp, OpenScan)>,
    savepoints: Vec<(Savepoint, Writes)>,
    dropped_savepoints: Vec<Savepoint>,
}

impl Txn {
    pub fn held(&self) -> impl Iterator<Item = Timestamp> {
        self.scans.iter().map(|scan| scan.0).chain([self.read_ts])
    }

    /// The keys that no other commit may have written, by the kind of conflict that it would be.
    fn guarded(&self, kind: ConflictKind) -> Vec<KeyRange> {
        match (kind, self.isolation) {
            _ if self.writes.is_empty() => Vec::new(),
            (ConflictKind::Write, Isolation::Snapshot | Isolation::Serializable) => {
                self.writes.footprint()
            }
            (ConflictKind::Read, Isolation::Serializable) => self
                .scans
                .iter()
                .flat_map(|(_, scan)| scan.consumed())
                .chain(self.gets.clone())
                .collect(),
            _ => Vec::new(),
        }
    }
}

pub fn begin(run: &mut Run) {
    if run.open.txns.len() < 4 {
        begin_another(run);
    }
}

/// Returns its index.
fn begin_another(run: &mut Run) -> usize {
    let levels = [
        Isolation::ReadCommitted,
        Isolation::Snapshot,
        Isolation::Serializable,
        Isolation::Serializable,
    ];
    let isolation = run.draw.rng.choice(levels).unwrap();
    let (real, read_ts) = (run.db.begin_with(isolation), run.latest());
    run.log.note(format!("begin {real:?}"));
    assert_eq!(real.read_ts(), read_ts);
    let (writes, gets, scans, savepoints, dropped_savepoints) = Default::default();
    run.open.txns.push(Txn {
        real,
        isolation,
        read_ts,
        writes,
        gets,
        scans,
        savepoints,
        dropped_savepoints,
    });
    run.open.txns.len() - 1
}

/// A short transaction against one rival write at an edge of what it touched. Long ones clash in so
/// many ways that missing one would not show.
pub fn duel(run: &mut Run) {
    let index = begin_another(run);
    write(run, index);
    for _ in 0..run.draw.rng.u32(1..4) {
        read(run, index);
    }
    let txn = &run.open.txns[index];
    let touched = [txn.guarded(ConflictKind::Write), txn.guarded(ConflictKind::Read)].concat();
    let edges = touched.iter().flat_map(|range| [Some(range.start()), range.end()]).flatten();
    let edge = run.draw.rng.choice(Vec::from_iter(edges)).map(Bytes::copy_from_slice);
    let key = edge.filter(|_| !run.draw.one_in(4)).unwrap_or_else(|| run.draw.key());
    let value = run.draw.write().filter(|_| run.draw.rng.bool());
    let is_delete = value.is_none();
    writes::write(run, key, value);
    match run.draw.rng.u32(..8) {
        0 if is_delete => run.db.compact().unwrap(),
        1 | 2 => run.db.flush().unwrap(),
        _ => {}
    }
    finish(run, index);
}

pub fn work(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.txns.len()) else { return };
    for _ in 0..run.draw.rng.u32(1..4) {
        match run.draw.rng.u32(..10) {
            0..4 => write(run, index),
            4..8 => read(run, index),
            _ => use_savepoints(run, index),
        }
    }
}

fn write(Run { draw, open, log, .. }: &mut Run, index: usize) {
    let txn = &mut open.txns[index];
    if draw.one_in(8) {
        let range = draw.narrow_range();
        log.note(format!("{:?} deletes {range:?}", txn.real));
        txn.real.delete_range(&range).unwrap();
        txn.writes.delete_range(range);
        return;
    }
    let (key, value) = (draw.key(), draw.write());
    log.note(format!("{:?} writes {key:?} {value:?}", txn.real));
    match &value {
        Some(value) => txn.real.put(&key, value).unwrap(),
        None => txn.real.delete(&key).unwrap(),
    }
    txn.writes.points.insert(key, value);
}

fn read(Run { draw, open, log, oracle, .. }: &mut Run, index: usize) {
    let txn = &mut open.txns[index];
    let ts =
        if txn.isolation == Isolation::ReadCommitted { oracle.latest().ts } else { txn.read_ts };
    let stored = &oracle.at(ts).state;
    match (draw.rng.u32(..3), draw.index(txn.scans.len())) {
        (0, Some(scan)) => txn.scans[scan].1.advance(draw, 8),
        (1, _) => {
            let range = if draw.rng.bool() { draw.range() } else { draw.narrow_range() };
            log.note(format!("{:?} scans {range:?}", txn.real));
            let mut scan =
                OpenScan::new(txn.real.scan(&range), range, &txn.writes.applied_to(stored));
            let most = if draw.one_in(4) { 300 } else { 3 };
            scan.advance(draw, most);
            txn.scans.push((ts, scan));
        }
        _ => {
            let own = draw.rng.choice(txn.writes.points.keys()).cloned().filter(|_| draw.one_in(4));
            let key = own.unwrap_or_else(|| draw.key());
            log.note(format!("{:?} gets {key:?}", txn.real));
            assert_eq!(
                txn.real.get(&key).unwrap(),
                txn.writes.of(&key).unwrap_or_else(|| stored.get(&key).cloned())
            );
            txn.gets.push((&key..=&key).into());
        }
    }
}

fn use_savepoints(Run { draw, open, log, .. }: &mut Run, index: usize) {
    let txn = &mut open.txns[index];
    if let Some(&dropped) = draw.rng.choice(&txn.dropped_savepoints) {
        assert_fails!(txn.real.rollback_to(dropped), Error::InvalidSavepoint);
    }
    let Some(nth) = draw.index(txn.savepoints.len()).filter(|_| !draw.one_in(3)) else {
        txn.savepoints.push((txn.real.savepoint(), txn.writes.clone()));
        return;
    };
    let (savepoint, writes) = txn.savepoints[nth].clone();
    let kept = if draw.one_in(3) {
        txn.real.release(savepoint).unwrap();
        nth
    } else {
        log.note(format!("{:?} rolls back to {writes:?}", txn.real));
        log.reach("savepoint rolled back", writes != txn.writes);
        txn.real.rollback_to(savepoint).unwrap();
        txn.writes = writes;
        nth + 1
    };
    txn.dropped_savepoints.extend(txn.savepoints.drain(kept..).map(|(savepoint, _)| savepoint));
}

pub fn end(run: &mut Run) {
    if let Some(index) = run.draw.index(run.open.txns.len()) {
        finish(run, index);
    }
}

fn finish(run: &mut Run, index: usize) {
    let txn = run.open.txns.swap_remove(index);
    if run.draw.one_in(10) {
        run.log.note(format!("roll back {:?}", txn.real));
        return txn.real.rollback();
    }
    run.log.note(format!("at {} commit {:?}", run.latest() + 1, txn.real));
    let (written, read) = (txn.guarded(ConflictKind::Write), txn.guarded(ConflictKind::Read));
    let rivals = run.oracle.after(txn.read_ts);
    let clash = rivals.iter().find(|rival| {
        let theirs = rival.writes.footprint();
        written
            .iter()
            .chain(&read)
            .any(|ours| theirs.iter().any(|theirs| !overlap(ours, theirs).is_empty()))
    });
    match (txn.real.commit(), clash) {
        (Ok(ts), None) if txn.writes.is_empty() => assert_eq!(ts, txn.read_ts),
        (Ok(ts), None) => {
            run.log.reach(
                "serializable commit past other commits",
                !read.is_empty() && !rivals.is_empty(),
            );
            run.committed(ts, txn.writes);
        }
        (Err(Error::Conflict { key, ts, kind, .. }), Some(_)) => {
            let named_rival =
                rivals.iter().any(|rival| rival.ts == ts && rival.writes.of(&key).is_some());
            assert!(named_rival, "no commit at {ts} wrote {key:?}");
            let (ours, milestone) = if kind == ConflictKind::Write {
                (written, "write conflict")
            } else {
                (read, "read conflict")
            };
            assert!(ours.iter().any(|range| range.contains(&key)), "{key:?} is no {milestone}");
            run.log.reach(milestone, true);
        }
        (outcome, clash) => panic!(
            "got {outcome:?}, but the clash is {:?}",
            clash.map(|rival| (rival.ts, &rival.writes))
        ),
    }
}
