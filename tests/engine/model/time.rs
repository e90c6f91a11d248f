//! The time that a handle's readers and commits go by.
//!
//! It is the wall clock's, but never before one that a commit has had or a reader has shown. Where a
//! reader cannot have shown its time, the engine need not keep it. So the model knows two bounds, and
//! asks the engine as soon as the clock falls behind the higher one.

use std::time::{SystemTime, UNIX_EPOCH};

use mini_mvcc_lsm::Db;

pub type Millis = u64;

pub fn to_millis(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH).unwrap().as_millis() as Millis
}

/// Bounds on the time that a handle does not go back behind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reached {
    pub least: Millis,
    pub most: Millis,
}

impl Reached {
    pub fn exactly(time: Millis) -> Self {
        Self { least: time, most: time }
    }

    /// The time of a reader that opens now.
    pub fn present(self, wall: Millis) -> Millis {
        assert!(self.most <= wall.max(self.least), "{self:?} was not settled at {wall}");
        wall.max(self.least)
    }

    /// Takes in a time that the handle may keep, and must if `is_binding`.
    pub fn take(&mut self, time: Millis, is_binding: bool) {
        self.most = self.most.max(time);
        if is_binding {
            self.least = self.least.max(time);
        }
    }

    pub fn join(self, other: Self) -> Self {
        Self { least: self.least.max(other.least), most: self.most.max(other.most) }
    }

    /// Makes the present known, if the bounds leave it open.
    pub fn settle(&mut self, db: &Db, wall: Millis) {
        let allowed = wall.max(self.least)..=wall.max(self.most);
        if allowed.start() < allowed.end() {
            let time = to_millis(db.snapshot().time().unwrap());
            assert!(allowed.contains(&time), "the present is {time}, outside {allowed:?}");
            *self = Self::exactly(time);
        }
    }
}

/// The time in the writer's process.
#[derive(Default)]
pub struct WriterTime {
    pub reached: Reached,
    /// What a clean close has left in the files, at the least.
    pub stored: Millis,
    /// Whether the engine cannot but know of a deadline.
    pub has_deadlines: bool,
}

impl WriterTime {
    /// For a handle that reads the files as they are.
    pub fn in_files(&self, last_commit: Millis) -> Reached {
        Reached { least: self.stored.max(last_commit), most: self.reached.most }
    }

    /// For a handle that opens after a clean close, or on a checkpoint.
    pub fn handed_on(&self, last_commit: Millis) -> Reached {
        if self.has_deadlines { self.reached } else { self.in_files(last_commit) }
    }
}
