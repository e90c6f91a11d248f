//! What must hold after an injected failure, and the ways back to a working database.

use mini_mvcc_lsm::Error;

use super::driver::Run;
use super::workload::Step;
use crate::disk::{Call, INJECTED};
use crate::harness::{Context, DB, Outcome, bail, ensure};

/// Judges the `result` of `step`, and leaves the database open and writable.
pub fn recover(run: &mut Run, step: &Step, result: Outcome) -> Outcome {
    let failed = run.disk.take_failed();
    let must_stop = stops_writes(step, &failed, result.is_err());
    match result {
        Err(failure) if !failure.0.contains(INJECTED) => return Err(failure),
        Ok(()) if !must_stop => return Ok(()),
        _ => {}
    }

    if let Some(db) = run.db.clone() {
        run.model.check(&db).during("reading after the failure")?;
        if must_stop {
            match db.put("refused", "") {
                Err(Error::Stopped { cause, .. }) if cause.to_string().contains(INJECTED) => {}
                other => bail!("after {} failed, a write gave {other:?}", failed[0]),
            }
        }
    }
    let way_back = run.rng.u8(..6);
    if way_back == 0 && run.db.is_some() {
        // On a disk that is still full, this may fail, but may do no harm.
        expect_only_injected(resume(run))?;
    }
    run.disk.mend();
    let recovered = match way_back {
        0..3 if run.db.is_some() => resume(run).during("resuming"),
        0..4 => {
            let was_stopped = must_stop && run.db.is_some();
            let closed = run.close();
            ensure!(closed.is_err() || !was_stopped, "close hid the failure of {}", failed[0]);
            expect_only_injected(closed)?;
            run.open(None).during("reopening")
        }
        _ => run.crash(run.disk.image(), way_back == 5).during("crashing after the failure"),
    };
    run.disk.take_failed();
    recovered
}

/// A failed sync of the database's own files stops writes, and so does any failure in the background.
fn stops_writes(step: &Step, failed: &[Call], step_failed: bool) -> bool {
    let is_own = |call: &Call| match step {
        // Until it commits, an ingest's tables are no part of the database.
        Step::Ingest(_) => call.path.extension().is_some_and(|extension| extension == "wal"),
        Step::Reopen(_) | Step::Salvage => false,
        _ => call.path.starts_with(DB),
    };
    let in_background = matches!(step, Step::Work) && step_failed;
    failed.iter().any(|call| in_background || call.op.is_sync() && is_own(call))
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
