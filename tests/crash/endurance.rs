//! What goes wrong only after much work, or many restarts.

use fastrand::Rng;
use mini_mvcc_lsm::{Durability, Options};

use crate::disk::{Disk, Image};
use crate::harness::{DB, Outcome, for_seeds, options_on, stepped_on};
use crate::load::{self, Counts};

fn files_ending(image: &Image, suffix: &str) -> Vec<usize> {
    let files = image.files_in(DB).into_iter();
    files.filter(|(path, _)| path.to_string_lossy().ends_with(suffix)).map(|f| f.1.len()).collect()
}

#[test]
fn writes_go_on_after_kills_that_left_flushes_queued() -> Outcome {
    for_seeds(0..1, "kills", |_| {
        const KILLS: usize = 40;
        let (mut disk, mut commits) = (Disk::empty(), 0);
        // No background work runs, so each recovery adds to the tables that wait for compaction.
        for _ in 0..KILLS {
            let db = load::tiny(stepped_on(&disk)).open(DB)?;
            while files_ending(&disk.image(), ".wal").len() < 3 {
                commits += 1;
                load::commit(&db, 0, commits, Durability::Buffered)?;
            }
            disk = Disk::boot(disk.image(), 0);
        }
        let db = load::tiny(options_on(&disk)).open(DB)?;
        for number in commits + 1..=commits + 1000 {
            load::commit(&db, 0, number, Durability::Buffered)?;
        }
        load::check_history(&db, [commits + 1000, 0, 0])?;
        Ok(KILLS)
    })
}

fn drop_and_reopen(seed: u64) -> Outcome<usize> {
    const REOPENS: usize = 15;
    let (dir, mut rng) = (tempfile::tempdir()?, Rng::with_seed(seed));
    let mut promised = Counts::default();
    for _ in 0..REOPENS {
        let db = load::tiny(Options::new()).open(dir.path())?;
        let (before, commits) = (load::check_history(&db, promised)?, rng.u64(1..40));
        let written = load::on_each_writer(&db, |writer, first| {
            (first..first + commits)
                .try_for_each(|n| load::commit(&db, writer, n, Durability::Buffered).map(drop))
        })?;
        written.into_iter().collect::<Result<(), _>>()?;
        promised = before.map(|count| count + commits);
    }
    Ok(REOPENS)
}

#[test]
fn a_busy_database_can_be_dropped_and_reopened_at_once() -> Outcome {
    for_seeds(0..1, "reopens", drop_and_reopen)
}

#[test]
#[ignore = "long run"]
fn long_dropping_and_reopening() -> Outcome {
    for_seeds(100..130, "reopens", drop_and_reopen)
}

#[test]
fn thousands_of_flushes_leave_the_files_and_the_work_of_opening_bounded() -> Outcome {
    let disk = Disk::empty();
    let db = stepped_on(&disk).durability(Durability::Buffered).open(DB)?;
    // For each thousand flushes: the most bytes, files, and calls made by an open.
    let mut peaks = [[0; 3]; 4];
    for flush in 0..4000 {
        db.put(format!("key{}", flush % 5), format!("{flush:04}"))?;
        db.flush()?;
        db.settle()?;
        if flush % 37 == 0 {
            let (sizes, restarted) = (files_ending(&disk.image(), ""), Disk::boot(disk.image(), 0));
            assert_eq!(stepped_on(&restarted).open(DB)?.latest_ts(), db.latest_ts());
            let now = [sizes.iter().sum(), sizes.len(), restarted.calls().len()];
            let peak = &mut peaks[flush / 1000];
            *peak = std::array::from_fn(|measure| peak[measure].max(now[measure]));
        }
    }
    assert!(peaks[3].iter().zip(peaks[0]).all(|(&late, early)| late <= early * 3 / 2), "{peaks:?}");
    Ok(())
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "long run"]
fn long_compacting_two_gigabytes_takes_under_256_megabytes() -> Outcome {
    const ALONE: &str = "CRASH_CHILD_ALONE";
    const RUNS: u64 = 4;
    const ROWS: u64 = 2 << 20;
    // Peak memory is counted for a whole process.
    if std::env::var_os(ALONE).is_none() {
        let test = "endurance::long_compacting_two_gigabytes_takes_under_256_megabytes";
        let output = crate::child::rerun(test)?.env(ALONE, "1").output()?;
        let said = crate::harness::text([output.stdout, output.stderr].concat());
        println!("{said}");
        assert!(output.status.success() && said.contains("peak memory"));
        return Ok(());
    }

    let row = |number: u64| {
        let mut value = [0; 1024];
        Rng::with_seed(number).fill(&mut value);
        (number.to_be_bytes(), value)
    };
    let dir = tempfile::tempdir()?;
    let db = Options::new().manual_background().open(dir.path())?;
    for run in 0..RUNS {
        db.ingest((run..ROWS).step_by(RUNS as usize).map(row))?;
    }
    db.compact()?;
    assert!(db.stats().compaction_bytes_written >= 2 << 30);

    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let peak_mib = peak.unwrap().trim().parse::<u64>()? >> 10;
    println!("peak memory: {peak_mib} MiB");
    assert!(peak_mib < 256);

    let mut expected = (0..ROWS).map(row);
    for found in db.scan(..) {
        let ((key, value), expected) = (found?, expected.next().unwrap());
        assert!(key == expected.0[..] && value == expected.1[..]);
    }
    assert!(expected.next().is_none());
    Ok(())
}
