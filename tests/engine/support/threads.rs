//! Waiting for other threads by what they do, never by how long they take.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mini_mvcc_lsm::Db;

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Runs `work`, and fails if it hangs.
#[track_caller]
pub fn finishes<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let thread = thread::spawn(work);
    eventually("the work finishes", || thread.is_finished());
    thread.join().unwrap()
}

/// Starts `work` on a thread, and returns once it is waiting for a lock.
#[track_caller]
pub fn spawn_waiter<T: Send + 'static>(
    db: &Db,
    work: impl FnOnce(Db) -> T + Send + 'static,
) -> JoinHandle<T> {
    let (waits, own) = (db.stats().lock_waits, db.clone());
    let thread = thread::spawn(move || work(own));
    eventually("it waits for a lock", || thread.is_finished() || db.stats().lock_waits > waits);
    assert!(!thread.is_finished(), "it did not wait");
    thread
}

/// Runs `work` on each of `threads` threads, and repeats `meanwhile` until they are done.
pub fn during<T: Send>(
    threads: u32,
    work: impl Fn(u32) -> T + Sync,
    mut meanwhile: impl FnMut() + Send,
) -> Vec<T> {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let (work, done) = (&work, &done);
        scope.spawn(move || {
            meanwhile();
            while !done.load(Ordering::SeqCst) {
                meanwhile();
            }
        });
        let workers: Vec<_> = (0..threads).map(|n| scope.spawn(move || work(n))).collect();
        let results: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, Ordering::SeqCst);
        results.into_iter().map(Result::unwrap).collect()
    })
}
