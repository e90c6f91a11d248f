//! A small database with a bit of everything, and the ways to damage it.

use std::path::PathBuf;

use fastrand::Rng;
use mini_mvcc_lsm::{Durability, Options, Retention, Timestamp};

use crate::disk::{Disk, Image};
use crate::harness::{DB, Outcome};
use crate::sim::{DEFAULT, Model, Run, Step, Workload, Write, commit};

const DOOMED: &str = "doomed";
const LARGE_VALUE_BYTES: usize = 30;

pub struct Victim {
    pub image: Image,
    pub model: Model,
    pub workload: Workload,
    pub closed: bool,
}

#[derive(Debug)]
pub struct Damage {
    pub file: PathBuf,
    pub harm: Harm,
}

#[derive(Clone, Copy, Debug)]
pub enum Harm {
    Flip { offset: usize, bit: u8 },
    CutTo(usize),
    Remove,
}

pub struct Case<'a> {
    pub victim: &'a Victim,
    pub damage: &'a Damage,
    image: Image,
    /// The damaged file as it was.
    original: Vec<u8>,
}

impl Victim {
    pub fn new(seed: u64, closed: bool) -> Outcome<Self> {
        use Durability::{Buffered, Sync};
        let (mut workload, rng) =
            (Workload::plain(seed, 30).undisturbed(), &mut Rng::with_seed(seed));
        (workload.retention, workload.memtable_bytes) = (Retention::Forever, 16 << 10);
        workload.keyspaces = &[DEFAULT, "left", "right"];
        let mut commit = |durability| commit(rng, workload.keyspaces, durability);
        let put_in = |names: &[&'static str]| {
            let put = |&name: &&'static str| (name, Write::Put("k07".into(), format!("in {name}")));
            Step::Commit(names.iter().map(put).collect(), Sync)
        };
        workload.steps.extend([
            Step::Drop("left"),
            put_in(workload.keyspaces),
            Step::Retain("right", Some(Retention::Timestamps(3))),
            commit(Sync),
            Step::TogglePin(DEFAULT, "kept".into(), 0),
            Step::Compact(None),
        ]);
        workload.steps.extend([commit(Sync), put_in(&[DOOMED]), commit(Sync), Step::Flush]);
        // Until a close, only the log tells of this drop.
        workload.steps.push(Step::Drop(DOOMED));
        workload.steps.extend([Sync, Buffered, Sync, Buffered, Buffered].map(commit));
        let mut workload = workload.varied().undisturbed();
        workload.large_value_bytes = LARGE_VALUE_BYTES;
        workload.reopened_large_value_bytes = LARGE_VALUE_BYTES;
        let run = Run::new(&workload).complete()?;
        if closed {
            run.db()?.close()?;
        }
        let (image, model) = (run.disk.image(), run.model.clone());
        Ok(Self { image, model, workload: workload.clone(), closed })
    }

    pub fn damages(&self, stride: usize) -> Vec<Damage> {
        let (mut damages, mut rng) = (Vec::new(), Rng::with_seed(self.workload.seed));
        for (file, bytes) in self.image.files_in(DB) {
            if file.ends_with("LOCK") {
                continue;
            }
            let mut harms = vec![Harm::Remove, Harm::CutTo(0), Harm::CutTo(bytes.len() - 1)];
            for offset in (rng.usize(..stride)..bytes.len()).step_by(stride) {
                harms.push(Harm::Flip { offset, bit: rng.u8(..8) });
                // Every length matters in a log. Elsewhere most lose the same as their neighbours.
                if is_log(&file) || rng.u8(..8) == 0 {
                    harms.push(Harm::CutTo(offset));
                }
            }
            damages.extend(harms.into_iter().map(|harm| Damage { file: file.clone(), harm }));
        }
        damages
    }

    pub fn suffer<'a>(&'a self, damage: &'a Damage) -> Outcome<Case<'a>> {
        let mut bytes = self.image.files_in(DB).remove(&damage.file);
        let original = bytes.clone().unwrap_or_default();
        match (damage.harm, &mut bytes) {
            (Harm::Flip { offset, bit }, Some(bytes)) => bytes[offset] ^= 1 << bit,
            (Harm::CutTo(length), Some(bytes)) => bytes.truncate(length),
            _ => bytes = None,
        }
        Ok(Case {
            victim: self,
            damage,
            original,
            image: self.image.with_file(&damage.file, bytes)?,
        })
    }
}

impl Case<'_> {
    pub fn boot(&self) -> (Disk, Options) {
        let disk = Disk::boot(self.image.clone(), 0);
        let options = self.victim.workload.options(&disk);
        (disk, options)
    }

    pub fn is_untouched_on(&self, disk: &Disk) -> bool {
        disk.image().files_in(DB) == self.image.files_in(DB)
    }

    /// The manifest holds the names of keyspaces, the floors of history, and the timestamps of
    /// ingested tables.
    pub fn has_manifest(&self) -> bool {
        !self.damage.file.ends_with("MANIFEST")
    }

    pub fn is_in_value_file(&self) -> bool {
        self.damage.file.extension().is_some_and(|extension| extension == "val")
    }

    /// Whether `value` may be stored in bytes of a value file that have been harmed.
    pub fn may_have_hit(&self, value: &str) -> bool {
        let bytes = &self.original;
        let harmed = match self.damage.harm {
            Harm::Flip { offset, .. } => offset..offset + 1,
            Harm::CutTo(length) => length..bytes.len(),
            Harm::Remove => 0..bytes.len(),
        };
        let (start, end) =
            ((harmed.start + 1).saturating_sub(value.len()), harmed.end + value.len());
        let around = &bytes[start..(end - 1).min(bytes.len())];
        // One that compresses cannot be searched for.
        let compresses = value.contains("\0\0\0\0");
        value.len() >= LARGE_VALUE_BYTES
            && (compresses || around.windows(value.len()).any(|stored| stored == value.as_bytes()))
    }

    /// Whether no reader could tell this damage from a write that a power cut tore.
    pub fn may_look_torn(&self) -> bool {
        let is_torn_log = is_log(&self.damage.file) && !matches!(self.damage.harm, Harm::Remove);
        !self.victim.closed && (is_torn_log || self.is_in_value_file())
    }

    /// The commits above this one may go without a word.
    pub fn accountable_ts(&self) -> Timestamp {
        let (model, latest) = (&self.victim.model, self.victim.model.acknowledged);
        let last_sync = (0..=latest).rfind(|&ts| model.at(ts).is_sync).unwrap_or(0);
        match self.damage.harm {
            Harm::Flip { .. } if self.may_look_torn() => last_sync,
            _ if self.may_look_torn() && self.is_in_value_file() => last_sync,
            // Cutting the log also takes away the records that tell of its syncs.
            Harm::CutTo(_) if self.may_look_torn() => model.identity(DOOMED).since - 1,
            _ => latest,
        }
    }
}

fn is_log(path: &std::path::Path) -> bool {
    path.extension().is_some_and(|extension| extension == "wal")
}
