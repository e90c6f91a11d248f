//! Write skew, and its two cures.
//!
//! One of two doctors must stay on call. Each sees that the other is on call, and signs off. They
//! write different keys, so snapshot isolation finds no conflict, and no one is left.
//!
//! Run it with `cargo run -p mini-mvcc-lsm --example write_skew`.

use std::thread;

use mini_mvcc_lsm::{Db, Error, Isolation, LockMode, Result, Transaction};

const DOCTORS: [&str; 2] = ["on-call/alice", "on-call/bob"];

/// Signs `doctor` off, provided that someone else stays.
fn sign_off(txn: &mut Transaction, doctor: &str) -> Result<()> {
    let on_call = txn.scan_prefix("on-call/").collect::<Result<Vec<_>>>()?;
    if on_call.len() > 1 {
        txn.delete(doctor)?;
    }
    Ok(())
}

/// Both decide before either commits. Returns the outcome of the second commit.
fn race(db: &Db, isolation: Isolation) -> Result<Result<u64>> {
    let (mut first, mut second) = (db.begin_with(isolation), db.begin_with(isolation));
    sign_off(&mut first, DOCTORS[0])?;
    sign_off(&mut second, DOCTORS[1])?;
    first.commit()?;
    Ok(second.commit())
}

/// Whoever changes the rota takes the same lock first, and then reads the latest commit.
fn sign_off_with_a_lock(db: &Db, doctor: &str) -> Result<()> {
    db.transact(Isolation::ReadCommitted, |txn| {
        txn.lock("rota", LockMode::Exclusive)?;
        sign_off(txn, doctor)
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path())?;
    let start_shift = || db.ingest(DOCTORS.map(|doctor| (doctor, "")));
    let on_call = || db.scan_prefix("on-call/").try_fold(0, |count, row| row.map(|_| count + 1));

    start_shift()?;
    race(&db, Isolation::Snapshot)??;
    assert_eq!(on_call()?, 0);
    println!("Snapshot: both commit, and no one is on call.");

    start_shift()?;
    let Err(conflict @ Error::Conflict { .. }) = race(&db, Isolation::Serializable)? else {
        return Err("the second commit should have conflicted".into());
    };
    assert_eq!(on_call()?, 1);
    println!("Serializable: one stays on call, since the second commit fails.\n  {conflict}");

    start_shift()?;
    let requests = DOCTORS.map(|doctor| {
        let db = db.clone();
        thread::spawn(move || sign_off_with_a_lock(&db, doctor))
    });
    for request in requests {
        request.join().map_err(|_| "a request panicked")??;
    }
    assert_eq!(on_call()?, 1);
    println!("A lock: one stays on call, since the second waits and then sees the first's change.");
    Ok(db.close()?)
}
