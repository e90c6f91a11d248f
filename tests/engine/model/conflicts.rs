//! The end of a transaction. The model says exactly which commits conflict, and which fail.

use mini_mvcc_lsm::{Bytes, ConflictKind, Error, Isolation, KeyRange, Timestamp};

use super::edits::resolve;
use super::oracle::{Id, Oracle};
use super::run::Run;
use super::state::overlap;
use super::time::Millis;
use super::txns::Txn;

type Ranges = Vec<(Id, KeyRange)>;

fn is_among(ranges: &[(Id, KeyRange)], id: Id, key: &[u8]) -> bool {
    ranges.iter().any(|(ours, range)| *ours == id && range.contains(key))
}

/// The keys that no other commit may have written, by the kind of conflict that it would be.
pub fn guarded(txn: &Txn, kind: ConflictKind) -> Ranges {
    match (kind, txn.isolation) {
        _ if txn.draft.is_empty() => Vec::new(),
        (ConflictKind::Write, Isolation::Snapshot | Isolation::Serializable) => {
            let (reads, mut written) = (txn.reads(), Ranges::new());
            for (&id, edits) in &txn.draft {
                // An update conflicts only if its key is also read.
                let points = edits.points.iter();
                let points = points
                    .filter(|(key, edits)| !edits[0].is_update() || is_among(&reads, id, key));
                written.extend(points.map(|(key, _)| (id, (key..=key).into())));
                written.extend(edits.ranges.iter().map(|range| (id, range.clone())));
            }
            written
        }
        (ConflictKind::Read, Isolation::Serializable) => txn.reads(),
        _ => Vec::new(),
    }
}

/// The versions among `read` that the transaction could see, and that have expired by `time`.
fn expired(txn: &Txn, oracle: &Oracle, read: &Ranges, time: Millis) -> Vec<(Id, Bytes, Timestamp)> {
    let mut expired = Vec::new();
    for (id, range) in read {
        let seen = oracle.seen(*id, txn.hold.at());
        let values =
            seen.values().filter(|(key, value)| value.has_expired(time) && range.contains(key));
        expired.extend(values.map(|(key, _)| (*id, key.clone(), seen.state[key].ts)));
    }
    expired
}

pub fn finish(run: &mut Run, index: usize) {
    let txn = run.open.txns.swap_remove(index);
    if txn.has_failed_scan || run.draw.one_in(10) {
        run.log.note(format!("roll back {:?}", txn.real));
        return txn.real.rollback();
    }
    run.log.note(format!("at {} commit {:?}", run.latest() + 1, txn.real));
    let (written, read) = (guarded(&txn, ConflictKind::Write), guarded(&txn, ConflictKind::Read));
    let (visited, time) = (Vec::from_iter(txn.visited()), run.present());
    let named = txn.draft.keys().chain(read.iter().map(|(id, _)| id)).map(|&id| &run.spaces[id]);
    let dropped = Vec::from_iter(named.filter_map(|space| space.dropped_at.and(Some(space.name))));
    let expired = expired(&txn, &run.oracle, &read, time);
    let rivals = run.oracle.after(txn.hold.ts);
    let clash = rivals.iter().find(|rival| {
        rival.parts.iter().any(|(id, theirs)| {
            let theirs = theirs.footprint();
            let mut ours = written.iter().chain(&read).filter(|(ours, _)| ours == id);
            ours.any(|(_, ours)| theirs.iter().any(|theirs| !overlap(ours, theirs).is_empty()))
        })
    });
    match (txn.real.commit(), clash, resolve(&txn.draft, &run.oracle, time)) {
        (Ok(ts), None, _) if txn.draft.is_empty() => assert_eq!(ts, txn.hold.ts),
        (Ok(ts), None, Ok(parts)) if dropped.is_empty() && expired.is_empty() => {
            run.log.reach(
                "serializable commit past other commits",
                !read.is_empty() && !rivals.is_empty(),
            );
            let is_contended = txn.draft.iter().any(|(&id, edits)| {
                let mut keys = edits.points.keys();
                keys.any(|key| rivals.iter().any(|rival| rival.writes(id).of(key).is_some()))
            });
            run.log.reach(
                "update committed past a write of its key",
                is_contended && txn.isolation != Isolation::ReadCommitted,
            );
            run.log.reach("transaction wrote several keyspaces", parts.len() > 1);
            run.committed(ts, parts);
        }
        (Err(Error::KeyspaceDropped { name, .. }), ..) if dropped.contains(&&*name) => {}
        (Err(error), _, Err(failures)) if failures.explain(&run.spaces, &error) => {
            run.log.reach("transaction failed by an add", true);
        }
        (Err(Error::Conflict { keyspace, key, ts, kind: ConflictKind::Expired, .. }), ..) => {
            let named = (run.spaces.named_at(&keyspace, ts).unwrap(), key, ts);
            assert!(expired.contains(&named), "{named:?} is not among {expired:?}");
            run.log.reach("conflict by expiry", true);
        }
        (Err(Error::Conflict { keyspace, key, ts, kind, .. }), Some(_), _) => {
            let id = run.spaces.named_at(&keyspace, ts).unwrap();
            let named_rival =
                rivals.iter().any(|rival| rival.ts == ts && rival.writes(id).of(&key).is_some());
            assert!(named_rival, "no commit at {ts} wrote {key:?} in {id}");
            let (ours, milestone) = if kind == ConflictKind::Write {
                (written, "write conflict")
            } else {
                (read, "read conflict")
            };
            assert!(is_among(&ours, id, &key), "{key:?} in {id} is no {milestone}");
            run.log.reach(milestone, true);
            run.log.reach("conflict outside the default keyspace", keyspace != "default");
            let by_cursor = kind == ConflictKind::Read && is_among(&visited, id, &key);
            run.log.reach("conflict on what a cursor moved over", by_cursor);
        }
        (outcome, clash, resolved) => panic!(
            "got {outcome:?}, but {dropped:?} are dropped, {expired:?} have expired, {:?} fail, and the clash is {:?}",
            resolved.err(),
            clash.map(|rival| (rival.ts, &rival.parts))
        ),
    }
}
