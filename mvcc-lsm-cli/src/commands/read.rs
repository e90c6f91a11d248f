//! Reading one state: `get`, `scan` and `export`.

use std::ffi::OsStr;

use mini_mvcc_lsm::{Bytes, KeyRange, Scan, Snapshot, Transaction};

use super::{key_range, shown};
use crate::args::{RangeArgs, ScanArgs};
use crate::failure::{Failure, Kind, Result};
use crate::output::{Output, Progress, Row};
use crate::store::Store;
use crate::{interrupt, when};

/// What a read sees: the open transaction, unless `--at` names a moment.
enum State<'a> {
    Transaction(&'a Transaction),
    Snapshot(Snapshot),
}

impl<'a> State<'a> {
    fn open(
        at: Option<&str>,
        store: &Store,
        txn: Option<&'a Transaction>,
        out: &mut Output,
    ) -> Result<Self> {
        if let (Some(txn), None) = (txn, at) {
            return Ok(Self::Transaction(txn));
        }
        let db = store.reader()?;
        Ok(Self::Snapshot(db.snapshot_at(when::to_read(&db, at, out)?)?))
    }

    fn get(&self, key: &[u8]) -> mini_mvcc_lsm::Result<Option<Bytes>> {
        match self {
            Self::Transaction(txn) => txn.get(key),
            Self::Snapshot(snapshot) => snapshot.get(key),
        }
    }

    fn scan(&self, range: KeyRange) -> Scan {
        match self {
            Self::Transaction(txn) => txn.scan(range),
            Self::Snapshot(snapshot) => snapshot.scan(range),
        }
    }
}

pub fn get(
    key: &OsStr,
    at: Option<&str>,
    raw: bool,
    store: &Store,
    txn: Option<&Transaction>,
    out: &mut Output,
) -> Result {
    // The parser cannot see this conflict where --json comes before the command, or from the shell.
    if raw && out.notation.json {
        return Err(Failure::usage("--raw cannot be used with --json"));
    }
    let key = out.notation.argument(key)?;
    let state = State::open(at, store, txn, out)?;
    let Some(value) = state.get(&key)? else {
        let moment = match state {
            State::Snapshot(snapshot) if at.is_some() => format!(" at timestamp {}", snapshot.ts()),
            _ => String::new(),
        };
        return Err(Failure::new(
            Kind::NotFound,
            format!("{} has no value{moment}", shown(&key, out)),
        ));
    };
    out.value(&key, &value, raw)
}

pub fn scan(args: &ScanArgs, store: &Store, txn: Option<&Transaction>, out: &mut Output) -> Result {
    let range = key_range(&args.range, out)?;
    let mut scan = State::open(args.at.as_deref(), store, txn, out)?.scan(range);
    let rows = std::iter::from_fn(|| if args.reverse { scan.next_back() } else { scan.next() });
    // A serializable scan counts as far as it is consumed, so nothing is read past the limit.
    let mut rows = rows.take(args.limit.unwrap_or(usize::MAX));
    if args.count {
        let progress = Progress::spinner("counting");
        let count = rows.try_fold(0, |count, row| {
            interrupt::check().and(row.map_err(Failure::from)).map(|_| count + 1)
        })?;
        drop(progress);
        return out.number("count", count);
    }
    out.begin_list();
    rows.try_for_each(|row| {
        interrupt::check()?;
        let (key, value) = &row?;
        out.row(&if args.keys_only { Row::Key(key) } else { Row::Entry { key, value } })
    })
}

pub fn export(
    range: &RangeArgs,
    at: Option<&str>,
    store: &Store,
    txn: Option<&Transaction>,
    out: &mut Output,
) -> Result {
    let range = key_range(range, out)?;
    let mut scan = State::open(at, store, txn, out)?.scan(range);
    let progress = export_progress(out);
    out.begin_list();
    scan.try_for_each(|row| {
        interrupt::check()?;
        progress.advance(1);
        let (key, value) = &row?;
        out.json_row(&Row::Entry { key, value })
    })
}

pub fn export_progress(out: &Output) -> Progress {
    if out.goes_to_a_file() { Progress::rows("exporting", None) } else { Progress::default() }
}
