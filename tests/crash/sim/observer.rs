//! A read-only handle and its feed, which follow a run through its failures, resumes and kills.

use std::time::Duration;

use mini_mvcc_lsm::{ChangeKind, Changes, Db, Error, Options};

use super::model::Model;
use crate::harness::{DB, Outcome, Rows, bail, ensure, rows_of, text};

pub struct Observer {
    db: Db,
    feed: Changes,
    /// What the feed's changes add up to.
    rows: Rows,
}

impl Observer {
    /// `None` until the database has been created.
    pub fn open(options: Options) -> Outcome<Option<Self>> {
        match options.read_only(true).open(DB) {
            Err(Error::NoDatabase { .. }) => Ok(None),
            db => Self::from_latest(db?).map(Some),
        }
    }

    fn from_latest(db: Db) -> Outcome<Self> {
        Ok(Self { feed: db.changes(.., db.latest_ts())?, rows: rows_of(db.scan(..))?, db })
    }

    /// Catches up, and holds `model` to what it has seen.
    pub fn look(&mut self, model: &mut Model) -> Outcome {
        self.db.refresh()?;
        model.note_reader(&self.db)?;
        match self.feed.wait(Duration::ZERO) {
            Err(Error::TooOld { .. }) if self.feed.position() < model.retained_from => {
                *self = Self::from_latest(self.db.clone())?;
            }
            waited => drop(waited?),
        }
        for change in &mut self.feed {
            let change = change?;
            match change.kind {
                ChangeKind::Put { key, value, .. } => _ = self.rows.insert(text(key), text(value)),
                ChangeKind::Delete { key, .. } => _ = self.rows.remove(&text(key)),
                ChangeKind::DeleteRange { range, .. } => {
                    self.rows.retain(|key, _| !range.contains(key))
                }
                other => bail!("the feed gave {other:?}"),
            }
            let is_right = !change.ends_commit || self.rows == *model.rows_at(change.ts);
            ensure!(is_right, "at {} the feed adds up to {:?}", change.ts, self.rows);
        }
        ensure!(self.rows == *model.rows_at(self.db.latest_ts()), "the feed has missed a commit");
        Ok(())
    }
}
