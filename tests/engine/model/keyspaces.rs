//! Creating and dropping keyspaces, and the handles that outlive them.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use mini_mvcc_lsm::{
    Db, Error, KeyRange, Keyspace, LockMode, Result, Retention, Timestamp, WriteBatch,
};

use super::keeping::{self, Hold, Keeping};
use super::oracle::{DEFAULT, Id, Parts};
use super::readers::try_each_read;
use super::run::Run;
use super::{feeds, past, readers};

/// They sort on both sides of `default`, and one is a prefix of another.
const NAMES: [&str; 3] = ["a", "a/ø", "z"];

pub type Handles = BTreeMap<Id, Keyspace>;

/// A keyspace, from its creation to its drop.
pub struct Space {
    pub name: &'static str,
    /// The last drop of its name before it was created.
    pub since: Timestamp,
    /// The times of earlier commits may have been collected before it was created.
    dated_from: Timestamp,
    pub dropped_at: Option<Timestamp>,
    pub keeping: Keeping,
}

impl Space {
    #[track_caller]
    pub fn assert_dropped<T: Debug>(&self, outcome: Result<T>) {
        assert_fails!(outcome, Error::KeyspaceDropped { name, .. } if name == self.name);
    }
}

/// Every keyspace that there has been.
pub struct Spaces {
    all: Vec<Space>,
    /// Of the living ones, and of those dropped since the database was opened.
    pub handles: Handles,
}

impl Spaces {
    pub fn new(db: &Db) -> Self {
        let mut spaces = Self { all: Vec::new(), handles: Handles::new() };
        spaces.add(db, "default");
        spaces
    }

    fn add(&mut self, db: &Db, name: &'static str) -> Id {
        let id = self.all.len();
        self.handles.insert(id, db.keyspace(name).unwrap());
        let namesake = self.all.iter().rfind(|space| space.name == name);
        let since = namesake.map_or(0, |space| space.dropped_at.unwrap());
        let expired = self.all.first().map_or(0, |default| default.keeping.expired);
        let keeping = Keeping { ceiling: since, oldest: since, expired, ..Keeping::default() };
        self.all.push(Space { name, since, dated_from: db.oldest_ts(), dropped_at: None, keeping });
        id
    }

    pub fn alive(&self) -> Vec<Id> {
        (0..self.all.len()).filter(|&id| self[id].dropped_at.is_none()).collect()
    }

    pub fn by_name(&self) -> Vec<Id> {
        let mut ids = self.alive();
        ids.sort_by_key(|&id| self[id].name);
        ids
    }

    /// The keyspace that `name` means in the commit at `ts`.
    pub fn named_at(&self, name: &str, ts: Timestamp) -> Option<Id> {
        let lasts = |space: &Space| space.dropped_at.is_none_or(|dropped| dropped >= ts);
        self.all.iter().position(|space| space.name == name && lasts(space))
    }

    pub fn handle(&self, id: Id) -> &Keyspace {
        &self.handles[&id]
    }

    pub fn select<'a>(&'a self, ranges: &'a [(Id, KeyRange)]) -> Vec<(&'a Keyspace, &'a KeyRange)> {
        ranges.iter().map(|(id, range)| (self.handle(*id), range)).collect()
    }

    /// The handles that `db` gives, which must be those of the living keyspaces.
    pub fn handles_of(&self, db: &Db) -> Handles {
        let (ids, handles) = (self.by_name(), db.keyspaces());
        assert_eq!(
            Vec::from_iter(handles.iter().map(Keyspace::name)),
            Vec::from_iter(ids.iter().map(|&id| self[id].name))
        );
        ids.into_iter().zip(handles).collect()
    }

    pub fn is_held(&self, id: Id, hold: &Hold) -> bool {
        hold.ts >= self[id].since && !hold.lacking.contains(&id)
    }

    pub fn held_by<'a>(&self, id: Id, holds: impl Iterator<Item = &'a Hold>) -> Vec<Timestamp> {
        holds.filter(|hold| self.is_held(id, hold)).map(|hold| hold.ts).collect()
    }

    /// From where on a keyspace needs the times of commits.
    pub fn oldest_dated(&self, id: Id) -> Timestamp {
        self.handle(id).oldest_ts().max(self[id].dated_from)
    }
}

impl Index<Id> for Spaces {
    type Output = Space;

    fn index(&self, id: Id) -> &Space {
        &self.all[id]
    }
}

impl IndexMut<Id> for Spaces {
    fn index_mut(&mut self, id: Id) -> &mut Space {
        &mut self.all[id]
    }
}

/// Creates one, or takes a new handle of one that is there.
pub fn create(run: &mut Run) {
    let name = run.draw.rng.choice(NAMES).unwrap();
    let known = run.spaces.named_at(name, Timestamp::MAX);
    assert_eq!(run.db.find_keyspace(name).is_some(), known.is_some(), "find {name:?}");
    if let Some(id) = known {
        run.spaces.handles.insert(id, run.db.keyspace(name).unwrap());
        return;
    }
    assert_fails!(run.db.drop_keyspace(name), Error::NoSuchKeyspace { .. });
    let id = run.spaces.add(&run.db, name);
    run.log.note(format!("create {name:?} as {id}"));
    run.log.reach("name used again", run.spaces[id].since > 0);
    keeping::check(run);
    if run.draw.rng.bool() {
        change_retention(run, id);
    }
}

/// Gives a keyspace a retention of its own, or takes that away.
pub fn change_retention(run: &mut Run, id: Id) {
    let retention = (!run.draw.one_in(4)).then(|| run.draw.retention());
    run.log.note(format!("retention {retention:?} in {id}"));
    let handle = run.spaces.handle(id);
    retention.map_or_else(|| handle.inherit_retention(), |it| handle.set_retention(it)).unwrap();
    assert_eq!(run.spaces.handle(id).retention(), retention.unwrap_or(run.retention));
    keeping::set_retention(run, id, retention);
}

pub fn drop_one(run: &mut Run) {
    let id = run.draw.rng.choice(run.spaces.alive()).unwrap();
    let (name, keyspace) = (run.spaces[id].name, run.spaces.handle(id).clone());
    run.log.note(format!("at {} drop {id}", run.latest() + 1));
    if id == DEFAULT {
        return assert_fails!(run.db.drop_keyspace(name), Error::InvalidKeyspaceName { .. });
    }
    let sees_a_row = |hold: &Hold| {
        run.spaces.is_held(id, hold) && run.oracle.seen(id, hold.at()).values().next().is_some()
    };
    let pins = run.pins.iter().filter(|(_, pin)| sees_a_row(&pin.hold));
    let pins = Vec::from_iter(pins.map(|(name, _)| name.clone()));
    if !pins.is_empty() {
        assert_fails!(run.db.drop_keyspace(name), Error::KeyspacePinned { name: named, pin, .. } if named == name && pins.contains(&pin));
        run.log.reach("drop refused", true);
        if run.draw.rng.bool() {
            return;
        }
        pins.iter().for_each(|pin| past::unpin(run, pin));
    }

    if run.draw.rng.bool() {
        feeds::open_on(run, id);
    }

    // These were begun in time. Their writes to the default keyspace must fail with the rest.
    let (key, mut batch) = (run.draw.key(), WriteBatch::new());
    batch.put(&key, "lost").on(&keyspace).put(&key, "lost");
    let mut ingest = run.db.begin_ingest().unwrap();
    ingest.put(&key, "lost").unwrap();
    ingest.on(&keyspace).put(&key, "lost").unwrap();

    let ts = run.db.drop_keyspace(name).unwrap();
    assert_eq!((ts, run.db.durable_ts()), (run.latest() + 1, ts));
    run.committed(ts, Parts::new()).dropped = Some(id);
    run.spaces[id].dropped_at = Some(ts);
    if run.draw.one_in(3) {
        let again = run.spaces.add(&run.db, name);
        run.log.note(format!("create {name:?} as {again}"));
    }
    run.spaces[id].assert_dropped(run.db.write(batch));
    run.spaces[id].assert_dropped(ingest.commit());
    readers::check_key(run, DEFAULT, &key);
}

/// Each call must fail, also when the name has been used again.
pub fn use_stale_handle(run: &mut Run) {
    let stale = run.spaces.handles.iter().filter(|(id, _)| run.spaces[**id].dropped_at.is_some());
    let Some((&id, keyspace)) = run.draw.rng.choice(Vec::from_iter(stale)) else { return };
    let (db, ts) = (&run.db, run.latest());
    let own_calls = [
        keyspace.get("a").map(drop),
        keyspace.get_at("a", ts).map(drop),
        keyspace.put("a", "lost").map(drop),
        keyspace.get_version("a").map(drop),
        keyspace.put_expiring("a", "lost", Duration::ZERO).map(drop),
        keyspace.add("a", 1).map(drop),
        keyspace.append("a", "lost").map(drop),
        keyspace.delete_range(..).map(drop),
        keyspace.ingest([("a", "lost")]).map(drop),
        keyspace.snapshot_at(ts).map(drop),
        keyspace.history("a").next().transpose().map(drop),
        keyspace.revert(.., ts).map(drop),
        keyspace.pin("lost", ts),
        keyspace.set_retention(Retention::None),
        keyspace.forget_before(ts),
        keyspace.compact_range(..),
        keyspace.compact(),
    ];
    for outcome in own_calls.into_iter().chain(try_naming(db, keyspace)) {
        run.spaces[id].assert_dropped(outcome);
    }
    run.take_present(true);
}

/// Takes new handles. The old ones are now those of another database.
pub fn reopened(run: &mut Run) {
    let handles = run.spaces.handles_of(&run.db);
    let old = std::mem::replace(&mut run.spaces.handles, handles);
    for outcome in try_naming(&run.db, run.draw.rng.choice(old.values()).unwrap()) {
        assert_fails!(outcome, Error::ForeignKeyspace { .. });
    }
    run.take_present(true);
}

/// Makes each call of `db` that is given a keyspace. One of them takes a snapshot.
fn try_naming(db: &Db, keyspace: &Keyspace) -> Vec<Result<()>> {
    let (ts, mut batch, mut txn) = (db.latest_ts(), WriteBatch::new(), db.begin());
    batch.put("a", "lost").on(keyspace).put("a", "lost");
    let mut outcomes = vec![
        db.write(batch).map(drop),
        db.begin_ingest().unwrap().on(keyspace).put("a", "lost"),
        db.changes_in([keyspace], ts).map(drop),
        db.diff_in([keyspace], ts, ts).map(drop),
        db.revert_in([keyspace], ts).map(drop),
        txn.on(keyspace).get("a").map(drop),
        txn.on(keyspace).cursor(..).next(),
        txn.on_mut(keyspace).put("a", "lost"),
        txn.on_mut(keyspace).lock("a", LockMode::Shared),
    ];
    outcomes.extend(try_each_read(&db.snapshot().on(keyspace)));
    outcomes
}
