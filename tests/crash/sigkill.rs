//! A real process on the real filesystem, killed under load.

use std::thread;
use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::{Db, Durability, Error, Options};

use crate::child::{self, Writer};
use crate::harness::{Context, Outcome, ensure, for_seeds};
use crate::load::{self, Counts};

fn kill_again_and_again(seed: u64) -> Outcome<usize> {
    const KILLS: usize = 10;
    let (dir, mut rng) = (tempfile::tempdir()?, Rng::with_seed(seed));
    let durability = [Durability::Sync, Durability::Buffered][seed as usize % 2];
    let mut promised = Counts::default();
    for kill in 1..=KILLS {
        let mut writer = Writer::spawn(dir.path(), durability)?;
        // Without this wait, the kill lands in creation or recovery.
        if rng.u8(..4) > 0 {
            writer.wait_for_commits(rng.usize(1..150))?;
        }
        thread::sleep(Duration::from_micros(rng.u64(..4000)));
        let acknowledged = writer.kill()?;
        promised = std::array::from_fn(|writer| promised[writer].max(acknowledged[writer]));

        // Otherwise the next child does the recovery.
        if rng.bool() || kill == KILLS {
            let db = load::tiny(Options::new()).open(dir.path())?;
            promised = load::check_history(&db, promised).during(format_args!("kill {kill}"))?;
            let problems = db.verify()?.problems;
            ensure!(problems.is_empty(), "verify found {problems:?}");
        }
    }
    Ok(KILLS)
}

#[test]
fn a_killed_process_loses_no_acknowledged_commit() -> Outcome {
    child::write_if_child()?;
    for_seeds(0..2, "kills", kill_again_and_again)
}

#[test]
#[ignore = "long run"]
fn long_killed_processes() -> Outcome {
    for_seeds(100..150, "kills", kill_again_and_again)
}

#[test]
fn a_second_writer_is_refused_until_the_first_is_killed() -> Outcome {
    let dir = tempfile::tempdir()?;
    let mut first = Writer::spawn(dir.path(), Durability::Sync)?;
    first.wait_for_commits(5)?;
    match Db::open(dir.path()) {
        Err(Error::Locked { pid, .. }) => assert_eq!(pid, Some(first.id())),
        other => panic!("the second writer got {other:?}"),
    }
    let acknowledged = first.kill()?;
    let db = Db::open(dir.path())?;
    let counts = load::check_history(&db, acknowledged)?;
    load::commit(&db, 0, counts[0] + 1, Durability::Sync)?;
    Ok(())
}
