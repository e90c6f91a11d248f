//! A crash after every call that changes the disk.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::{Durability, Strategy};

use crate::disk::{Disk, Op};
use crate::harness::{Context, DB, Outcome, for_seeds, stepped_on};
use crate::sim::{Cut, DEFAULT, Depth, Run, Step, Workload, Write, commit};

pub const QUICK_SEEDS: Range<u64> = 0..6;

pub fn quick_workload(seed: u64) -> Workload {
    let mut workload = Workload::new(seed, 56);
    // This step is too rare to be sure of in so few.
    workload.steps.extend((seed == 0).then_some(Step::Salvage));
    workload
}

fn crash_everywhere(seeds: Range<u64>, steps: usize, depth: Depth) -> Outcome {
    for_seeds(seeds, "recoveries", |seed| crash_throughout(&Workload::new(seed, steps), depth))
}

fn crash_throughout(workload: &Workload, depth: Depth) -> Outcome<usize> {
    let (cuts, mut rng) = (Run::new(workload).complete()?.cuts, Rng::with_seed(workload.seed));
    let check = |(index, cut): (usize, &Cut)| {
        cut.check_every_way(workload, depth, &mut rng).during(format_args!("cut {index}"))
    };
    cuts.iter().enumerate().map(check).sum()
}

#[test]
fn a_crash_at_any_call_leaves_whole_commits_and_every_durable_one() -> Outcome {
    for_seeds(QUICK_SEEDS, "recoveries", |seed| {
        crash_throughout(&quick_workload(seed), Depth::Once)
    })
}

#[test]
fn a_drop_holds_whichever_step_takes_it_from_the_log_to_a_manifest() -> Outcome {
    let reopen = Step::Reopen(Strategy::Leveled);
    let steps =
        [Step::Flush, Step::Work, Step::Create("left"), Step::Checkpoint, Step::Salvage, reopen];
    for_seeds(0..steps.len() as u64, "recoveries", |seed| {
        let (mut workload, rng) = (Workload::plain(seed, 0), &mut Rng::with_seed(seed));
        let mut write = || commit(rng, &["left"], Durability::Buffered);
        let next = steps[seed as usize % steps.len()].clone();
        workload.steps = vec![write(), Step::Flush, write(), Step::Drop("left"), next, write()];
        crash_throughout(&workload.varied(), Depth::Once)
    })
}

#[test]
fn a_second_crash_at_any_call_of_recovery_loses_nothing_more() -> Outcome {
    crash_everywhere(6..7, 14, Depth::AlsoInRecovery)?;
    // This one drops a keyspace early.
    crash_everywhere(8..9, 10, Depth::AlsoInRecovery)
}

#[test]
fn crashes_and_failures_one_after_another_lose_nothing() -> Outcome {
    for_seeds(1000..1035, "steps", survive_long_workload)
}

#[test]
fn drop_that_only_a_resume_completes_frees_its_files() -> Outcome {
    survive(&Workload::plain(2087, 150)).map(drop)
}

#[test]
fn an_empty_append_to_an_expired_large_value_leaves_the_next_value_whole() -> Outcome {
    let (mut workload, large) = (Workload::plain(0, 0), "large".repeat(9));
    let writes = [
        Write::PutExpiring("k00".into(), large.clone(), Duration::from_secs(1).into()),
        Write::Append("k00".into(), String::new()),
        Write::Put("k01".into(), large),
    ];
    workload.large_value_bytes = 30;
    workload.steps = writes.map(|it| Step::Commit(vec![(DEFAULT, it)], Durability::Sync)).into();
    survive(&workload).map(drop)
}

#[test]
#[ignore = "long run"]
fn long_a_crash_at_any_call() -> Outcome {
    crash_everywhere(100..130, 100, Depth::Once)
}

#[test]
#[ignore = "long run"]
fn long_a_second_crash_at_any_call_of_recovery() -> Outcome {
    crash_everywhere(200..206, 40, Depth::AlsoInRecovery)
}

#[test]
#[ignore = "long run"]
fn long_crashes_and_failures_one_after_another() -> Outcome {
    for_seeds(2000..4000, "steps", survive_long_workload)
}

fn survive_long_workload(seed: u64) -> Outcome<usize> {
    survive(&Workload::new(seed, 150))
}

fn survive(workload: &Workload) -> Outcome<usize> {
    let run = Run::new(workload).complete()?;
    // The fault of one of the last steps may not have struck yet.
    run.disk.mend();
    run.check_at_the_end()?;
    Ok(workload.steps.len())
}

#[test]
fn a_seed_replays_the_same_calls_and_bytes() -> Outcome {
    let workload = Workload::new(3, 200);
    let [first, second] = [(); 2].map(|()| Run::new(&workload).complete());
    let (first, second) = (first?.disk, second?.disk);
    assert!(first.calls().iter().any(|call| call.op == Op::Remove));
    assert!(first.calls() == second.calls());
    assert!(first.image().files_in(DB) == second.image().files_in(DB));
    Ok(())
}

#[test]
fn records_inside_a_torn_value_are_not_taken_for_the_logs_own() -> Outcome {
    let log_of = |disk: &Disk| {
        let mut files = disk.image().files_in(DB).into_iter();
        files.find(|(path, _)| path.extension().is_some_and(|kind| kind == "wal")).unwrap()
    };
    let (other, disk) = (Disk::empty(), Disk::empty());
    let (other_db, db) = (stepped_on(&other).open(DB)?, stepped_on(&disk).open(DB)?);
    for number in 0..20 {
        other_db.put("key", number.to_string())?;
    }
    db.put("key", "synced")?;
    db.put("a copy of another log", log_of(&other).1)?;

    let (path, mut log) = log_of(&disk);
    log.pop();
    let db = stepped_on(&Disk::boot(disk.image().with_file(&path, Some(log))?, 0)).open(DB)?;
    assert_eq!((db.latest_ts(), db.get("key")?), (1, Some("synced".into())));
    Ok(())
}
