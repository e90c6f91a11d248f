//! Crashing at one moment of a run, and checking what is left.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use mini_mvcc_lsm::{Db, Error};

use super::contents::Contents;
use super::leaks::{check_new_keyspaces_are_empty, check_no_leak};
use super::model::Model;
use super::observer::Observer;
use super::workload::Workload;
use crate::disk::{Disk, Frame, Image, Op, Survival};
use crate::harness::{Context, DB, Outcome, ensure};

const MARKER: &str = "after recovery";

/// The disk right after one call, and what had been promised by then.
#[derive(Clone)]
pub struct Cut {
    pub frame: Frame,
    pub model: Arc<Model>,
    pub(super) backup: Option<Backup>,
}

/// The most recent checkpoint or salvage.
#[derive(Clone)]
pub(super) struct Backup {
    pub path: PathBuf,
    pub model: Arc<Model>,
    pub finished: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// One crash.
    Once,
    /// A second one at each file operation of the recovery from the first.
    AlsoInRecovery,
}

impl Cut {
    /// Crashes here in each way, and returns how many recoveries it checked.
    pub fn check_every_way(&self, work: &Workload, depth: Depth, rng: &mut Rng) -> Outcome<usize> {
        use Survival::{NamesOnly, Nothing, Random};
        let ways = [None, Some(Nothing), Some(NamesOnly), Some(Random), Some(Random)];
        let recoveries = ways
            .into_iter()
            .map(|way| self.check(work, way, depth, rng))
            .sum::<Outcome<usize>>()?;
        Ok(recoveries + self.check_after_a_reader(work, rng)?)
    }

    /// Lets a reader look, beside the writer or after its death, and then cuts the power.
    pub fn check_after_a_reader(&self, workload: &Workload, rng: &mut Rng) -> Outcome<usize> {
        // A writer that dies between a failed sync and its next call leaves no sign of the failure, and
        // the reader's own sync then succeeds. The book names this limit.
        let is_untold = self.frame.has_failed
            && [".wal", ".val"].iter().any(|kind| self.frame.call.is(Op::Sync, kind));
        let start = if rng.bool() && !is_untold { Disk::boot } else { Disk::beside_writer };
        let (disk, mut model) = (start(self.frame.image.clone(), 0), Model::clone(&self.model));
        if let Some(mut observer) = Observer::open(workload.options(&disk))? {
            observer.look(&mut model).during(format_args!("reading after {}", self.frame.call))?;
        }
        let frame = Frame { image: disk.image(), ..self.frame.clone() };
        let survival = if rng.bool() { Survival::Nothing } else { Survival::Random };
        let cut = Self { frame, model: Arc::new(model), backup: None };
        cut.check(workload, Some(survival), Depth::Once, rng).during("after a reader")
    }

    /// Cuts the power with this much surviving, or with `None` only kills the process.
    pub fn check(
        &self,
        workload: &Workload,
        survival: Option<Survival>,
        depth: Depth,
        rng: &mut Rng,
    ) -> Outcome<usize> {
        let Frame { call, image, .. } = &self.frame;
        let (mut image, model) = match survival {
            Some(kept) => (image.after_power_cut(kept, rng), self.model.after_power_cut()),
            None => (image.clone(), Model::clone(&self.model)),
        };
        // The machine may stay down for long, or come up with its clock reset.
        image.time = match rng.u8(..4) {
            0 => image.time + Duration::from_secs(rng.u64(..400)),
            1 => UNIX_EPOCH,
            _ => image.time,
        };
        let mut check = || {
            if let Some(backup) = &self.backup {
                backup.check(workload, &image).during(backup.path.display())?;
            }
            if rng.u8(..4) == 0 {
                check_without_recovery(workload, &image, &model).during("before recovery")?;
            }
            let (recoveries, written) = check_recovery(workload, &image, &model, depth, rng)?;
            if survival.is_none() {
                // What the killed process left unsynced is now the foundation of a synced commit.
                let disk = Disk::boot(written.after_power_cut(Survival::Nothing, rng), 0);
                let db = workload.options(&disk).open(DB)?;
                Contents::latest_in(&db).during("after the reopen and a power cut")?;
                let marker = db.get(MARKER)?;
                ensure!(
                    marker.is_some(),
                    "a commit synced after the reopen is lost in a power cut"
                );
            }
            Ok(recoveries)
        };
        match survival {
            Some(kept) => check().during(format_args!("power cut ({kept:?}) after {call}")),
            None => check().during(format_args!("kill after {call}")),
        }
    }
}

/// Recovers and commits. Returns the count of recoveries, and the disk after that commit.
fn check_recovery(
    workload: &Workload,
    image: &Image,
    model: &Model,
    depth: Depth,
    rng: &mut Rng,
) -> Outcome<(usize, Image)> {
    let disk = Disk::boot(image.clone(), rng.u64(..));
    if depth == Depth::AlsoInRecovery {
        disk.record();
    }
    let db = workload.options(&disk).open(DB)?;
    let recovered = model.check(&db)?;
    ensure!(db.snapshot().time()? >= image.time, "the present lies before the clock");
    let frames = disk.take_frames();
    let next = db.put(MARKER, "")?;
    ensure!(next > recovered.acknowledged, "the timestamp {next} was given out again");
    let written = disk.image();
    let has_drops = !recovered.at(recovered.acknowledged).drops.is_empty();
    if rng.u8(..if has_drops { 8 } else { 24 }) == 0 {
        check_new_keyspaces_are_empty(&db, workload)?;
        check_no_leak(&db, &disk)?;
        check_copy_without_links(&db, &disk, workload)?;
    }

    let (during, recovered) = (Arc::new(model.clone()), Arc::new(recovered));
    let (mut recoveries, last) = (1, frames.len());
    for (number, frame) in (1..).zip(frames) {
        let model = if number == last { recovered.clone() } else { during.clone() };
        let cut = Cut { frame, model, backup: None };
        let survival = if rng.u8(..3) == 0 { Survival::Nothing } else { Survival::Random };
        recoveries += cut.check(workload, Some(survival), Depth::Once, rng).during("recovering")?;
    }
    Ok((recoveries, written))
}

/// Whatever crashes have left at the ends of its files, a database can be copied to another filesystem.
pub(super) fn check_copy_without_links(db: &Db, disk: &Disk, workload: &Workload) -> Outcome {
    disk.refuse_hard_links();
    db.checkpoint("/elsewhere").during("copying to another filesystem")?;
    let problems = workload.options(disk).verify("/elsewhere")?.problems;
    ensure!(problems.is_empty(), "a copy on another filesystem has {problems:?}");
    Ok(())
}

/// What a crash leaves is not damage, and a read-only handle can read it as it is.
fn check_without_recovery(workload: &Workload, image: &Image, model: &Model) -> Outcome {
    let options = workload.options(&Disk::boot(image.clone(), 0)).read_only(true);
    match options.open(DB) {
        Err(Error::NoDatabase { .. }) if model.acknowledged == 0 => return Ok(()),
        db => model.check(&db?)?,
    };
    let problems = options.verify(DB)?.problems;
    ensure!(problems.is_empty(), "verify found {problems:?}");
    Ok(())
}

impl Backup {
    /// A copy is whole. Before it is finished it may also be refused, or hold no file at all.
    fn check(&self, workload: &Workload, image: &Image) -> Outcome {
        if !self.finished && image.files_in(&self.path).is_empty() {
            return Ok(());
        }
        match workload.options(&Disk::boot(image.clone(), 0)).open(&self.path) {
            Err(Error::IncompleteCopy { .. }) if !self.finished => Ok(()),
            db => self.model.check(&db?).map(drop),
        }
    }
}
