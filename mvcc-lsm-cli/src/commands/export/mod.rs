//! `export`: one state, or all history, as rows that `import` reads.
//!
//! Every snapshot and feed is opened before the first row, so what is too old prints nothing.

mod columns;
mod deadlines;
mod key_field;
mod rows;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use mini_mvcc_lsm::{Changes, Db, Keyspace, Snapshot, Timestamp, Transaction};

use super::bounds::note_on_moments;
use super::changes::row_of;
use super::scope::Scope;
use crate::args::ExportArgs;
use crate::failure::Result;
use crate::interrupt;
use crate::output::{Output, Progress, Row};
use crate::store::Store;
use deadlines::Deadlines;
use rows::{Entry, Rows};

pub fn run(
    args: &ExportArgs,
    store: &Store,
    txn: Option<&Transaction>,
    out: &mut Output,
) -> Result {
    let (delimiter, at) = (args.delimiter(out.notation)?, args.at.as_deref());
    let scope = Scope::to_read(&args.scope, store, out)?;
    note_on_moments(&args.scope, &scope, "--at WHEN chooses the moment", out)?;
    if args.history {
        return history(&scope, at, out);
    }
    let rows = Rows::open(&scope, at, txn, out)?;
    match delimiter {
        Some(delimiter) => table::print(&rows, args, delimiter, out),
        None => state(&rows, out),
    }
}

fn progress(rows: Option<u64>, out: &Output) -> Progress {
    if out.goes_to_a_file() { Progress::rows("exporting", rows) } else { Progress::default() }
}

fn state(rows: &Rows<'_>, out: &mut Output) -> Result {
    let scope = rows.scope;
    let mut export = Export::begin(scope, out);
    if scope.is_all {
        let names: Vec<_> =
            scope.keyspaces.iter().map(|keyspace| (keyspace.name(), None)).collect();
        export.print(None, &Row::Header(&names))?;
    }
    rows.for_each(|&Entry { keyspace, key, value, expires }| {
        export.print(Some(keyspace), &Row::Entry { key, value, expires })
    })?;
    export.finish()
}

fn history(scope: &Scope, at: Option<&str>, out: &mut Output) -> Result {
    let last = scope.moment_to_read(at, out)?.ts;
    let floor_of = |keyspace: &Keyspace| keyspace.oldest_ts().min(last);
    let floors: Vec<_> = scope.keyspaces.iter().map(floor_of).collect();
    let periods = periods(scope, &floors, last)?;

    let mut export = Export::begin(scope, out);
    if scope.is_all {
        let names = scope.keyspaces.iter().map(Keyspace::name);
        export
            .print(None, &Row::Header(&Vec::from_iter(names.zip(floors.into_iter().map(Some)))))?;
    } else if let [floor] = floors[..]
        && floor > 0
    {
        export.print(None, &Row::Floor(floor))?;
        export.reached = floor;
    }
    periods.into_iter().try_for_each(|period| export.print_period(period))?;
    export.reach(last)?;
    export.finish()
}

/// The part of a history from one keyspace's floor to the next higher floor, or to the end.
struct Period<'a> {
    start: Timestamp,
    end: Timestamp,
    /// The keyspaces whose floor is `start`, with their state there.
    joining: Vec<(&'a str, Snapshot)>,
    /// The writes after `start` into those keyspaces, and into those of the earlier periods.
    feed: Option<Changes>,
}

/// Rows must come in order of timestamp, but each keyspace has changes only above its own floor.
/// Reading period by period merges them with one feed at work at a time.
fn periods<'a>(scope: &'a Scope, floors: &[Timestamp], last: Timestamp) -> Result<Vec<Period<'a>>> {
    let mut by_floor = BTreeMap::<_, Vec<_>>::new();
    for (keyspace, &floor) in scope.keyspaces.iter().zip(floors) {
        by_floor.entry(floor).or_default().push((keyspace.name(), keyspace.snapshot_at(floor)?));
    }
    let ends: Vec<_> = by_floor.keys().copied().skip(1).chain([last]).collect();
    let period = |((start, joining), end)| {
        let joined = scope.ranges().zip(floors).filter(|&(_, &floor)| floor <= start);
        let feed =
            (start < end).then(|| scope.db.changes_in(joined.map(|(range, _)| range), start));
        Ok(Period { start, end, joining, feed: feed.transpose()? })
    };
    by_floor.into_iter().zip(ends).map(period).collect()
}

struct Export<'a> {
    scope: &'a Scope,
    out: &'a mut Output,
    progress: Progress,
    /// The highest timestamp at which the rows so far make a commit.
    reached: Timestamp,
    /// Those of the writes so far.
    deadlines: Deadlines,
    /// For the next write, which is the first of its commit.
    message: Option<Arc<str>>,
    has_header: bool,
}

impl<'a> Export<'a> {
    fn begin(scope: &'a Scope, out: &'a mut Output) -> Self {
        let progress = progress(None, out);
        out.begin_list();
        Self {
            scope,
            out,
            progress,
            reached: 0,
            deadlines: Deadlines::default(),
            message: None,
            has_header: scope.is_all,
        }
    }

    fn print(&mut self, keyspace: Option<&str>, row: &Row<'_>) -> Result {
        interrupt::check()?;
        self.progress.advance(1);
        let message = self.message.take_if(|_| keyspace.is_some());
        // Written only now, the header needs no search for deadlines or messages beforehand.
        if !self.has_header && (row.deadline().is_some() || message.is_some()) {
            self.out.json_row_in(None, None, &Row::BareHeader)?;
            self.has_header = true;
        }
        self.out.json_row_in(
            keyspace.and_then(|name| self.scope.label(name)),
            message.as_deref(),
            row,
        )
    }

    fn print_period(&mut self, Period { start, end, joining, feed }: Period<'_>) -> Result {
        let commit = (start, self.scope.db.time_of(start)?);
        // At timestamp 0 every keyspace is empty, which a scan would take long to find out.
        for (keyspace, state) in joining.into_iter().filter(|_| start > 0) {
            let mut rows = state.cursor(&self.scope.range);
            rows.next()?;
            while let Some((key, value)) = rows.entry() {
                let (value, expires) = (Some(value), rows.expires_at());
                self.print_write(start, keyspace, &Row::Write { commit, key, value, expires })?;
                rows.next()?;
            }
        }
        // The copy needs a commit at each floor, to refuse the clock times before it.
        self.reach(start)?;
        for change in feed.into_iter().flatten() {
            let change = change?;
            if change.ts > end {
                break;
            }
            if change.ts > self.reached {
                self.message.clone_from(&change.message);
            }
            self.print_write(change.ts, &change.keyspace, &row_of(&change)?)?;
        }
        Ok(())
    }

    fn print_write(&mut self, ts: Timestamp, keyspace: &str, row: &Row<'_>) -> Result {
        self.print_expiries_below(ts)?;
        self.print(Some(keyspace), row)?;
        self.reached = ts;
        row.deadline().into_iter().for_each(|deadline| self.deadlines.add(deadline));
        Ok(())
    }

    /// Has an import make a commit at `ts`, even if no row does.
    fn reach(&mut self, ts: Timestamp) -> Result {
        self.print_expiries_below(ts)?;
        if self.reached < ts { self.print_empty_commit(ts) } else { Ok(()) }
    }

    fn print_empty_commit(&mut self, ts: Timestamp) -> Result {
        self.reached = ts;
        self.print(None, &Row::Latest((ts, self.scope.db.time_of(ts)?)))
    }

    /// Prints the commits between the last row and `ts` with which a deadline passes.
    fn print_expiries_below(&mut self, ts: Timestamp) -> Result {
        let (db, last) = (&self.scope.db, ts.saturating_sub(1));
        while self.reached < last && !self.deadlines.is_empty() {
            let time = db.time_of(self.reached)?.unwrap_or(SystemTime::UNIX_EPOCH);
            let Some(deadline) = self.deadlines.next_after(time) else { break };
            if db.time_of(last)? < Some(deadline) {
                break;
            }
            self.print_empty_commit(first_commit_from(db, deadline, self.reached + 1, last)?)?;
        }
        Ok(())
    }

    fn finish(self) -> Result {
        drop(self.progress);
        self.scope.note_left_out("export", self.out)
    }
}

/// The first timestamp from `low` to `high` that is dated `time` or later, as `high` is.
fn first_commit_from(
    db: &Db,
    time: SystemTime,
    mut low: Timestamp,
    mut high: Timestamp,
) -> Result<Timestamp> {
    while low < high {
        let middle = low.midpoint(high);
        if db.time_of(middle)? < Some(time) { low = middle + 1 } else { high = middle }
    }
    Ok(high)
}
