//! Whether `diff` and `changes` cost what changed rather than what is stored.
//!
//! The scans that they are held against only count rows, since any work added to a scan would
//! flatter the ratio.

use std::hint::black_box;

use anyhow::{Result, bail, ensure};
use mini_mvcc_lsm::{ChangeKind, Db, Timestamp};
use mvcc_lsm_benches::{Dataset, Slot};

use super::{Bench, in_each_place, keeping_history};
use crate::findings::{Findings, Target};
use crate::steps;
use crate::timing::{medians, time};

const CHANGES: usize = 1000;

pub fn run(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let data = bench.data(bench.args.rows);
    bench.with_db(keeping_history(), |engine| {
        steps::load(engine, &data, 0)?;
        let db = &engine.db;
        db.compact()?;
        let (since, mut buffer) = (db.latest_ts(), Vec::new());
        let changed: Vec<_> = data.shuffled(1).take(CHANGES).collect();
        for &slot in &changed {
            db.put(data.key(slot), data.value(slot, 1, &mut buffer))?;
        }
        let recent = Recent { db, data, since, changed };

        in_each_place(db, |place| {
            // Gets fill the cache for the scans too, which might not do it themselves.
            for slot in data.sorted().step_by(8) {
                data.version_of(slot, db.get(data.key(slot))?.as_deref())?;
            }
            let [scan, cursor, diff, changes] = medians(bench.args.rounds, || {
                Ok([recent.scan()?, recent.cursor()?, recent.diff()?, recent.changes()?])
            })?;
            findings.note(format!("full `Scan`, changes {place}"), scan * 1e3, " ms");
            findings.note(format!("full `Cursor`, changes {place}"), cursor * 1e3, " ms");
            for (call, seconds) in [("diff", diff), ("changes", changes)] {
                findings.note(format!("`{call}`, {place}"), seconds * 1e3, " ms");
                for (name, full) in [("Scan", scan), ("Cursor", cursor)] {
                    let what = format!("`{call}`, {place}, against a full `{name}`");
                    findings.judge(what, 100.0 * seconds / full, "%", Target::Below(2.0));
                }
            }
            Ok(())
        })
    })
}

/// A database with recent writes. Each method gives its time in seconds.
struct Recent<'a> {
    db: &'a Db,
    data: Dataset,
    since: Timestamp,
    /// In commit order.
    changed: Vec<Slot>,
}

impl Recent<'_> {
    fn scan(&self) -> Result<f64> {
        self.time_count(|| {
            self.db.scan(..).try_fold(0, |rows, row| Ok(black_box(row).map(|_| rows + 1)?))
        })
    }

    fn cursor(&self) -> Result<f64> {
        self.time_count(|| {
            let (mut cursor, mut rows) = (self.db.cursor(..), 0);
            cursor.seek_first()?;
            while black_box(cursor.entry()).is_some() {
                rows += 1;
                cursor.next()?;
            }
            Ok(rows)
        })
    }

    fn time_count(&self, count: impl FnOnce() -> Result<u64>) -> Result<f64> {
        let (rows, elapsed) = time(count)?;
        ensure!(rows == self.data.rows(), "a full scan gave {rows} rows");
        Ok(elapsed.as_secs_f64())
    }

    fn diff(&self) -> Result<f64> {
        let diff =
            || self.db.diff(.., self.since, self.db.latest_ts())?.collect::<Result<Vec<_>, _>>();
        let (found, elapsed) = time(|| Ok(diff()?))?;
        ensure!(found.len() == self.changed.len(), "diff gave {} keys", found.len());
        let mut slots = self.changed.clone();
        slots.sort_unstable();
        for (slot, difference) in slots.into_iter().zip(found) {
            self.data.check(slot, Some(0), difference.old.as_deref())?;
            self.data.check_row(slot, 1, &difference.key, &difference.new.unwrap_or_default())?;
        }
        Ok(elapsed.as_secs_f64())
    }

    fn changes(&self) -> Result<f64> {
        let changes = || self.db.changes(.., self.since)?.collect::<Result<Vec<_>, _>>();
        let (found, elapsed) = time(|| Ok(changes()?))?;
        ensure!(found.len() == self.changed.len(), "changes gave {} writes", found.len());
        for (&slot, change) in self.changed.iter().zip(found) {
            let ChangeKind::Put { key, value, .. } = change.kind else {
                bail!("{change:?} is no put")
            };
            self.data.check_row(slot, 1, &key, &value)?;
        }
        Ok(elapsed.as_secs_f64())
    }
}
