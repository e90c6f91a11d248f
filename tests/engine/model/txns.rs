//! Interleaved transactions. The model says exactly which commits conflict.

use mini_mvcc_lsm::{
    Bytes, ConflictKind, Error, Isolation, KeyRange, Savepoint, Timestamp, Transaction,
};

use super::keeping::Hold;
use super::oracle::{Id, Oracle, Parts, Writes, overlap, writes_in};
use super::readers::{OpenCursor, OpenScan};
use super::run::Run;
use super::writes;

pub struct Txn {
    pub real: Transaction,
    isolation: Isolation,
    hold: Hold,
    /// None of them is empty.
    parts: Parts,
    gets: Vec<(Id, KeyRange)>,
    scans: Vec<(Hold, OpenScan)>,
    cursors: Vec<(Hold, OpenCursor)>,
    savepoints: Vec<(Savepoint, Parts)>,
    dropped_savepoints: Vec<Savepoint>,
}

impl Txn {
    pub fn holds(&self) -> impl Iterator<Item = &Hold> {
        let cursors = self.cursors.iter().map(|cursor| &cursor.0);
        self.scans.iter().map(|scan| &scan.0).chain(cursors).chain([&self.hold])
    }

    pub fn reads_at(&self, oracle: &Oracle) -> Timestamp {
        if self.isolation == Isolation::ReadCommitted { oracle.latest().ts } else { self.hold.ts }
    }

    /// Notes a read of `key`, and returns what it must give.
    pub fn read_key(&mut self, oracle: &Oracle, id: Id, key: &Bytes) -> Option<Bytes> {
        self.gets.push((id, (key..=key).into()));
        let stored = || oracle.at(self.reads_at(oracle)).state(id).get(key).cloned();
        writes_in(&self.parts, id).of(key).unwrap_or_else(stored)
    }

    fn visited(&self) -> impl Iterator<Item = (Id, KeyRange)> {
        self.cursors.iter().flat_map(|(_, cursor)| each_in(cursor.id, cursor.visited.clone()))
    }

    /// The keys that no other commit may have written, by the kind of conflict that it would be.
    fn guarded(&self, kind: ConflictKind) -> Vec<(Id, KeyRange)> {
        match (kind, self.isolation) {
            _ if self.parts.is_empty() => Vec::new(),
            (ConflictKind::Write, Isolation::Snapshot | Isolation::Serializable) => self
                .parts
                .iter()
                .flat_map(|(&id, writes)| each_in(id, writes.footprint()))
                .collect(),
            (ConflictKind::Read, Isolation::Serializable) => self
                .scans
                .iter()
                .flat_map(|(_, scan)| each_in(scan.id, scan.consumed()))
                .chain(self.visited())
                .chain(self.gets.clone())
                .collect(),
            _ => Vec::new(),
        }
    }
}

fn each_in(id: Id, ranges: Vec<KeyRange>) -> impl Iterator<Item = (Id, KeyRange)> {
    ranges.into_iter().map(move |range| (id, range))
}

fn some_isolation(run: &mut Run) -> Isolation {
    let levels = [
        Isolation::ReadCommitted,
        Isolation::Snapshot,
        Isolation::Serializable,
        Isolation::Serializable,
    ];
    run.draw.rng.choice(levels).unwrap()
}

pub fn begin(run: &mut Run) {
    if run.open.txns.len() < 4 {
        begin_another(run);
    }
}

/// Returns its index.
pub fn begin_another(run: &mut Run) -> usize {
    let isolation = some_isolation(run);
    let (real, hold) = (run.db.begin_with(isolation), Hold::whole(run.latest()));
    run.log.note(format!("begin {real:?}"));
    assert_eq!(real.read_ts(), hold.ts);
    let (parts, gets, scans, cursors, savepoints, dropped_savepoints) = Default::default();
    run.open.txns.push(Txn {
        real,
        isolation,
        hold,
        parts,
        gets,
        scans,
        cursors,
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
    let edges = touched.iter().flat_map(|(id, range)| {
        [Some(range.start()), range.end()]
            .into_iter()
            .flatten()
            .map(|key| (*id, Bytes::copy_from_slice(key)))
    });
    let edge = run.draw.rng.choice(Vec::from_iter(edges));
    let (id, key) = match (edge, run.draw.rng.u32(..8)) {
        (Some((_, key)), 0) => (run.some_space(), key),
        (Some(edge), 3..) => edge,
        _ => (run.some_space(), run.draw.key()),
    };
    let value = run.draw.write().filter(|_| run.draw.rng.bool());
    let is_delete = value.is_none();
    writes::write(run, id, key, value);
    match run.draw.rng.u32(..8) {
        0 if is_delete => aim!(id, run.db, run.spaces.handle(id), compact()).unwrap(),
        1 | 2 => run.db.flush().unwrap(),
        _ => {}
    }
    finish(run, index);
}

/// Copies a key from one keyspace to another, while a rival overwrites it during the first attempt.
pub fn transact(run: &mut Run) {
    let (from, to, key) = (run.some_space(), run.some_space(), run.draw.key());
    let (isolation, does_write, began) = (some_isolation(run), !run.draw.one_in(4), run.latest());
    run.log.note(format!("copy {key:?} from {from} to {to} under {isolation:?}"));
    let mut attempts = 0;
    let outcome = run.db.clone().transact_committed(isolation, |txn| {
        let value = txn.on(run.spaces.handle(from)).get(&key)?;
        assert_eq!(value.as_ref(), run.oracle.latest().state(from).get(&key));
        attempts += 1;
        if attempts == 1 {
            let rival = run.draw.write();
            writes::write(run, from, key.clone(), rival);
        }
        let value = value.unwrap_or_default();
        if does_write {
            txn.on_mut(run.spaces.handle(to)).put(&key, &value)?;
        }
        Ok::<_, Error>(value)
    });
    let (value, ts) = outcome.unwrap();
    let clashes =
        isolation == Isolation::Serializable || isolation == Isolation::Snapshot && from == to;
    assert_eq!(attempts, if does_write && clashes { 2 } else { 1 });
    run.log.reach("transaction retried", attempts > 1);
    if does_write {
        run.committed(ts, [(to, Writes::point(key, Some(value)))].into());
    } else {
        assert_eq!(ts, began);
    }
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

fn write(run: &mut Run, index: usize) {
    let id = run.some_space();
    let Run { draw, open, log, spaces, .. } = run;
    let (txn, keyspace) = (&mut open.txns[index], spaces.handle(id));
    if draw.one_in(8) {
        let range = draw.narrow_range();
        log.note(format!("{:?} in {id} deletes {range:?}", txn.real));
        aim!(id, txn.real, txn.real.on_mut(keyspace), delete_range(&range)).unwrap();
        if !range.is_empty() {
            txn.parts.entry(id).or_default().delete_range(range);
        }
        return;
    }
    let (key, value) = (draw.key(), draw.write());
    log.note(format!("{:?} in {id} writes {key:?} {value:?}", txn.real));
    match &value {
        Some(value) => aim!(id, txn.real, txn.real.on_mut(keyspace), put(&key, value)).unwrap(),
        None => aim!(id, txn.real, txn.real.on_mut(keyspace), delete(&key)).unwrap(),
    }
    txn.parts.entry(id).or_default().points.insert(key, value);
}

fn read(run: &mut Run, index: usize) {
    let any = run.some_space();
    let Run { draw, open, log, oracle, spaces, .. } = run;
    let txn = &mut open.txns[index];
    let written = draw.rng.choice(txn.parts.keys()).copied();
    let id =
        written.filter(|&id| spaces[id].dropped_at.is_none() && draw.rng.bool()).unwrap_or(any);
    let (ts, keyspace) = (txn.reads_at(oracle), spaces.handle(id));
    if ts < spaces[id].since {
        let aimed = txn.real.on(keyspace);
        for outcome in [aimed.scan(..).next().transpose().map(drop), aimed.cursor(..).next()] {
            assert_fails!(outcome, Error::TooOld { keyspace, .. } if keyspace == spaces[id].name);
        }
        return;
    }
    let own = writes_in(&txn.parts, id);
    let seen = || own.applied_to(oracle.at(ts).state(id));
    let range = if draw.rng.bool() { draw.range() } else { draw.narrow_range() };
    match (draw.rng.u32(..9), draw.index(txn.scans.len()), draw.index(txn.cursors.len())) {
        (0 | 1, Some(scan), _) => txn.scans[scan].1.advance(draw, spaces, 8),
        (2, _, Some(cursor)) => (0..8).for_each(|_| txn.cursors[cursor].1.step(draw, spaces)),
        (3 | 4, ..) => {
            log.note(format!("{:?} in {id} scans {range:?}", txn.real));
            let source = if draw.one_in(4) {
                aim!(id, txn.real, txn.real.on(keyspace), keys(&range)).into()
            } else {
                aim!(id, txn.real, txn.real.on(keyspace), scan(&range)).into()
            };
            let mut scan = OpenScan::new(source, id, range, &seen());
            let most = if draw.one_in(4) { 300 } else { 3 };
            scan.advance(draw, spaces, most);
            txn.scans.push((Hold::whole(ts), scan));
        }
        (5 | 6, ..) => {
            log.note(format!("{:?} in {id} opens a cursor on {range:?}", txn.real));
            let cursor = aim!(id, txn.real, txn.real.on(keyspace), cursor(&range));
            let mut cursor = OpenCursor::new(cursor, id, range, &seen());
            let most = if draw.one_in(4) { 60 } else { 4 };
            (0..draw.rng.u32(..most)).for_each(|_| cursor.step(draw, spaces));
            txn.cursors.push((Hold::whole(ts), cursor));
        }
        _ => {
            let own = draw.rng.choice(own.points.keys()).cloned().filter(|_| draw.one_in(4));
            let mut keys = vec![own.unwrap_or_else(|| draw.key())];
            let found = if draw.one_in(4) {
                keys.extend(draw.keys());
                aim!(id, txn.real, txn.real.on(keyspace), get_many(&keys)).unwrap()
            } else {
                vec![aim!(id, txn.real, txn.real.on(keyspace), get(&keys[0])).unwrap()]
            };
            log.note(format!("{:?} in {id} gets {keys:?}", txn.real));
            assert_eq!(found, Vec::from_iter(keys.iter().map(|key| txn.read_key(oracle, id, key))));
        }
    }
}

pub fn use_savepoints(Run { draw, open, log, .. }: &mut Run, index: usize) {
    let txn = &mut open.txns[index];
    if let Some(&dropped) = draw.rng.choice(&txn.dropped_savepoints) {
        assert_fails!(txn.real.rollback_to(dropped), Error::InvalidSavepoint);
    }
    let Some(nth) = draw.index(txn.savepoints.len()).filter(|_| !draw.one_in(3)) else {
        txn.savepoints.push((txn.real.savepoint(), txn.parts.clone()));
        return;
    };
    let (savepoint, parts) = txn.savepoints[nth].clone();
    let kept = if draw.one_in(3) {
        txn.real.release(savepoint).unwrap();
        nth
    } else {
        log.note(format!("{:?} rolls back to {parts:?}", txn.real));
        log.reach("savepoint rolled back", parts != txn.parts);
        txn.real.rollback_to(savepoint).unwrap();
        txn.parts = parts;
        nth + 1
    };
    txn.dropped_savepoints.extend(txn.savepoints.drain(kept..).map(|(savepoint, _)| savepoint));
}

pub fn end(run: &mut Run) {
    if let Some(index) = run.draw.index(run.open.txns.len()) {
        finish(run, index);
    }
}

pub fn finish(run: &mut Run, index: usize) {
    let txn = run.open.txns.swap_remove(index);
    if run.draw.one_in(10) {
        run.log.note(format!("roll back {:?}", txn.real));
        return txn.real.rollback();
    }
    run.log.note(format!("at {} commit {:?}", run.latest() + 1, txn.real));
    let (written, read) = (txn.guarded(ConflictKind::Write), txn.guarded(ConflictKind::Read));
    let visited = Vec::from_iter(txn.visited());
    let named = txn.parts.keys().chain(read.iter().map(|(id, _)| id)).map(|&id| &run.spaces[id]);
    let dropped = Vec::from_iter(named.filter_map(|space| space.dropped_at.and(Some(space.name))));
    let rivals = run.oracle.after(txn.hold.ts);
    let clash = rivals.iter().find(|rival| {
        rival.parts.iter().any(|(id, theirs)| {
            let theirs = theirs.footprint();
            let mut ours = written.iter().chain(&read).filter(|(ours, _)| ours == id);
            ours.any(|(_, ours)| theirs.iter().any(|theirs| !overlap(ours, theirs).is_empty()))
        })
    });
    match (txn.real.commit(), clash) {
        (Ok(ts), None) if txn.parts.is_empty() => assert_eq!(ts, txn.hold.ts),
        (Ok(ts), None) if dropped.is_empty() => {
            run.log.reach(
                "serializable commit past other commits",
                !read.is_empty() && !rivals.is_empty(),
            );
            run.log.reach("transaction wrote several keyspaces", txn.parts.len() > 1);
            run.committed(ts, txn.parts);
        }
        (Err(Error::KeyspaceDropped { name, .. }), _) if dropped.contains(&&*name) => {}
        (Err(Error::Conflict { keyspace, key, ts, kind, .. }), Some(_)) => {
            let id = run.spaces.named_at(&keyspace, ts).unwrap();
            let named_rival =
                rivals.iter().any(|rival| rival.ts == ts && rival.writes(id).of(&key).is_some());
            assert!(named_rival, "no commit at {ts} wrote {key:?} in {id}");
            let is_among = |ranges: &[(Id, KeyRange)]| {
                ranges.iter().any(|(ours, range)| *ours == id && range.contains(&key))
            };
            let (ours, milestone) = if kind == ConflictKind::Write {
                (written, "write conflict")
            } else {
                (read, "read conflict")
            };
            assert!(is_among(&ours), "{key:?} in {id} is no {milestone}");
            run.log.reach(milestone, true);
            run.log.reach("conflict outside the default keyspace", keyspace != "default");
            let by_cursor = kind == ConflictKind::Read && is_among(&visited);
            run.log.reach("conflict on what a cursor moved over", by_cursor);
        }
        (outcome, clash) => panic!(
            "got {outcome:?}, but {dropped:?} are dropped and the clash is {:?}",
            clash.map(|rival| (rival.ts, &rival.parts))
        ),
    }
}
