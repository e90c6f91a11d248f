//! `import --dry-run`: how the state after the whole file would differ from the present.

use std::collections::BinaryHeap;
use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{Db, KeyRange};

use super::comparison::{Comparison, Unlisted};
use super::sorter::Sorter;
use super::spool::{CommitStart, RangeDelete, Spool};
use super::{apply, replace};
use crate::args::ImportArgs;
use crate::diff_list::DiffList;
use crate::failure::{Failure, Result};
use crate::interrupt;
use crate::output::{KeyDiff, Output, Progress};
use crate::store::Store;
use crate::text::quoted_names;

pub fn run(
    args: &ImportArgs,
    prefix: &[u8],
    mut spool: Spool,
    store: &Store,
    out: &mut Output,
) -> Result {
    let db = store.reader_if_any()?;
    db.as_ref().map(|db| apply::check_start(db, &spool)).transpose()?;
    note_what_would_be_created(db.as_ref(), &spool, store, out)?;
    let present = db.as_ref().map(Db::snapshot);

    let now = SystemTime::now();
    let mut sorter = Sorter::default();
    let ranges = Progress::during("merging", || gather(&mut spool, now, args.ttl, &mut sorter))?;
    // Rows are read ahead of the stored keys, so each has a search of its own.
    let (mut over_rows, mut over_stored) = (RangeSearch::new(&ranges), RangeSearch::new(&ranges));
    let last_writes = sorter.drain().map_err(Failure::temporary_file)?;
    let mut records = last_writes
        .filter(|sorted| !matches!(sorted, Ok((_, true))))
        .map(|sorted| {
            interrupt::check()?;
            let (mut record, _) = sorted.map_err(Failure::temporary_file)?;
            if over_rows.last_commit_over(record.keyspace, &record.key) > Some(record.order) {
                (record.value, record.expires) = (None, None);
            }
            Ok(record)
        })
        .peekable();

    let mut comparison = Comparison::new(now, false);
    let mut list = DiffList::begin(args.cells, out);
    let is_labelled = spool.knows_keyspaces
        || spool.targets.iter().any(|target| target.name != store.keyspace_name());
    for (number, target) in spool.targets.iter().enumerate() {
        let keyspace = db.as_ref().and_then(|db| db.find_keyspace(&target.name));
        let stored = present.as_ref().zip(keyspace.as_ref());
        let stored = stored.map(|(state, it)| state.on(it).cursor(KeyRange::prefix(prefix)));
        let mut is_in_a_range = |key: &[u8]| over_stored.last_commit_over(number, key).is_some();
        let unlisted = match (args.replace, spool.has_range_deletes) {
            (true, _) => Unlisted::Deleted,
            (false, true) => Unlisted::DeletedIf(&mut is_in_a_range),
            (false, false) => Unlisted::Kept,
        };
        comparison.walk(stored, &mut records, unlisted, |old, record| {
            let row = KeyDiff {
                key: &record.key,
                old: old.map(|(value, _)| value),
                new: record.value.as_deref(),
                old_expires: old.and_then(|(_, expires)| expires),
                new_expires: record.expires,
            };
            list.print(is_labelled.then_some(&target.name), &row, out)
        })?;
    }
    list.finish(out)?;

    let (summary, unchanged) = (comparison.summary(), comparison.total(|tally| tally.unchanged));
    out.note(format!("dry run: {summary}, {unchanged} unchanged; nothing was written"))?;
    let deletes = replace::warning(&comparison, &spool.targets, prefix).filter(|_| args.replace);
    deletes.into_iter().chain(comparison.overwrites.warning()).try_for_each(|it| out.warn(it))
}

fn note_what_would_be_created(
    db: Option<&Db>,
    spool: &Spool,
    store: &Store,
    out: &mut Output,
) -> Result {
    let Some(db) = db else {
        return out.note(format!("the import would create {}", store.new_database_text()));
    };
    let absent: Vec<_> =
        spool.keyspaces().filter(|name| db.find_keyspace(name).is_none()).collect();
    let noun = match absent.len() {
        0 => return Ok(()),
        1 => "keyspace",
        _ => "keyspaces",
    };
    out.note(format!("the import would create the {noun} {}", quoted_names(absent)))
}

/// Puts the writes of all commits into `sorter`, each with its commit's number as its order and with
/// the deadline that it would get. Returns the range deletes and their commits, for a [`RangeSearch`].
fn gather(
    spool: &mut Spool,
    now: SystemTime,
    ttl: Option<Duration>,
    sorter: &mut Sorter,
) -> Result<Vec<(RangeDelete, u64)>> {
    let (mut ranges, mut commit) = (Vec::new(), 0);
    while let Some(CommitStart { stamp, ranges: own_ranges, .. }) = spool.next_commit()? {
        ranges.extend(own_ranges.into_iter().map(|range| (range, commit)));
        let deadline = ttl.and_then(|ttl| stamp.time.unwrap_or(now).checked_add(ttl));
        while let Some(mut record) = spool.next_record()? {
            interrupt::check()?;
            record.order = commit;
            record.expires = record.expires.or(deadline).filter(|_| record.value.is_some());
            sorter.add(record).map_err(Failure::temporary_file)?;
        }
        commit += 1;
    }
    ranges.sort_by(|((a, of_a), _), ((b, of_b), _)| (a, of_a.start()).cmp(&(b, of_b.start())));
    Ok(ranges)
}

/// Finds the range deletes over keys that are asked about in rising order.
struct RangeSearch<'a> {
    /// By keyspace and start.
    ranges: &'a [(RangeDelete, u64)],
    /// How many of them start at or before the last key.
    started: usize,
    /// The commits and positions of those among them that may not have ended.
    open: BinaryHeap<(u64, usize)>,
}

impl<'a> RangeSearch<'a> {
    fn new(ranges: &'a [(RangeDelete, u64)]) -> Self {
        Self { ranges, started: 0, open: BinaryHeap::new() }
    }

    fn last_commit_over(&mut self, keyspace: usize, key: &[u8]) -> Option<u64> {
        while let Some(((its_keyspace, range), commit)) = self.ranges.get(self.started)
            && (*its_keyspace, range.start()) <= (keyspace, key)
        {
            self.open.push((*commit, self.started));
            self.started += 1;
        }
        while let Some(&(commit, position)) = self.open.peek() {
            let (its_keyspace, range) = &self.ranges[position].0;
            if *its_keyspace == keyspace && range.contains(key) {
                return Some(commit);
            }
            self.open.pop();
        }
        None
    }
}
