//! What a forked child does with the handles that it inherits does not reach the parent's database.

#![allow(clippy::unwrap_used, reason = "tests fail by panicking")]

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, panic, process, thread};

use mini_mvcc_lsm::{Db, Error, LockMode, Options, Result};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, alarm, fork};

/// Runs `child` on `handles` in a forked process, waits for it, and gives them back.
#[allow(unsafe_code, reason = "there is no safe way to fork")]
fn in_a_child<T>(handles: T, child: impl FnOnce(T)) -> T {
    // SAFETY: the child needs no lock but the allocator's, which the C library makes safe to fork.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            let ended = panic::catch_unwind(panic::AssertUnwindSafe(|| child(handles)));
            process::exit(ended.is_err().into())
        }
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
            handles
        }
    }
}

fn contents(dir: &Path) -> Vec<Vec<u8>> {
    let mut files: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files.iter().map(|file| fs::read(file).unwrap()).collect()
}

fn a_child_that_drops_closes_or_writes_touches_nothing() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(&dir)?;
    db.put("before", "")?;
    let (mut txn, mut ingest) = (db.begin(), db.begin_ingest()?);
    txn.lock("locked", LockMode::Exclusive)?;
    txn.put("locked", "")?;
    ingest.put("ingested", "")?;
    let (before, scan) = (contents(dir.path()), db.scan(..));

    let handles = in_a_child((db, txn, ingest, scan), drop);
    let handles = in_a_child(handles, |(db, ..)| db.close().unwrap());
    let (db, txn, ingest, _) = in_a_child(handles, |(db, txn, mut ingest, _)| {
        let outcomes = [
            db.put("child", "").map(drop),
            db.flush(),
            db.pin("child", 1),
            db.resume(),
            txn.commit().map(drop),
            ingest.put("more", ""),
        ];
        assert!(
            outcomes.iter().all(|outcome| matches!(outcome, Err(Error::Forked))),
            "{outcomes:?}"
        );
        assert!(matches!(Db::open(&dir), Err(Error::Locked { .. })));
        assert!(
            Options::new().read_only(true).open(&dir).unwrap().get("before").unwrap().is_some()
        );
    });
    assert!(contents(dir.path()) == before);
    assert!(matches!(Db::open(&dir), Err(Error::Locked { .. })));

    txn.commit()?;
    ingest.commit()?;
    db.close()?;
    assert_eq!(Db::open(&dir)?.scan(..).count(), 3);
    Ok(())
}

fn a_child_drops_its_readers_whatever_the_parents_threads_were_doing() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let (db, done) = (Db::open(&dir)?, AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                drop(db.snapshot());
            }
        });
        // A child that hangs is ended by its alarm, and fails the test.
        let forks = panic::AssertUnwindSafe(|| {
            for _ in 0..200 {
                in_a_child(db.snapshot(), |snapshot| drop((alarm::set(10), snapshot)));
            }
        });
        let outcome = panic::catch_unwind(forks);
        done.store(true, Relaxed);
        outcome.unwrap();
    });
    Ok(())
}

fn main() -> Result<()> {
    a_child_drops_its_readers_whatever_the_parents_threads_were_doing()?;
    a_child_that_drops_closes_or_writes_touches_nothing()
}
