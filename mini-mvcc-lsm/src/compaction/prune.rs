//! When a range delete can go. Each one costs memory, so none should outlive its use.

use std::collections::HashSet;

use crate::error::Result;
use crate::key::first_of;
use crate::manifest::Levels;
use crate::mvcc::Audience;
use crate::range::KeyRange;
use crate::table::{ReadPlan, TableMeta};
use crate::tree::{RangeDelete, RangeDeletes, View};

/// Keeping this many alive is reason enough to rewrite a table.
const MANY: usize = 1024;
/// After this many newer versions, the search for one that a delete hides gives up.
const MOST_STEPS: usize = 1024;

/// Whether a delete is of no more use, judged without reading a table.
pub(super) fn is_spent(
    delete: &RangeDelete,
    all: &RangeDeletes,
    levels: &Levels,
    audience: &Audience,
) -> bool {
    let mut overlapping = levels.runs().iter().flat_map(|run| run.tables_in(&delete.range));
    audience.only_hides(delete.ts) && overlapping.all(|table| !may_hide_in(delete, &table.meta))
        || is_superseded(delete, all, audience)
}

/// Whether a later delete takes in its whole range before anyone can have read in between.
fn is_superseded(delete: &RangeDelete, all: &RangeDeletes, audience: &Audience) -> bool {
    let later =
        all.newest_over(delete.range.start(), delete.ts, audience.first_reader_from(delete.ts));
    later.is_some_and(|ts| {
        all.within(&delete.range, ts - 1, ts).any(|(_, shared)| shared == delete.range)
    })
}

fn may_hide_in(delete: &RangeDelete, table: &TableMeta) -> bool {
    delete.ts > table.min_ts.max(table.swept_ts)
}

/// Whether rewriting a table would let many deletes go.
pub(super) fn holds_back_many(table: &TableMeta, all: &RangeDeletes, audience: &Audience) -> bool {
    let keys = KeyRange::from(&table.first..=&table.last);
    let mut held = all.overlapping(&keys, table.min_ts.max(table.swept_ts), audience.watermark());
    all.len() >= MANY && held.nth(MANY - 1).is_some()
}

/// The deletes that turn out, on reading, to hide no stored version.
pub(super) fn find_idle<'a>(
    view: &'a View,
    audience: &Audience,
) -> Result<HashSet<&'a RangeDelete>> {
    let mut idle = HashSet::new();
    for delete in view
        .range_deletes
        .between(0, audience.horizon())
        .filter(|delete| audience.only_hides(delete.ts))
    {
        let mut versions =
            view.versions(&delete.range, ReadPlan { until: delete.ts - 1, ..ReadPlan::CACHED });
        versions.seek(first_of(delete.range.start()))?;
        for _ in 0..MOST_STEPS {
            match versions.entry().filter(|entry| delete.range.ends_after(entry.key)) {
                Some(entry) if entry.ts >= delete.ts => versions.next()?,
                Some(_) => break,
                None => {
                    idle.insert(&**delete);
                    break;
                }
            }
        }
    }
    Ok(idle)
}
