//! What must hold after an injected failure, and the ways back to a working database.

use mini_mvcc_lsm::Error;

use super::driver::Run;
use super::workload::Step;
use crate::disk::{Call, Disk, INJECTED, Op};
use crate::harness::{Context, DB, Outcome, bail, ensure};

/// Judges the `result` of `step`, and leaves the database open and writable.
pub fn recover(run: &mut Run, step: &Step, result: Outcome) -> Outcome {
    let mut failed = run.disk.take_failed();
    if let Some(first) = failed.first_mut() {
        *first = as_part_of(first.clone(), &run.disk);
    }
    let must_stop = !matches!(step, Step::Reopen(_) | Step::Salvage)
        && failed.iter().any(|call| leaves_doubt(call, &run.disk));
    // A commit or a manifest that cannot be confirmed to be in place is in doubt too.
    let was_check =
        |call: &Call| matches!(call.op, Op::Status | Op::Read) && !call.is(call.op, ".sst");
    let has_stopped = || run.db.as_ref().is_some_and(|db| db.stats().failure.is_some());
    // Before a commit is logged, its calls do not tell its own value file from that of a flush that it does.
    let was_new_value = |call: &Call| {
        matches!(step, Step::Commit(..) | Step::Revert(..)) && call.is(Op::Sync, ".val")
    };
    let may_stop = failed.iter().any(|call| was_check(call) || was_new_value(call));
    let must_stop = must_stop || may_stop && has_stopped();
    match result {
        Err(failure) if !failure.0.contains(INJECTED) => return Err(failure),
        Ok(()) if !must_stop => return Ok(()),
        _ => {}
    }

    if let Some(db) = run.db.clone() {
        run.disk.return_descriptors();
        run.model.check(&db).during("reading after the failure")?;
        let failure = db.stats().failure;
        ensure!(failure.is_some() == must_stop, "{failed:?} failed, and stats say {failure:?}");
        if !must_stop {
            run.disk.mend();
            return run.act(|run| run.model.check(&db).map(|settled| run.model = settled));
        }
        match db.put("refused", "") {
            Err(Error::Stopped { cause, .. }) if cause.to_string().contains(INJECTED) => {}
            other => bail!("after {} failed, a write gave {other:?}", failed[0]),
        }
    }
    run.observe().during("after the failure")?;
    let way_back = run.rng.u8(..6);
    if way_back == 0 && run.db.is_some() {
        // On a disk that is still full, this may fail, but may do no harm.
        expect_only_injected(resume(run))?;
    }
    run.disk.mend();
    let recovered = match way_back {
        0..3 if run.db.is_some() => resume(run).during("resuming"),
        0..4 => {
            let was_stopped = run.db.is_some();
            let closed = run.close();
            ensure!(closed.is_err() || !was_stopped, "close hid the failure of {}", failed[0]);
            expect_only_injected(closed)?;
            run.observe().during("after the failure and a close")?;
            run.open(None).during("reopening")
        }
        _ => run.crash(run.disk.image(), way_back == 5).during("crashing after the failure"),
    };
    run.disk.take_failed();
    recovered
}

/// The first sync of a value file goes on to its directory, and fails if that does.
fn as_part_of(call: Call, disk: &Disk) -> Call {
    let calls = if call.op == Op::SyncDir { disk.calls() } else { return call };
    let mut before = calls[..disk.first_failure()].iter().rev().filter(|it| !it.op.only_reads());
    before.next().filter(|earlier| earlier.is(Op::Sync, ".val")).cloned().unwrap_or(call)
}

/// Only a failed change to a log in use or to the directory's names, or a failed sync of the values of
/// logged commits, may stop writes, and it must.
fn leaves_doubt(call: &Call, disk: &Disk) -> bool {
    // A new log is written and synced before the manifest that puts it to use is renamed.
    let is_in_use = || {
        let calls = disk.calls();
        let since_created = calls
            .iter()
            .rev()
            .take_while(|earlier| (earlier.op, &earlier.path) != (Op::Create, &call.path));
        let mut up_to_last_try = since_created.skip_while(|later| *later != call);
        up_to_last_try.any(|earlier| earlier.is(Op::Rename, "MANIFEST"))
    };
    // A job finishes its own value file before anything more is logged.
    let serves_the_log = || {
        let calls = disk.calls();
        let is_opening =
            |it: &Call| it.path == call.path && matches!(it.op, Op::Create | Op::OpenWritable);
        let since_opened = calls.iter().rev().take_while(|earlier| !is_opening(earlier));
        let was_reopened =
            calls.iter().rfind(|it| is_opening(it)).is_some_and(|it| it.op != Op::Create);
        was_reopened
            || since_opened.skip_while(|later| *later != call).any(|it| it.is(Op::Write, ".wal"))
    };
    call.path.starts_with(DB)
        && match call.op {
            Op::Rename | Op::SyncDir => true,
            Op::Sync if call.is(Op::Sync, ".val") => serves_the_log(),
            Op::Write | Op::Sync | Op::Truncate => call.is(call.op, ".wal") && is_in_use(),
            Op::LockRange => is_in_use(),
            _ => false,
        }
}

fn resume(run: &mut Run) -> Outcome {
    run.act(|run| {
        let db = run.db()?;
        db.resume()?;
        run.model = run.model.check(&db)?;
        Ok(())
    })
}

fn expect_only_injected(result: Outcome) -> Outcome {
    result.or_else(|failure| if failure.0.contains(INJECTED) { Ok(()) } else { Err(failure) })
}
