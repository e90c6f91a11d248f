//! The workloads of the quick power cuts reach all that they are meant to.

use std::collections::BTreeSet;

use mini_mvcc_lsm::Strategy;

use crate::disk::{Call, Op};
use crate::harness::Outcome;
use crate::power_cuts::{QUICK_SEEDS, quick_workload};
use crate::sim::{Run, Step, Write};

#[test]
fn the_quick_workloads_reach_every_kind_of_work() -> Outcome {
    let (mut steps, mut calls, mut strategies) = (String::new(), Vec::new(), Vec::new());
    for seed in QUICK_SEEDS {
        let workload = quick_workload(seed);
        let run = Run::new(&workload).complete()?;
        steps += &format!("{:?}", workload.steps);
        calls.extend(run.disk.calls());
        strategies.extend(run.compacted_by);
    }
    let kinds = "Buffered PutExpiring Add Append Wait DeleteRange Ingest Revert Create Drop Flush Compact( CompactRange Collect Forget TogglePin Retain Checkpoint Salvage Reopen Kill PowerCut Break";
    for kind in kinds.split(' ') {
        assert!(steps.contains(kind), "{kind}");
    }
    assert!(strategies.contains(&Strategy::Leveled) && strategies.contains(&Strategy::Tiered));
    // A closed log is appended to, and a log that was filled with zeros is cut back on closing.
    for op in [Op::OpenWritable, Op::Truncate] {
        assert!(calls.iter().any(|call| call.is(op, ".wal")), "{op:?}");
    }
    Ok(())
}

#[test]
fn the_quick_workloads_reach_every_turn_in_the_life_of_a_value() -> Outcome {
    let mut missed = BTreeSet::from([
        "rollover",
        "reopening",
        "moving",
        "ingest",
        "append",
        "drop",
        "expiry",
        "expiry commit",
    ]);
    for seed in QUICK_SEEDS {
        let workload = quick_workload(seed);
        let run = Run::new(&workload).complete()?;
        let calls = run.disk.calls();
        let by_step = run.calls_by_step.windows(2).map(|ends| &calls[ends[0]..ends[1]]);
        let in_steps =
            workload.steps.iter().zip(by_step).filter_map(|(step, calls)| turn_in(step, calls));
        for turn in in_steps.chain(turns_in_history(&run)) {
            missed.remove(turn);
        }
    }
    assert!(missed.is_empty(), "{missed:?}");
    Ok(())
}

fn turn_in(step: &Step, calls: &[Call]) -> Option<&'static str> {
    let has = |op| calls.iter().any(|call| call.is(op, ".val"));
    let has_copy =
        calls.windows(2).any(|pair| pair[0].is(Op::Read, ".val") && pair[1].is(Op::Write, ".val"));
    let changes = Vec::from_iter(calls.iter().filter(|call| !call.op.only_reads()));
    let has_rollover = changes
        .windows(2)
        .any(|pair| pair[0].is(Op::Write, ".val") && pair[1].is(Op::Create, ".val"));
    let is_put = |write: &Write| matches!(write, Write::Put(..) | Write::PutExpiring(..));
    match step {
        Step::Commit(..) if has_rollover => Some("rollover"),
        Step::Commit(writes, _) if has(Op::Write) && !writes.iter().any(|(_, it)| is_put(it)) => {
            Some("append")
        }
        Step::Reopen(_) if has(Op::OpenWritable) => Some("reopening"),
        Step::Work | Step::Reclaim | Step::Compact(_) if has_copy => Some("moving"),
        Step::Ingest(_) if has(Op::Write) => Some("ingest"),
        _ => None,
    }
}

fn turns_in_history(run: &Run) -> impl Iterator<Item = &'static str> {
    let (model, latest) = (&run.model, run.model.acknowledged);
    let is_large = |value: &String| value.len() >= run.workload.large_value_bytes;
    let mut drops = model.at(latest).drops.iter();
    let has_dropped = drops.any(|(ts, name)| model.rows_at(name, ts - 1).values().any(is_large));
    let has_expired = (0..latest)
        .any(|ts| model.at(ts).contents.at(model.at(ts + 1).time) != model.at(ts).contents);
    [("drop", has_dropped), ("expiry", has_expired), ("expiry commit", run.expiry_commits > 0)]
        .into_iter()
        .filter_map(|(turn, is_reached)| is_reached.then_some(turn))
}
