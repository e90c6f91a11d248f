//! `add` and `append`.

use std::thread;
use std::time::Duration;

use mini_mvcc_lsm::{Durability, Error, Isolation, LockMode, Result, Retention, WriteBatch};

use crate::support::{Call, copy_files, during, key, noise, number, open, stepped, text, tiny};

#[test]
fn each_builds_on_what_came_before_in_its_batch_or_transaction() -> Result<()> {
    const EXPECTED: &str = "a=15! b=3 c=x d=1 e=put g=-2";
    enum Step {
        Add(&'static str, i64),
        Append(&'static str, &'static str),
        Put(&'static str, &'static str),
        Delete(&'static str),
        DeleteRange(&'static str, &'static str),
    }
    use Step::*;
    let steps = [
        vec![Add("a", 4), Append("a", "0"), Add("a", -35), Append("a", "!")],
        vec![Put("b", "1"), Add("b", 2), Delete("c"), Append("c", "x")],
        vec![Add("d", 9), DeleteRange("d", "e"), Add("d", 1)],
        vec![Add("e", 1), Put("e", "put"), Add("f", 1), DeleteRange("f", "g"), Add("g", -2)],
    ];
    macro_rules! write_to {
        ($to:expr) => {
            for step in steps.iter().flatten() {
                _ = match *step {
                    Add(key, amount) => $to.add(key, amount),
                    Append(key, text) => $to.append(key, text),
                    Put(key, text) => $to.put(key, text),
                    Delete(key) => $to.delete(key),
                    DeleteRange(start, end) => $to.delete_range(start..end),
                };
            }
        };
    }
    for in_transaction in [false, true] {
        let (rig, db) = open(stepped());
        db.ingest(["a", "b", "c", "d", "e", "f"].map(|key| (key, "1")))?;
        if in_transaction {
            let mut txn = db.begin();
            write_to!(txn);
            assert_eq!(text(txn.scan(..)), EXPECTED);
            let mut cursor = txn.cursor(..);
            cursor.seek_first()?;
            assert_eq!(
                (cursor.entry().unwrap().1, txn.get("g")?.unwrap()),
                (&b"15!"[..], "-2".into())
            );
            txn.commit()?;
        } else {
            let mut batch = WriteBatch::new();
            write_to!(batch);
            db.write(batch)?;
        }
        assert_eq!(text(rig.options.open(copy_files(rig.path()).path())?.scan(..)), EXPECTED);
    }
    Ok(())
}

#[test]
fn text_or_an_overflow_fails_the_whole_commit() -> Result<()> {
    let (_rig, db) = open(stepped());
    let counters = db.keyspace("counters")?;
    counters.ingest([("large", i64::MAX.to_string()), ("text", "one".into())])?;
    let mut batch = WriteBatch::new();
    batch.put("k", "v").on(&counters).add("fine", 1).add("text", 1);
    assert_fails!(db.write(batch), Error::NotANumber { keyspace, key, .. } if keyspace == "counters" && key == "text");
    let mut txn = db.begin();
    txn.put("k", "v")?;
    txn.on_mut(&counters).add("large", 1)?;
    assert_fails!(txn.on(&counters).get("large"), Error::Overflow { .. });
    assert_fails!(txn.commit(), Error::Overflow { .. });
    assert_eq!((db.latest_ts(), counters.add("large", -1)?), (1, (i64::MAX - 1, 2)));
    Ok(())
}

#[test]
fn transaction_conflicts_over_an_add_only_if_it_also_reads_the_key() -> Result<()> {
    type Read = fn(&mini_mvcc_lsm::Transaction);
    let reads: [(Read, bool); 4] = [
        (|txn| drop(txn.get("other")), false),
        (|txn| txn.scan(.."k").for_each(drop), false),
        (|txn| drop(txn.get("k")), true),
        (|txn| txn.scan(..).for_each(drop), true),
    ];
    for isolation in [Isolation::ReadCommitted, Isolation::Snapshot, Isolation::Serializable] {
        for ((read, sees_it), first) in
            reads.into_iter().flat_map(|read| [(read, true), (read, false)])
        {
            let (_rig, db) = open(stepped());
            let mut txn = db.begin_with(isolation);
            if first {
                read(&txn);
            }
            txn.add("k", 1)?;
            if !first {
                read(&txn);
            }
            db.add("k", 10)?;
            let conflicts = sees_it && isolation != Isolation::ReadCommitted;
            assert_eq!(txn.commit().is_err_and(|error| error.is_retryable()), conflicts);
            assert_eq!(number(db.get("k")?), if conflicts { 10 } else { 11 });
        }
    }
    Ok(())
}

#[test]
fn add_is_a_write_to_everyone_elses_checks_and_locks() -> Result<()> {
    let (_rig, db) = open(stepped().lock_timeout(Duration::from_millis(10)));
    let mut txn = db.begin();
    txn.put("k", "5")?;
    db.add("k", 1)?;
    txn.lock("k", LockMode::Shared)?;
    assert_fails!(db.append("k", "0"), Error::LockTimeout { .. });
    assert_fails!(txn.commit(), Error::Conflict { .. });
    Ok(())
}

#[test]
fn eight_threads_on_one_key_lose_nothing_among_flushes_and_never_conflict() -> Result<()> {
    let (_rig, db) = open(tiny().retention(Retention::None));
    let add = |thread| {
        let sums = (0..500).map(|n| {
            db.put(key(thread), noise(n, 100)).unwrap();
            db.add("counter", 1).unwrap().0
        });
        sums.collect::<Vec<_>>()
    };
    let mut sums = during(8, add, || db.flush().unwrap()).concat();
    sums.sort_unstable();
    assert!(sums.into_iter().eq(1..=4000));
    assert_eq!(db.stats().conflicts, 0);
    Ok(())
}

#[test]
fn others_commit_while_the_old_value_is_read_and_their_writes_count() -> Result<()> {
    let (rig, db) = open(stepped().durability(Durability::Buffered));
    for (meanwhile, expected) in [(Some("10"), 11), (None, 1)] {
        db.ingest([("k", "100")])?;
        thread::scope(|scope| {
            let gate = rig.fs.hold(Call::TableRead);
            let adder = scope.spawn(|| db.add("k", 1));
            gate.wait_until_reached();
            meanwhile.map_or_else(|| db.delete("k"), |value| db.put("k", value)).unwrap();
            if meanwhile.is_none() {
                // This leaves no trace of the delete.
                db.compact().unwrap();
            }
            drop(gate);
            assert_eq!(adder.join().unwrap().unwrap().0, expected);
        });
    }
    Ok(())
}
