//! The Raft log, as a database of this engine. An entry's key is its index.
//!
//! Entries can be read as soon as they are appended. A thread of its own syncs them, and only then are they
//! acknowledged. The engine makes its commits durable in order, so a sync also covers every earlier truncation.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use mini_mvcc_lsm::{Db, WriteBatch};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use prost::Message;
use tokio::task::block_in_place;

use super::convert::payload_of;
use super::tail::Tail;
use super::{Entry, LogId, Types, Vote};
use crate::error::{Error, Result};
use crate::record;
use crate::store::{Directory, Store};

const VOTE: &str = "vote";
const PURGED: &str = "purged";

/// Entries are sent, written and applied in parts that end once they have this size.
const PART_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Log {
    directory: Arc<Directory>,
    unsynced: mpsc::Sender<IOFlushed<Types>>,
    bytes_appended: Arc<AtomicU64>,
    tail: Arc<Mutex<Tail>>,
}

impl Log {
    pub fn open(directory: Arc<Directory>) -> Result<Self> {
        let ((unsynced, to_sync), db) = (mpsc::channel(), directory.log.clone());
        std::thread::Builder::new()
            .name("log-sync".into())
            .spawn(move || sync_entries(&db, &to_sync))?;
        Ok(Self { directory, unsynced, bytes_appended: Arc::default(), tail: Arc::default() })
    }

    /// Makes it a log whose entries up to `id` have been purged.
    pub fn begin_after(directory: &Directory, id: record::LogId) -> Result<()> {
        let mut batch = WriteBatch::new();
        directory.set_fact(&mut batch, PURGED, &id);
        directory.set_fact(
            &mut batch,
            VOTE,
            &record::Vote { term: id.term, ..record::Vote::default() },
        );
        directory.save(batch)
    }

    /// Applies all entries in the log of `source` that `store` lacks, and says how many those were. One that was
    /// never committed was never refused either, so its client cannot tell.
    pub fn replay(source: &Directory, store: &Store) -> Result<u64> {
        let first = store.applied().map_or(0, |id| id.index + 1);
        if source.fact::<record::LogId>(PURGED)?.is_some_and(|purged| purged.index >= first) {
            return Err(Error::Damaged("its log begins after its data ends".into()));
        }
        let mut count = 0;
        for row in source.log.scan(first.to_be_bytes()..) {
            let entry = Entry::try_from(record::Entry::decode(row?.1)?)?;
            // A refusal is the entry's result.
            _ = store.apply(entry.log_id.into(), payload_of(entry))?;
            count += 1;
        }
        Ok(count)
    }

    /// Since it was opened.
    pub fn bytes_appended(&self) -> u64 {
        self.bytes_appended.load(Ordering::Relaxed)
    }

    /// The entries in `range`, up to the first with which they take `most_bytes`.
    fn read(&self, range: impl RangeBounds<u64>, most_bytes: usize) -> Result<Vec<Entry>> {
        if let (Bound::Included(&start), Bound::Excluded(&end)) =
            (range.start_bound(), range.end_bound())
            && let Some(entries) = self.tail.lock().read(start..end, most_bytes)
        {
            return Ok(entries);
        }
        let keys = (
            range.start_bound().map(|index| index.to_be_bytes()),
            range.end_bound().map(|index| index.to_be_bytes()),
        );
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for row in self.directory.log.scan(keys) {
            let (_, entry) = row?;
            bytes += entry.len();
            entries.push(record::Entry::decode(entry)?.try_into()?);
            if bytes >= most_bytes {
                break;
            }
        }
        Ok(entries)
    }

    pub fn state(directory: &Directory) -> Result<LogState<Types>> {
        let last_purged_log_id = directory.fact::<record::LogId>(PURGED)?.map(LogId::from);
        let last = directory.log.scan(..).next_back().transpose()?;
        let last = last
            .map(|(_, entry)| record::Entry::decode(entry))
            .transpose()?
            .and_then(|entry| entry.id);
        Ok(LogState {
            last_purged_log_id,
            last_log_id: last.map(LogId::from).or(last_purged_log_id),
        })
    }

    fn write(&self, entries: impl IntoIterator<Item = Entry>) -> Result<()> {
        let (mut batch, mut part, mut entries) =
            (WriteBatch::new(), Vec::new(), entries.into_iter().peekable());
        while let Some(entry) = entries.next() {
            let encoded = record::Entry::from(entry.clone()).encode_to_vec();
            batch.put(entry.log_id.index.to_be_bytes(), &encoded);
            part.push((entry, encoded.len()));
            if batch.size_bytes() >= PART_BYTES || entries.peek().is_none() {
                self.bytes_appended.fetch_add(batch.size_bytes() as u64, Ordering::Relaxed);
                self.directory.log.write(std::mem::take(&mut batch))?;
                let mut tail = self.tail.lock();
                part.drain(..).for_each(|(entry, bytes)| tail.push(entry, bytes));
            }
        }
        Ok(())
    }
}

/// One sync serves all appends that came before it.
fn sync_entries(db: &Db, unsynced: &mpsc::Receiver<IOFlushed<Types>>) {
    while let Ok(first) = unsynced.recv() {
        let appends: Vec<_> = std::iter::once(first).chain(unsynced.try_iter()).collect();
        let synced = db.sync();
        appends
            .into_iter()
            .for_each(|append| append.io_completed(synced.clone().map_err(io::Error::other)));
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        Ok(self.read(range, usize::MAX)?)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        Ok(self.read(start..end, PART_BYTES)?)
    }

    /// However much there is to apply, only one part is in memory.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (mut start, end) = (range.start_bound().cloned(), range.end_bound().cloned());
        let parts = std::iter::from_fn(move || {
            let is_over = matches!((start, end), (Bound::Included(start), Bound::Excluded(end)) if start >= end);
            match if is_over { Ok(Vec::new()) } else { self.read((start, end), PART_BYTES) } {
                Ok(part) => {
                    start = Bound::Included(part.last()?.log_id.index + 1);
                    Some(Ok(stream::iter(part).map(Ok)))
                }
                Err(error) => Some(Err(io::Error::from(error))),
            }
        });
        stream::iter(parts).try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.directory.fact::<record::Vote>(VOTE)?.map(Vote::from))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(Self::state(&self.directory)?)
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        Ok(block_in_place(|| self.directory.save_fact(VOTE, &record::Vote::from(*vote)))?)
    }

    async fn append<I>(&mut self, entries: I, synced: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        self.write(entries)?;
        self.unsynced
            .send(synced)
            .map_err(|_| io::Error::other("the thread that syncs the log has ended"))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        *self.tail.lock() = Tail::default();
        let mut batch = WriteBatch::new();
        batch.delete_range(last.map_or(0, |id| id.index + 1).to_be_bytes()..);
        Ok(block_in_place(|| self.directory.save(batch))?)
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.tail.lock().purge(last.index);
        let mut batch = WriteBatch::new();
        batch.delete_range(..=last.index.to_be_bytes());
        self.directory.set_fact(&mut batch, PURGED, &record::LogId::from(last));
        Ok(block_in_place(|| self.directory.save(batch))?)
    }
}
