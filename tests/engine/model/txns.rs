//! Interleaved transactions: what they write, and what they must then read.

use mini_mvcc_lsm::{Bytes, Error, Isolation, KeyRange, Result, Savepoint, Transaction};

use super::conflicts::finish;
use super::edits::{Draft, Edit, Failures};
use super::keeping::Hold;
use super::keyspaces::Spaces;
use super::oracle::{DEFAULT, Id, ReadAt};
use super::run::Run;
use super::scans::{OpenCursor, OpenScan};
use super::state::{Seen, State, Version, span};

/// What reading some keys must give.
type Expected = Result<Vec<Option<Version>>, Failures>;

pub struct Txn {
    pub real: Transaction,
    pub isolation: Isolation,
    pub hold: Hold,
    /// None of its parts is empty.
    pub draft: Draft,
    /// How much such a scan counts as having read is left open, so the transaction is rolled back.
    pub has_failed_scan: bool,
    gets: Vec<(Id, KeyRange)>,
    scans: Vec<(Hold, OpenScan)>,
    cursors: Vec<(Hold, OpenCursor)>,
    savepoints: Vec<(Savepoint, Draft)>,
    dropped_savepoints: Vec<Savepoint>,
}

impl Txn {
    pub fn holds(&self) -> impl Iterator<Item = &Hold> {
        let cursors = self.cursors.iter().map(|cursor| &cursor.0);
        self.scans.iter().map(|scan| &scan.0).chain(cursors).chain([&self.hold])
    }

    pub fn reads_at(&self, now: ReadAt) -> ReadAt {
        if self.isolation == Isolation::ReadCommitted { now } else { self.hold.at() }
    }

    /// Notes the reads of `keys`, up to the first that fails.
    pub fn read_keys(&mut self, stored: Seen<'_>, id: Id, keys: &[Bytes]) -> Expected {
        let read = |key: &Bytes| {
            self.gets.push((id, (key..=key).into()));
            let Some(own) = self.draft.get(&id).filter(|own| own.touches(key)) else {
                return Ok(stored.version(key).cloned());
            };
            let value = own.result(key, stored);
            let value = value.map_err(|failure| Failures(vec![(id, key.clone(), failure)]))?;
            let value = value.filter(|value| !value.has_expired(stored.time));
            Ok(value.map(|value| Version { ts: 0, value }))
        };
        keys.iter().map(read).collect()
    }

    /// A keyspace with its own edits laid over it, and those in `range` that have no result.
    fn overlay(&self, stored: Seen<'_>, id: Id, range: &KeyRange) -> (State, Failures) {
        let mut failures = Failures::default();
        let own = self.draft.get(&id).map(|own| own.resolve(id, stored, &mut failures));
        failures.0.retain(|(_, key, _)| range.contains(key));
        (own.unwrap_or_default().applied_to(stored.state, 0), failures)
    }

    pub fn visited(&self) -> impl Iterator<Item = (Id, KeyRange)> {
        self.cursors.iter().flat_map(|(_, cursor)| each_in(cursor.id, cursor.visited.clone()))
    }

    /// The keys whose presence or absence it has learnt.
    pub fn reads(&self) -> Vec<(Id, KeyRange)> {
        let scanned = self.scans.iter().flat_map(|(_, scan)| each_in(scan.id, scan.consumed()));
        scanned.chain(self.visited()).chain(self.gets.clone()).collect()
    }
}

fn each_in(id: Id, ranges: Vec<KeyRange>) -> impl Iterator<Item = (Id, KeyRange)> {
    ranges.into_iter().map(move |range| (id, range))
}

pub fn some_isolation(run: &mut Run) -> Isolation {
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
    let (real, hold) = (run.db.begin_with(isolation), Hold::whole(run.open_reader()));
    run.log.note(format!("begin {real:?}"));
    assert_eq!(real.read_ts(), hold.ts);
    let (draft, gets, scans, cursors, savepoints, dropped_savepoints) = Default::default();
    run.open.txns.push(Txn {
        real,
        isolation,
        hold,
        draft,
        has_failed_scan: false,
        gets,
        scans,
        cursors,
        savepoints,
        dropped_savepoints,
    });
    run.open.txns.len() - 1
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

pub fn write(run: &mut Run, index: usize) {
    let (id, now) = (run.some_space(), run.present());
    let Run { draw, open, log, spaces, .. } = run;
    let (txn, keyspace) = (&mut open.txns[index], spaces.handle(id));
    if draw.one_in(8) {
        let range = draw.narrow_range();
        log.note(format!("{:?} in {id} deletes {range:?}", txn.real));
        aim!(id, txn.real, txn.real.on_mut(keyspace), delete_range(&range)).unwrap();
        if !range.is_empty() {
            txn.draft.entry(id).or_default().delete_range(range);
        }
        return;
    }
    let (key, edit) = draw.edit(now);
    log.note(format!("{:?} in {id} writes {key:?} {edit:?}", txn.real));
    if id == DEFAULT {
        edit!(txn.real, &key, &edit, unwrap());
    } else {
        edit!(txn.real.on_mut(keyspace), &key, &edit, unwrap());
    }
    txn.draft.entry(id).or_default().push(key, edit);
}

pub fn read(run: &mut Run, index: usize) {
    let (any, now) = (run.some_space(), run.take_present(false));
    let Run { draw, open, log, oracle, spaces, .. } = run;
    let txn = &mut open.txns[index];
    let written = draw.rng.choice(txn.draft.keys()).copied();
    let id =
        written.filter(|&id| spaces[id].dropped_at.is_none() && draw.rng.bool()).unwrap_or(any);
    let (at, keyspace) = (txn.reads_at(now), spaces.handle(id));
    if at.ts < spaces[id].since {
        let aimed = txn.real.on(keyspace);
        for outcome in [aimed.scan(..).next().transpose().map(drop), aimed.cursor(..).next()] {
            assert_fails!(outcome, Error::TooOld { keyspace, .. } if keyspace == spaces[id].name);
        }
        return;
    }
    let range = if draw.rng.bool() { draw.range() } else { draw.narrow_range() };
    match (draw.rng.u32(..9), draw.index(txn.scans.len()), draw.index(txn.cursors.len())) {
        (0 | 1, Some(scan), _) => txn.scans[scan].1.advance(draw, spaces, 8),
        (2, _, Some(cursor)) => (0..8).for_each(|_| txn.cursors[cursor].1.step(draw, spaces)),
        (kind @ 3..7, ..) => {
            let (state, failures) = txn.overlay(oracle.seen(id, at), id, &range);
            let seen = Seen { state: &state, time: at.time };
            if let Some((_, failing, _)) = failures.0.first() {
                let rows = txn.real.on(keyspace).scan(&range);
                let (rows, errors): (Vec<_>, Vec<_>) = rows.partition(Result::is_ok);
                let before = seen.rows_in(&span(range.start(), Some(failing)));
                assert_eq!(Vec::from_iter(rows.into_iter().flatten()), before);
                assert!(matches!(&errors[..], [Err(error)] if failures.explain(spaces, error)));
                txn.has_failed_scan = true;
            } else if kind < 5 {
                log.note(format!("{:?} in {id} scans {range:?}", txn.real));
                let source = if draw.one_in(4) {
                    aim!(id, txn.real, txn.real.on(keyspace), keys(&range)).into()
                } else {
                    aim!(id, txn.real, txn.real.on(keyspace), scan(&range)).into()
                };
                let mut scan = OpenScan::new(source, id, range, seen);
                let most = if draw.one_in(4) { 300 } else { 3 };
                scan.advance(draw, spaces, most);
                txn.scans.push((Hold::whole(at), scan));
            } else {
                log.note(format!("{:?} in {id} opens a cursor on {range:?}", txn.real));
                let cursor = aim!(id, txn.real, txn.real.on(keyspace), cursor(&range));
                let mut cursor = OpenCursor::new(cursor, id, range, seen);
                let most = if draw.one_in(4) { 60 } else { 4 };
                (0..draw.rng.u32(..most)).for_each(|_| cursor.step(draw, spaces));
                txn.cursors.push((Hold::whole(at), cursor));
            }
        }
        _ => {
            let own = txn.draft.get(&id).and_then(|own| draw.rng.choice(own.points.keys()));
            let key = own.cloned().filter(|_| draw.one_in(3)).unwrap_or_else(|| draw.key());
            get(run, index, id, key);
        }
    }
}

pub fn get(run: &mut Run, index: usize, id: Id, key: Bytes) {
    let now = run.take_present(false);
    let Run { draw, open, log, oracle, spaces, .. } = run;
    let (txn, keyspace, kind) = (&mut open.txns[index], spaces.handle(id), draw.rng.u32(..4));
    let own = txn.draft.get(&id).and_then(|own| own.points.get(&key));
    log.reach("transaction read its own update", own.is_some_and(|edits| edits[0].is_update()));
    let keys = [vec![key], if kind == 0 { draw.keys() } else { Vec::new() }].concat();
    log.note(format!("{:?} in {id} gets {keys:?}", txn.real));
    let expected = txn.read_keys(oracle.seen(id, txn.reads_at(now)), id, &keys);
    let (plain, aimed) = (&txn.real, txn.real.on(keyspace));
    let found = match (kind, &expected) {
        (0, _) => aim!(id, plain, aimed, get_many(&keys)),
        (1 | 2, Ok(expected)) => {
            let found = aim!(id, plain, aimed, get_version(&keys[0])).unwrap();
            return assert_eq!(found.map(Version::from), expected[0]);
        }
        _ => aim!(id, plain, aimed, get(&keys[0])).map(|value| vec![value]),
    };
    check_values(spaces, found, expected);
}

pub fn check_values(spaces: &Spaces, found: Result<Vec<Option<Bytes>>>, expected: Expected) {
    match (found, expected) {
        (Ok(found), Ok(expected)) => {
            let values = expected.into_iter().map(|version| Some(version?.value.bytes));
            assert_eq!(found, Vec::from_iter(values));
        }
        (Err(error), Err(failures)) if failures.explain(spaces, &error) => {}
        (found, expected) => panic!("got {found:?}, not {expected:?}"),
    }
}

pub fn use_savepoints(Run { draw, open, log, .. }: &mut Run, index: usize) {
    let txn = &mut open.txns[index];
    if let Some(&dropped) = draw.rng.choice(&txn.dropped_savepoints) {
        assert_fails!(txn.real.rollback_to(dropped), Error::InvalidSavepoint);
    }
    let Some(nth) = draw.index(txn.savepoints.len()).filter(|_| !draw.one_in(3)) else {
        txn.savepoints.push((txn.real.savepoint(), txn.draft.clone()));
        return;
    };
    let (savepoint, draft) = txn.savepoints[nth].clone();
    let kept = if draw.one_in(3) {
        txn.real.release(savepoint).unwrap();
        nth
    } else {
        log.note(format!("{:?} rolls back to {draft:?}", txn.real));
        log.reach("savepoint rolled back", draft != txn.draft);
        txn.real.rollback_to(savepoint).unwrap();
        txn.draft = draft;
        nth + 1
    };
    txn.dropped_savepoints.extend(txn.savepoints.drain(kept..).map(|(savepoint, _)| savepoint));
}

pub fn end(run: &mut Run) {
    if let Some(index) = run.draw.index(run.open.txns.len()) {
        finish(run, index);
    }
}
