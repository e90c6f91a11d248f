//! Putting a past state back.

use std::sync::Arc;

use super::Diff;
use super::diff::Pair;
use super::selection::{KeyspaceRange, select};
use crate::base::deadline::is_unexpired;
use crate::base::entry::{Content, Put};
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::DEFAULT_ID;
use crate::base::message::{Message, new_message};
use crate::base::range::KeyRange;
use crate::batch::{Payload, WriteBatch};
use crate::commit::{Reads, Request, Validation};
use crate::db::{Db, Ingest, Keyspace};
use crate::engine::Engine;
use crate::lock::{KeySet, Owner, lock_range};
use crate::mvcc::ReaderKind;
use crate::snapshot::ReadPoint;

/// A revert larger than this, or than a memtable, is written straight into tables.
const LARGEST_BATCH: usize = 16 << 20;

impl Db {
    /// Makes `range` what it was at `ts`, in one new commit of any size that writes only what
    /// differs, and returns that commit's timestamp. History is kept, so a revert can be reverted.
    /// Deadlines come back as they were, so what has expired since stays so.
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
        self.default.revert(range, ts)
    }

    /// [`revert`](Self::revert) in several keyspaces, as one commit. Each item is `&keyspace` or
    /// `(&keyspace, range)`.
    pub fn revert_in(
        &self,
        keyspaces: impl IntoIterator<Item = impl Into<KeyspaceRange>>,
        ts: Timestamp,
    ) -> Result<Timestamp> {
        self.revert_in_with_message(keyspaces, ts, "")
    }

    /// [`revert_in`](Self::revert_in) with a [message](crate::WriteBatch::message).
    pub fn revert_in_with_message(
        &self,
        keyspaces: impl IntoIterator<Item = impl Into<KeyspaceRange>>,
        ts: Timestamp,
        message: impl AsRef<str>,
    ) -> Result<Timestamp> {
        revert(&self.engine, &select(&self.engine, keyspaces)?, ts, new_message(message.as_ref())?)
    }
}

impl Keyspace {
    /// As [`Db::revert`], in this keyspace.
    pub fn revert(&self, range: impl Into<KeyRange>, ts: Timestamp) -> Result<Timestamp> {
        revert(&self.engine, &[(self, range).into()], ts, None)
    }
}

fn revert(
    engine: &Arc<Engine>,
    parts: &[KeyspaceRange],
    ts: Timestamp,
    message: Option<Message>,
) -> Result<Timestamp> {
    let committer = engine.committer()?;
    let first = parts.first().map_or(engine.default_keyspace(), |part| &part.keyspace);
    let _past = ReadPoint::at(engine, first, ts, ReaderKind::Snapshot)?;
    let ranges = parts.iter().map(|part| lock_range(part.keyspace.id, &part.range));
    let claim = committer.claim(KeySet::new(Vec::new(), ranges.collect()))?;
    loop {
        match try_revert(engine, parts, ts, claim.owner, message.clone()) {
            Err(Error::Conflict { ts: winner, .. }) if claim.was_ahead(winner) => {}
            outcome => return outcome,
        }
    }
}

fn try_revert(
    engine: &Arc<Engine>,
    parts: &[KeyspaceRange],
    ts: Timestamp,
    owner: Owner,
    message: Option<Message>,
) -> Result<Timestamp> {
    let now = engine.hold_latest(ReaderKind::Transaction);
    let mut differences =
        Diff::open(engine, parts.to_vec(), (now.ts(), Some(now.time)), (ts, None))?
            .replacing_later();
    // A value that has expired since is not written over nothing.
    let is_a_change = |pair: &Pair| {
        pair.old.is_some()
            || pair.new.as_ref().is_some_and(|put| is_unexpired(put.deadline, now.time))
    };
    let mut writes = std::iter::from_fn(|| differences.next_pair())
        .filter(|next| next.as_ref().map_or(true, |(_, pair)| is_a_change(pair)));
    let ranges = parts.iter().map(|part| (part.keyspace.id, part.range.clone())).collect();
    let validation = Validation {
        read_ts: now.ts(),
        read_time: None,
        reads: Reads { keys: Vec::new(), ranges },
    };
    let request =
        Request { validation: Some(&validation), owner: Some(owner), ..Request::default() };

    let mut batch = WriteBatch::new();
    batch.message.clone_from(&message);
    while batch.size_bytes() <= LARGEST_BATCH.min(engine.config().memtable_bytes) {
        let Some((keyspace, difference)) = writes.next().transpose()? else {
            return engine.committer()?.commit(Payload::Writes(&batch.into_writes()?), &request);
        };
        batch.set(keyspace.id, &difference.key, content(&difference));
    }
    let mut ingest = Ingest::begin(engine, DEFAULT_ID)?;
    ingest.message = message;
    for (keyspace, writes) in batch.into_writes()?.parts {
        writes.entries(0).try_for_each(|entry| ingest.add(keyspace, entry.key, entry))?;
    }
    while let Some((keyspace, difference)) = writes.next().transpose()? {
        ingest.add(keyspace.id, &difference.key, content(&difference))?;
    }
    ingest.commit_with(request)
}

fn content(difference: &Pair) -> Content<'_> {
    difference.new.as_ref().map_or(Content::DELETE, Put::content)
}
