//! Runs a workload, keeps the model in step, and notes each moment at which power could fail.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::{Db, Options, Strategy, Timestamp};

use super::cut::{Backup, Cut, check_copy_without_links};
use super::failure;
use super::leaks::check_no_leak;
use super::model::Model;
use super::observer::Observer;
use super::workload::{Step, Workload};
use crate::disk::{Call, Disk, Frame, Image, Op, Survival};
use crate::harness::{Context, DB, Failure, Outcome, ensure};

pub struct Run<'a> {
    pub workload: &'a Workload,
    pub disk: Disk,
    pub model: Model,
    pub cuts: Vec<Cut>,
    /// The strategy behind each background compaction.
    pub compacted_by: Vec<Strategy>,
    /// How many calls had been made by the end of each step, the creation first.
    pub calls_by_step: Vec<usize>,
    /// The empty commits that the database has made to let expired values go.
    pub expiry_commits: usize,
    pub(super) db: Option<Db>,
    observer: Option<Observer>,
    /// Chooses where to crash, and how to recover from a failure.
    pub rng: Rng,
    /// Where the cuts of the last action that changed the disk begin.
    last_action: usize,
    backup: Option<Backup>,
    pub(super) actions: u64,
    openings: u64,
}

impl<'a> Run<'a> {
    pub fn new(workload: &'a Workload) -> Self {
        let disk = Disk::boot(Default::default(), workload.seed);
        disk.record();
        let (model, rng) = (Model::new(workload.retention), Rng::with_seed(workload.seed));

        Self {
            workload,
            disk,
            model,
            cuts: Vec::new(),
            compacted_by: Vec::new(),
            calls_by_step: Vec::new(),
            expiry_commits: 0,
            db: None,
            observer: None,
            rng,
            last_action: 0,
            backup: None,
            actions: 0,
            openings: 0,
        }
    }

    /// Creates the database and takes every step, recovering from injected failures on the way. The
    /// database stays open.
    pub fn complete(mut self) -> Outcome<Self> {
        let creation = Step::Reopen(self.workload.strategy);
        for (index, step) in [&creation].into_iter().chain(&self.workload.steps).enumerate() {
            let result = self.take(step);
            failure::recover(&mut self, step, result)
                .during(format_args!("step {index}, {:.60}", format!("{step:?}")))?;
            self.calls_by_step.push(self.disk.call_count());
        }
        Ok(self)
    }

    /// Reads everything once more, and sees that no file has been left behind.
    pub fn check_at_the_end(&self) -> Outcome {
        self.model.check(&self.db()?)?;
        self.disk.mend();
        check_no_leak(&self.db()?, &self.disk).during("at the end")?;
        check_copy_without_links(&self.db()?, &self.disk, self.workload)
    }

    pub fn db(&self) -> Outcome<Db> {
        self.db.clone().ok_or_else(|| Failure("the database is not open".into()))
    }

    fn options(&self) -> Options {
        self.workload.options(&self.disk)
    }

    /// Lets a reader in another process look. No crash can go back to before that.
    pub(super) fn observe(&mut self) -> Outcome {
        let looked = self.act(|run| {
            if run.observer.is_none() {
                run.observer = Observer::open(run.workload.options(&run.disk.for_bystander()))?;
            }
            run.observer.as_mut().map_or(Ok(()), |observer| observer.look(&mut run.model))
        });
        self.last_action = self.cuts.len().saturating_sub(1);
        looked.during("in another process")
    }

    fn take(&mut self, step: &Step) -> Outcome {
        if !matches!(step, Step::Kill | Step::PowerCut | Step::EndReader) {
            self.observe()?;
        }
        match step {
            Step::Reopen(strategy) => self.close().and_then(|()| self.open(Some(*strategy))),
            Step::Salvage => {
                self.close()?;
                self.back_up(|run, path| {
                    let report = run.options().salvage(DB, path)?;
                    // A file that could not be read is a loss, and the copy then promises less.
                    run.backup.take_if(|_| !report.losses.is_empty());
                    ensure!(report.losses.is_empty(), "salvage lost {:?}", report.losses);
                    Ok(report.latest_ts)
                })?;
                self.open(None)
            }
            Step::Checkpoint => self.back_up(|run, path| Ok(run.db()?.checkpoint(path)?)),
            Step::Kill | Step::PowerCut => {
                let cuts = &self.cuts[self.last_action..];
                // Right after a rename, others can see the most that is not yet durable.
                let renamed = cuts.iter().rposition(|cut| cut.frame.call.op == Op::Rename);
                let cut = &cuts[renamed
                    .filter(|_| self.rng.u8(..3) == 0)
                    .unwrap_or(self.rng.usize(..cuts.len()))];
                let image = cut.frame.image.clone();
                (self.model, self.backup) = (Model::clone(&cut.model), cut.backup.clone());
                self.crash(image, matches!(step, Step::PowerCut))
            }
            Step::EndReader => {
                self.observer = None;
                Ok(())
            }
            &Step::Wait(duration) => {
                self.disk.pass_time(duration);
                self.prepare_and_call(&Step::Read)
            }
            &Step::Break(fault, mut calls) => {
                self.disk.inject(fault, move |call| {
                    calls = calls.saturating_sub(usize::from(!call.op.only_reads()));
                    calls == 0
                });
                Ok(())
            }
            _ => self.prepare_and_call(step),
        }
    }

    fn back_up(&mut self, copy: impl FnOnce(&mut Self, &Path) -> Outcome<Timestamp>) -> Outcome {
        let path = PathBuf::from(format!("/backups/{}", self.actions));
        let model = Arc::new(self.model.clone());
        self.backup = Some(Backup { path: path.clone(), model: model.clone(), finished: false });
        self.act(|run| {
            let ts = copy(run, &path)?;
            ensure!(ts == model.acknowledged, "the copy ends at {ts}, not {}", model.acknowledged);
            run.backup = Some(Backup { path, model, finished: true });
            Ok(())
        })
    }

    pub(super) fn open(&mut self, strategy: Option<Strategy>) -> Outcome {
        let mut options = strategy.into_iter().fold(self.options(), Options::strategy);
        if !self.workload.expiry_commits {
            options = options.expiry_commits(false);
        }
        self.openings += 1;
        if self.openings.is_multiple_of(3) {
            options = options.large_value_bytes(self.workload.reopened_large_value_bytes);
        }
        self.act(|run| {
            let db = run.db.insert(options.open(DB)?);
            run.model = run.model.check(db)?;
            Ok(())
        })
    }

    pub(super) fn close(&mut self) -> Outcome {
        let Some(db) = self.db.take() else { return Ok(()) };
        self.act(|run| Ok(db.close().map(|()| run.model.durable = run.model.acknowledged)?))
    }

    /// Abandons the open database without closing it, and opens the one in `image`.
    pub(super) fn crash(&mut self, mut image: Image, loses_power: bool) -> Outcome {
        if loses_power {
            image = image.after_power_cut(Survival::Random, &mut self.rng);
            (self.model, self.observer) = (self.model.after_power_cut(), None);
        }
        self.disk.mend();
        // What this close writes is undone by the restart.
        self.db = None;
        self.disk.restart_from(image);
        // So that what the observer now sees is not promised of a moment before the crash.
        let call = Call { op: Op::Open, path: DB.into() };
        let frame = Frame { call, image: self.disk.image(), was_ignored: false, has_failed: false };
        self.cuts.push(Cut {
            frame,
            model: Arc::new(self.model.clone()),
            backup: self.backup.clone(),
        });
        self.observe()?;
        self.open(None)
    }

    /// Runs `action` and notes a cut after each change that it makes to the disk. The last cut is
    /// also the moment after it returns, so that one is held to everything it promised.
    /// Each action has a second of its own on the clock.
    pub(super) fn act(&mut self, action: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let (before, backup_before) = (self.model.clone(), self.backup.clone());
        self.actions += 1;
        self.disk.pass_time(Duration::from_secs(1));
        let result = action(self);
        if let Some(db) = &self.db {
            self.model.durable = self.model.durable.max(db.durable_ts());
        }

        let frames = self.disk.take_frames();
        if !frames.is_empty() {
            self.last_action = self.cuts.len();
        }
        let model = Arc::new(self.model.on_the_way_from(&before));
        self.cuts.extend(frames.into_iter().map(|frame| Cut {
            frame,
            model: model.clone(),
            backup: self.backup.as_ref().and(backup_before.clone()),
        }));
        if let Some(last) = self.cuts.last_mut() {
            (last.model, last.backup) = (Arc::new(self.model.clone()), self.backup.clone());
        }
        result
    }
}
