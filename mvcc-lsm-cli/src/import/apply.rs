//! Committing a spool to the database.

use std::time::SystemTime;

use mini_mvcc_lsm::{Db, Durability, Error, Ingest, KeyRange, Keyspace, Timestamp, WriteBatch};

use super::record::Record;
use super::spool::{Spool, Stamp};
use crate::failure::{Failure, Result};
use crate::interrupt;
use crate::output::Progress;
use crate::text::{counted, grouped};

/// A commit that outgrows this is written straight into tables.
const LARGEST_BATCH_BYTES: usize = 4 << 20;

/// Makes every commit of `spool` durable, and returns the last timestamp and notes for the user. With
/// `replace`, the one commit makes that range equal its rows.
pub fn commit_all(
    db: &Db,
    keyspace: &Keyspace,
    spool: Spool,
    replace: Option<KeyRange>,
) -> Result<(Timestamp, Vec<String>)> {
    let _deferral = interrupt::defer()?;
    let progress = Progress::rows("writing", Some(spool.rows));
    let mut import = Import {
        db,
        keyspace,
        spool,
        replace,
        progress,
        commits: 0,
        last_ts: 0,
        line: None,
        notes: Vec::new(),
    };
    let committed = import.commit_each();
    let synced = db.sync();
    let is_durable = synced.is_ok();
    // After a failed write the sync fails too, but only the first failure tells the cause.
    match committed.and(synced.map_err(Failure::from)) {
        Ok(()) => Ok((db.latest_ts(), import.notes)),
        Err(failure) => Err(import.account_for(failure, is_durable)),
    }
}

struct Import<'a> {
    db: &'a Db,
    keyspace: &'a Keyspace,
    spool: Spool,
    replace: Option<KeyRange>,
    progress: Progress,
    commits: u64,
    /// Of the last of those commits.
    last_ts: Timestamp,
    /// Where the commit in the making starts, if there is one.
    line: Option<u64>,
    notes: Vec<String>,
}

impl Import<'_> {
    /// Adds to a failure how much of the file is in the database, and how to go on from there.
    fn account_for(&self, failure: Failure, is_durable: bool) -> Failure {
        if self.commits == 0 {
            let message = match failure.code() {
                "commit_unknown" => failure.message,
                _ => format!("{}; nothing was imported", failure.message),
            };
            return Failure { message, ..failure };
        }
        let (commits, ts) = (counted(self.commits, "commit"), self.last_ts);
        let rows =
            self.line.map_or("rows".to_owned(), |line| format!("the rows before line {line}"));
        let fate = if is_durable { "are kept" } else { "were written, but not synced" };
        let by_stats = "--skip the lines whose \"ts\" is not above";
        let hint = match self.line.map(|line| line - 1) {
            Some(skip) if is_durable => {
                format!("to go on from there, run the import again with --skip {skip}")
            }
            Some(skip) => format!(
                "mend the cause; if the latest timestamp in `mvcc-lsm stats` is then {ts}, run the import again with --skip {skip}; if it is another, {by_stats} it"
            ),
            None => format!(
                "mend the cause, run the import again, and {by_stats} the latest timestamp in `mvcc-lsm stats`"
            ),
        };
        let message =
            format!("{}; {rows} {fate}: {commits}, up to timestamp {ts}", failure.message);
        Failure { message, hint: Some(hint), ..failure }
    }

    fn commit_each(&mut self) -> Result {
        let start = self.db.latest_ts();
        let mut clock = self.db.time_of(start)?;
        let mut redated = 0;
        while let Some((mut stamp, ranges)) = self.spool.next_commit()? {
            self.line = Some(stamp.line);
            if let Some(ts) = stamp.ts.filter(|&ts| ts <= start) {
                return Err(taken(ts, start).at_line(stamp.line));
            }
            let is_floor = stamp.ts.is_some() && stamp.ts == self.spool.floor;
            if is_floor {
                // Dated now, an empty first commit would push all later times up to now.
                stamp.time = stamp.time.or(self.spool.first_time);
            }
            redated += u64::from(stamp.time.is_some() && stamp.time < clock);
            clock = clock.max(Some(stamp.time.unwrap_or_else(SystemTime::now)));

            let ts = self.commit(stamp, ranges)?;
            (self.commits, self.last_ts, self.line) = (self.commits + 1, ts, None);
            if is_floor && start == 0 {
                self.keyspace.gc_before(ts)?;
            } else if is_floor {
                self.notes.push(format!("the file's history starts at timestamp {ts}; this database's own earlier history is kept"));
            }
        }
        if redated > 0 {
            self.notes.push(format!(
                "times never go back, so {} took the time of an earlier one",
                counted(redated, "commit")
            ));
        }
        if self.commits == 0 {
            self.notes.push("the file has no rows, so no commit was made".to_owned());
        }
        Ok(())
    }

    fn commit(&mut self, stamp: Stamp, ranges: Vec<KeyRange>) -> Result<Timestamp> {
        let mut commit = Commit {
            db: self.db,
            keyspace: self.keyspace,
            ranges,
            pending: Vec::new(),
            pending_bytes: 0,
            ingest: None,
        };
        let Some(range) = self.replace.take() else {
            while let Some(record) = self.next_record()? {
                commit.add(record)?;
            }
            return commit.finish(stamp);
        };
        let before = self.db.latest_ts();
        let [added, changed, deleted] = self.add_differences(range, &mut commit)?.map(grouped);
        let ts = commit.finish(stamp)?;
        self.notes.push(format!(
            "{added} added, {changed} changed, {deleted} deleted; `diff {before} {ts}` lists them"
        ));
        Ok(ts)
    }

    /// Walks the stored rows beside the file's, and counts the keys added, changed and deleted.
    fn add_differences(&mut self, range: KeyRange, commit: &mut Commit<'_>) -> Result<[u64; 3]> {
        let [mut added, mut changed, mut deleted] = [0; 3];
        let mut stored = self.keyspace.cursor(range);
        stored.seek_first()?;
        loop {
            let record = self.next_record()?;
            while let Some((key, _)) = stored
                .entry()
                .filter(|(key, _)| record.as_ref().is_none_or(|record| **key < *record.key))
            {
                interrupt::check()?;
                commit.add(Record { key: key.to_vec(), line: 0, value: None })?;
                deleted += 1;
                stored.next()?;
            }
            let Some(record) = record else { return Ok([added, changed, deleted]) };
            let old =
                stored.entry().filter(|(key, _)| **key == *record.key).map(|(_, value)| value);
            let existed = old.is_some();
            if old != record.value.as_deref() {
                *(if !existed {
                    &mut added
                } else if record.value.is_some() {
                    &mut changed
                } else {
                    &mut deleted
                }) += 1;
                commit.add(record)?;
            }
            if existed {
                stored.next()?;
            }
        }
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        interrupt::check()?;
        Ok(self.spool.next_record()?.inspect(|_| self.progress.advance(1)))
    }
}

fn taken(ts: Timestamp, latest: Timestamp) -> Failure {
    Failure::other(
        "timestamp_taken",
        format!("timestamp {ts} is not above the database's latest, {latest}"),
    )
    .hint("rows with \"ts\" can only extend history; import them into a new database with --db DIR")
}

/// One commit of rising keys: a batch while it is small, and an ingest from then on.
struct Commit<'a> {
    db: &'a Db,
    keyspace: &'a Keyspace,
    ranges: Vec<KeyRange>,
    pending: Vec<Record>,
    pending_bytes: usize,
    ingest: Option<Ingest>,
}

impl Commit<'_> {
    fn add(&mut self, record: Record) -> Result<(), Error> {
        self.pending_bytes +=
            record.key.len() + record.value.as_ref().map_or(0, Vec::len) + size_of::<Record>();
        self.pending.push(record);
        if self.ingest.is_none()
            && self.pending_bytes > LARGEST_BATCH_BYTES
            && self.ranges.is_empty()
        {
            self.ingest = Some(self.db.begin_ingest()?);
        }
        let Some(ingest) = &mut self.ingest else { return Ok(()) };
        self.pending.drain(..).try_for_each(|Record { key, value, .. }| match value {
            Some(value) => ingest.on(self.keyspace).put(key, value),
            None => ingest.on(self.keyspace).delete(key),
        })
    }

    fn finish(self, Stamp { ts, time, .. }: Stamp) -> Result<Timestamp> {
        if let Some(mut ingest) = self.ingest {
            if let Some(time) = time {
                ingest.time(time);
            }
            return Ok(if let Some(ts) = ts { ingest.commit_at(ts) } else { ingest.commit() }?);
        }
        let mut batch = WriteBatch::new();
        batch.durability(Durability::Buffered);
        if let Some(time) = time {
            batch.time(time);
        }
        for range in self.ranges {
            batch.on(self.keyspace).delete_range(range);
        }
        for Record { key, value, .. } in self.pending {
            let mut batch = batch.on(self.keyspace);
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            };
        }
        Ok(if let Some(ts) = ts { self.db.write_at(batch, ts) } else { self.db.write(batch) }?)
    }
}
