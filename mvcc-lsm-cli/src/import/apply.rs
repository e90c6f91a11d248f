//! Committing a spool to the database.

use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{Db, KeyRange, Keyspace, Timestamp};

use super::commit::Commit;
use super::comparison::{Comparison, Unlisted};
use super::floors::Floors;
use super::overwrites::Overwrites;
use super::record::Record;
use super::replace;
use super::spool::{CommitStart, Spool, Stamp};
use crate::args::ImportArgs;
use crate::expiry_hold::ExpiryHold;
use crate::failure::{Failure, Result};
use crate::interrupt;
use crate::output::Progress;
use crate::store::Store;
use crate::text::{DEFAULT_KEYSPACE, UNLOGGED_MESSAGE, counted};

/// Refuses a history that does not lie above the database's, before a keyspace is created for it.
pub fn check_start(db: &Db, spool: &Spool) -> Result {
    let latest = db.latest_ts();
    match spool.first {
        Some(Stamp { ts: Some(ts), line, .. }) if ts <= latest => Err(Failure::other(
            "timestamp_taken",
            format!("timestamp {ts} is not above the database's latest, {latest}; nothing was imported"),
        )
        .at_line(line)
        .hint("rows with \"ts\" can only extend history; import them into a new database with --db DIR")),
        _ => Ok(()),
    }
}

/// What to tell the user after an import.
#[derive(Default)]
pub struct Report {
    /// The latest timestamp before it, and after it.
    pub start: Timestamp,
    pub end: Timestamp,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// Makes every commit of `spool` durable. With `replace`, the one commit makes that prefix equal its
/// rows in each of `keyspaces`, which are the spool's targets.
pub fn commit_all(
    db: &Db,
    keyspaces: &[Keyspace],
    spool: Spool,
    replace: Option<&[u8]>,
    args: &ImportArgs,
    store: &Store,
    mut hold: Option<ExpiryHold<'_>>,
) -> Result<Report> {
    let _deferral = interrupt::defer()?;
    let progress = Progress::rows("writing", Some(spool.rows));
    let mut import = Import {
        db,
        store,
        keyspaces,
        spool,
        replace,
        ttl: args.ttl,
        message: args.message.text(),
        progress,
        has_written: false,
        commits: 0,
        last_ts: 0,
        line: None,
        report: Report { start: db.latest_ts(), ..Report::default() },
    };
    let committed = import.commit_each(hold.as_mut());
    let synced = db.sync();
    let is_durable = synced.is_ok();
    // After a failed write the sync fails too, but only the first failure tells the cause.
    match committed.and(synced.map_err(Failure::from)) {
        Ok(()) => Ok(Report { end: db.latest_ts(), ..import.report }),
        Err(failure) => Err(import.account_for(failure, is_durable)),
    }
}

struct Import<'a> {
    db: &'a Db,
    store: &'a Store,
    keyspaces: &'a [Keyspace],
    spool: Spool,
    replace: Option<&'a [u8]>,
    ttl: Option<Duration>,
    /// For the commits that have none of their own.
    message: &'a str,
    progress: Progress,
    /// Whether any commit has a put or a delete.
    has_written: bool,
    commits: u64,
    /// Of the last of those commits.
    last_ts: Timestamp,
    /// Where the commit in the making starts, if there is one.
    line: Option<u64>,
    report: Report,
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
            _ if !self.spool.can_skip_lines => format!(
                "to go on from there, turn the file into JSON Lines, as `jq -c` does, import that, and {by_stats} the latest timestamp in `mvcc-lsm stats`"
            ),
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

    fn commit_each(&mut self, mut hold: Option<&mut ExpiryHold<'_>>) -> Result {
        let start = self.db.latest_ts();
        let mut clock = self.db.time_of(start)?;
        let mut floors = Floors::new(&self.spool, self.keyspaces, start)?;
        let mut redated = 0;
        while let Some(CommitStart { mut stamp, message, ranges }) = self.spool.next_commit()? {
            self.line = Some(stamp.line);
            if self.commits == 0 && stamp.ts.is_some() && stamp.ts == floors.lowest() {
                // Dated now, an empty first commit would push all later times up to now.
                stamp.time = stamp.time.or(self.spool.first_time);
            }
            redated += u64::from(stamp.time.is_some() && stamp.time < clock);
            clock = clock.max(Some(stamp.time.unwrap_or_else(SystemTime::now)));

            let message = message.as_deref().unwrap_or(self.message);
            let commit = Commit::new(self.db, self.keyspaces, ranges, self.ttl, message);
            let ts = match &mut hold {
                Some(hold) => hold.commit(|| self.commit(commit, stamp)),
                None => self.commit(commit, stamp),
            }?;
            (self.commits, self.last_ts, self.line) = (self.commits + 1, ts, None);
            floors.raise(ts, &mut self.report.notes)?;
        }
        if redated > 0 {
            self.report.notes.push(format!(
                "times never go back, so {} took the time of an earlier one",
                counted(redated, "commit")
            ));
        }
        if self.commits == 0 {
            self.report.notes.push("the file has no rows, so no commit was made".to_owned());
        }
        if !self.has_written && !self.message.is_empty() {
            self.report.notes.push(UNLOGGED_MESSAGE.to_owned());
        }
        Ok(())
    }

    fn commit(&mut self, mut commit: Commit<'_>, stamp: Stamp) -> Result<Timestamp> {
        if let Some(prefix) = self.replace.take() {
            return self.commit_differences(commit, stamp, prefix);
        }
        let mut overwrites = Overwrites::default();
        while let Some(record) = self.next_record()? {
            // A history overwrites its own rows.
            if stamp.ts.is_none()
                && let Err(error) = overwrites.sample(&self.keyspaces[record.keyspace], &record)
            {
                self.report
                    .notes
                    .push(format!("a row that the import overwrites cannot be read: {error}"));
            }
            commit.add(record)?;
        }
        self.report_on(&overwrites);
        self.finish(commit, stamp)
    }

    fn commit_differences(
        &mut self,
        mut commit: Commit<'_>,
        stamp: Stamp,
        prefix: &[u8],
    ) -> Result<Timestamp> {
        let (keyspaces, before) = (self.keyspaces, self.db.latest_ts());
        let time = stamp.time.unwrap_or_else(SystemTime::now);
        let mut comparison = Comparison::new(time, self.ttl.is_some(), prefix);
        let mut records = std::iter::from_fn(|| self.next_record().transpose()).fuse().peekable();
        for keyspace in keyspaces {
            let stored = Some(keyspace.cursor(KeyRange::prefix(prefix)));
            comparison.walk(stored, &mut records, Unlisted::Deleted, |_, record| {
                Ok(commit.add(record)?)
            })?;
        }
        let ts = self.finish(commit, stamp)?;

        let flag = match keyspaces.iter().all(|keyspace| keyspace.name() == DEFAULT_KEYSPACE) {
            true => self.store.keyspace_flag(DEFAULT_KEYSPACE),
            false => " --all-keyspaces".to_owned(),
        };
        let summary = comparison.summary();
        let (report, targets) = (&mut self.report, &self.spool.targets);
        report.notes.push(format!("{summary}; `diff {before} {ts}{flag}` lists them"));
        report.notes.extend(replace::note_on_emptied(&comparison, targets, prefix));
        report.warnings.extend(replace::warning(&comparison, targets, prefix));
        report.warnings.extend(comparison.neighbours.warning());
        self.report_on(&comparison.overwrites);
        Ok(ts)
    }

    fn finish(&mut self, commit: Commit<'_>, stamp: Stamp) -> Result<Timestamp> {
        self.has_written |= !commit.is_empty();
        commit.finish(stamp)
    }

    fn report_on(&mut self, overwrites: &Overwrites) {
        self.report.notes.extend(overwrites.note_on_rewritten());
        self.report.warnings.extend(overwrites.warning());
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        interrupt::check()?;
        Ok(self.spool.next_record()?.inspect(|_| self.progress.advance(1)))
    }
}
