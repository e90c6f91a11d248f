//! `import --dry-run`: how the state after the whole file would differ from the present.

use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{Db, KeyRange};

use super::comparison::{Comparison, Unlisted};
use super::range_deletes::RangeDeletes;
use super::sorter::Sorter;
use super::spool::{CommitStart, Spool};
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
    // Rows are read ahead of the stored keys, so each has a search of its own.
    let mut ranges = <[RangeDeletes; 2]>::default();
    Progress::during("merging", || gather(&mut spool, now, args.ttl, &mut sorter, &mut ranges))?;
    let [over_rows, over_stored] = ranges.each_mut().map(RangeDeletes::search);
    let (mut over_rows, mut over_stored) = (over_rows?, over_stored?);
    let last_writes = sorter.drain().map_err(Failure::temporary_file)?;
    let mut records = last_writes
        .filter(|sorted| !matches!(sorted, Ok((_, true))))
        .map(|sorted| {
            interrupt::check()?;
            let (mut record, _) = sorted.map_err(Failure::temporary_file)?;
            if over_rows.last_commit_over(record.keyspace, &record.key)? > Some(record.order)
                || record.expires.is_some_and(|deadline| deadline <= now)
            {
                (record.value, record.expires) = (None, None);
            }
            Ok(record)
        })
        .peekable();

    let mut comparison = Comparison::new(now, false, prefix);
    let mut list = DiffList::begin(args.cells, out);
    let is_labelled = spool.knows_keyspaces
        || spool.targets.iter().any(|target| target.name != store.keyspace_name());
    for (number, target) in spool.targets.iter().enumerate() {
        let keyspace = db.as_ref().and_then(|db| db.find_keyspace(&target.name));
        let stored = present.as_ref().zip(keyspace.as_ref());
        let stored = stored.map(|(state, it)| state.on(it).cursor(KeyRange::prefix(prefix)));
        let mut is_in_a_range =
            |key: &[u8]| over_stored.last_commit_over(number, key).map(|last| last.is_some());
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
    comparison.overwrites.note_on_respelled().into_iter().try_for_each(|note| out.note(note))?;
    let deletes =
        [replace::warning(&comparison, &spool.targets, prefix), comparison.neighbours.warning()];
    let deletes = deletes.into_iter().flatten().filter(|_| args.replace);
    deletes.chain(comparison.overwrites.warning()).try_for_each(|it| out.warn(it))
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
/// the deadline that it would get. The range deletes go into each of `searches`.
fn gather(
    spool: &mut Spool,
    now: SystemTime,
    ttl: Option<Duration>,
    sorter: &mut Sorter,
    searches: &mut [RangeDeletes],
) -> Result {
    let mut commit = 0;
    while let Some(CommitStart { stamp, ranges, .. }) = spool.next_commit()? {
        interrupt::check()?;
        for search in &mut *searches {
            ranges.iter().try_for_each(|range| search.add(range, commit))?;
        }
        let deadline = ttl.and_then(|ttl| stamp.time.unwrap_or(now).checked_add(ttl));
        while let Some(mut record) = spool.next_record()? {
            interrupt::check()?;
            record.order = commit;
            record.expires = record.expires.or(deadline).filter(|_| record.value.is_some());
            sorter.add(record).map_err(Failure::temporary_file)?;
        }
        commit += 1;
    }
    Ok(())
}
