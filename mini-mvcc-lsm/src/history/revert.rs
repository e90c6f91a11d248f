//! Putting a past state back.

use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::DEFAULT_ID;
use crate::base::range::KeyRange;
use crate::batch::Payload;
use crate::batch::WriteBatch;
use crate::commit::{Reads, Request, Validation};
use crate::db::Db;
use crate::lock::{KeySet, Owner, lock_range};
use crate::mvcc::ReaderKind;
use crate::snapshot::ReadPoint;

/// A revert larger than this, or than a memtable, is written straight into tables.
const LARGEST_BATCH: usize = 16 << 20;

impl Db {
    /// Makes `range` what it was at `ts`, in one new commit of any size that writes only what
    /// differs, and returns that commit's timestamp. History is kept, so a revert can be reverted.
    ///
    /// Transactions that hold locks when it begins go first, and it undoes what they write into the
    /// range. Those that lock a key in the range later wait until it is done. It fails with
    /// [`Conflict`](crate::Error::Conflict) if any other commit writes into the range meanwhile.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let good = db.put("a", "1")?;
    /// db.delete_range(..)?;
    /// db.revert(.., good)?;
    /// assert_eq!(db.get("a")?.unwrap(), "1");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn revert(&self, range: impl Into<KeyRange>, ts: Timestamp) -> Result<Timestamp> {
        let range = range.into();
        let committer = self.engine.committer()?;
        let _past =
            ReadPoint::at(&self.engine, self.engine.default_keyspace(), ts, ReaderKind::Snapshot)?;
        let claim = committer.claim(KeySet::of_range(lock_range(DEFAULT_ID, &range)))?;
        loop {
            match self.try_revert(&range, ts, claim.owner) {
                Err(Error::Conflict { ts: winner, .. }) if claim.was_ahead(winner) => {}
                outcome => return outcome,
            }
        }
    }

    fn try_revert(&self, range: &KeyRange, ts: Timestamp, owner: Owner) -> Result<Timestamp> {
        let committer = self.engine.committer()?;
        let now = ReadPoint::latest(
            &self.engine,
            self.engine.default_keyspace(),
            ReaderKind::Transaction,
        );
        let mut differences = self.diff(range, now.ts(), ts)?;
        let validation = Validation {
            read_ts: now.ts(),
            reads: Reads { keys: Vec::new(), ranges: vec![(DEFAULT_ID, range.clone())] },
        };
        let request =
            Request { validation: Some(&validation), owner: Some(owner), ..Request::default() };

        let mut batch = WriteBatch::new();
        while batch.size_bytes() <= LARGEST_BATCH.min(self.engine.config().memtable_bytes) {
            let Some(difference) = differences.next().transpose()? else {
                return committer.commit(Payload::Writes(&batch.into_writes()?), &request);
            };
            batch.add(DEFAULT_ID, &difference.key, difference.new.as_deref());
        }
        let mut ingest = self.begin_ingest()?;
        batch
            .into_writes()?
            .parts
            .iter()
            .flat_map(|(_, writes)| writes.entries(0))
            .try_for_each(|entry| ingest.add(DEFAULT_ID, entry.key, entry.live_value()))?;
        for difference in differences {
            let difference = difference?;
            ingest.add(DEFAULT_ID, &difference.key, difference.new.as_deref())?;
        }
        ingest.commit_with(request)
    }
}
