//! The keys that `log`, `changes`, `diff`, `revert` and `export` cover: a range of one keyspace, or of all.

use mini_mvcc_lsm::{Changes, Db, KeyRange, Keyspace, Snapshot, Timestamp};

use super::key_range;
use crate::args::ScopeArgs;
use crate::failure::Result;
use crate::keyspaces;
use crate::output::Output;
use crate::store::Store;
use crate::text::{DEFAULT_KEYSPACE, quoted_names};
use crate::when::{self, Moment};

pub struct Scope {
    pub db: Db,
    pub range: KeyRange,
    /// In order of name.
    pub keyspaces: Vec<Keyspace>,
    /// The one of them whose history starts last. A time that it can read, all can.
    pub shortest: Keyspace,
    pub is_all: bool,
    /// Whether the user has said which keyspaces are meant.
    is_chosen: bool,
}

impl Scope {
    pub fn to_read(args: &ScopeArgs, store: &Store, out: &mut Output) -> Result<Self> {
        let range = key_range(&args.range, out)?;
        Self::new(store.reader()?, range, args.all_keyspaces, store)
    }

    pub fn to_write(args: &ScopeArgs, store: &mut Store, out: &mut Output) -> Result<Self> {
        let range = key_range(&args.range, out)?;
        Self::new(store.writer()?, range, args.all_keyspaces, store)
    }

    fn new(db: Db, range: KeyRange, is_all: bool, store: &Store) -> Result<Self> {
        let name = if is_all { DEFAULT_KEYSPACE } else { store.keyspace_name() };
        let named = keyspaces::find(&db, name)?;
        let keyspaces = if is_all { db.keyspaces() } else { vec![named.clone()] };
        let shortest = keyspaces.iter().cloned().max_by_key(Keyspace::oldest_ts).unwrap_or(named);
        let is_chosen = is_all || store.selected().is_some();
        Ok(Self { db, range, keyspaces, shortest, is_all, is_chosen })
    }

    /// A `result` that names no keyspace could be taken for that of the whole database.
    pub fn note_left_out(&self, result: &str, out: &mut Output) -> Result {
        let mut left_out = self.db.keyspaces();
        left_out.retain(|keyspace| keyspace.name() != DEFAULT_KEYSPACE);
        if self.is_chosen || left_out.is_empty() {
            return Ok(());
        }
        out.note(format!(
            "this {result} covers only the default keyspace; --all-keyspaces adds {}",
            quoted_names(left_out.iter().map(Keyspace::name))
        ))
    }

    /// The name that a row of `keyspace` carries. Rows of a single keyspace carry none.
    pub fn label<'a>(&self, keyspace: &'a str) -> Option<&'a str> {
        self.is_all.then_some(keyspace)
    }

    pub fn moment_to_read(&self, when: Option<&str>, out: &mut Output) -> Result<Moment> {
        when::to_read(&self.db, &self.shortest, when, out)
    }

    /// One moment of all its keyspaces, which fails here if any of them has lost it.
    pub fn snapshot(&self, moment: Moment) -> Result<Snapshot> {
        let snapshot = moment.snapshot(&self.shortest)?;
        for keyspace in &self.keyspaces {
            keyspace.snapshot_at(snapshot.ts())?;
        }
        Ok(snapshot)
    }

    pub fn ts_to_act_on(&self, when: &str, out: &mut Output) -> Result<Timestamp> {
        when::to_act_on(&self.db, &self.shortest, when, out)
    }

    /// A feed of all keyspaces also takes in those that are created later.
    pub fn changes(&self, since: Timestamp) -> mini_mvcc_lsm::Result<Changes> {
        if self.is_all {
            self.db.all_changes(&self.range, since)
        } else {
            self.db.changes_in(self.ranges(), since)
        }
    }

    pub fn revert(&self, ts: Timestamp, message: &str) -> mini_mvcc_lsm::Result<Timestamp> {
        self.db.revert_in_with_message(self.ranges(), ts, message)
    }

    pub fn ranges(&self) -> impl Iterator<Item = (&Keyspace, &KeyRange)> {
        self.keyspaces.iter().map(|keyspace| (keyspace, &self.range))
    }
}
