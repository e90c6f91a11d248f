//! Change feeds, left open across other operations and resumed from their position.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mini_mvcc_lsm::{Change, ChangeKind, Changes, Db, Error, KeyRange, Result, Timestamp};

use super::keeping::{Limits, judge};
use super::keyspaces::{Handles, Spaces};
use super::oracle::{Commit, Id, Oracle, Parts};
use super::run::{Log, Run};
use super::state::Value;
use super::time::to_millis;
use crate::support::Call;

#[derive(Clone, Debug)]
pub enum Scope {
    All(KeyRange),
    Only(BTreeMap<Id, KeyRange>),
}

impl Scope {
    /// Also gives a timestamp to start from.
    pub fn draw(run: &mut Run) -> (Self, Timestamp) {
        let ranges = run.some_ranges();
        let since = run.some_ts(ranges[0].0);
        if run.draw.one_in(3) {
            (Self::All(run.draw.range()), since)
        } else {
            (Self::Only(ranges.into_iter().collect()), since)
        }
    }

    fn range_in(&self, id: Id) -> Option<&KeyRange> {
        match self {
            Self::All(range) => Some(range),
            Self::Only(ranges) => ranges.get(&id),
        }
    }
}

pub struct Feed {
    real: Changes,
    scope: Scope,
    /// It must give all the changes of a keyspace that is dropped above this.
    whole_after: Timestamp,
    /// The re-datings that its handle knew of when it was opened. It may have read ahead of later ones.
    redatings: usize,
    /// The last commit that was given out whole.
    delivered: Timestamp,
    /// The changes given out since.
    partial: Parts,
    /// The keyspaces in which it is going straight to the drop.
    skipped: BTreeSet<Id>,
    /// Whether the last read waited, which refreshes a read-only handle.
    pub has_waited: bool,
    /// Whether it has given the drop of each of its keyspaces.
    pub is_over: bool,
}

impl Feed {
    /// Follows those keyspaces of `scope` that are among `handles`. `None` if there are none, or
    /// `since` is rightly refused. Pins and readers do not help a feed.
    pub fn open(
        db: &Db,
        handles: &Handles,
        spaces: &Spaces,
        mut scope: Scope,
        since: Timestamp,
        redatings: usize,
    ) -> Option<Self> {
        let mut limits = Vec::new();
        for (&id, keyspace) in handles.iter().filter(|(id, _)| scope.range_in(**id).is_some()) {
            let mut of = Limits::new(db, keyspace, Vec::new());
            // A feed of everything may start before a name was dropped and used again.
            if matches!(scope, Scope::All(_)) && of.oldest == spaces[id].since {
                of.oldest = 0;
            }
            limits.push(of);
        }
        let outcome = match &mut scope {
            Scope::All(range) => db.all_changes(&*range, since),
            Scope::Only(ranges) => {
                ranges.retain(|id, _| handles.contains_key(id));
                match Vec::from_iter(&*ranges)[..] {
                    [] => return None,
                    [(id, range)] => aim!(*id, db, handles[id], changes(range, since)),
                    _ => {
                        db.changes_in(ranges.iter().map(|(id, range)| (&handles[id], range)), since)
                    }
                }
            }
        };
        Some(Self {
            real: judge(&limits, &[since], outcome).unwrap()?,
            scope,
            whole_after: Timestamp::MAX,
            redatings,
            delivered: since,
            partial: Parts::new(),
            skipped: BTreeSet::new(),
            has_waited: false,
            is_over: false,
        })
    }

    fn in_writer(run: &Run, scope: Scope, since: Timestamp) -> Option<Self> {
        let (handles, redatings) = (run.spaces.handles_of(&run.db), run.oracle.redatings());
        let feed = Self::open(&run.db, &handles, &run.spaces, scope, since, redatings)?;
        Some(Self { whole_after: run.latest(), ..feed })
    }

    pub fn position(&self) -> Timestamp {
        self.real.position()
    }

    pub fn follows(&self, id: Id) -> bool {
        self.scope.range_in(id).is_some()
    }

    /// Takes up to `most` changes, and checks that the feed runs dry only when it has given all.
    pub fn read(
        &mut self,
        oracle: &Oracle,
        spaces: &Spaces,
        log: &mut Log,
        most: usize,
    ) -> Result<()> {
        self.has_waited = false;
        for _ in 0..most {
            let Some(change) = self.next(spaces)? else {
                let due = self.due(oracle, spaces).map(|commit| commit.ts);
                assert_eq!(due, None, "{:?} ran dry", self.real);
                break;
            };
            log.reach(
                "feed delivered a range delete",
                matches!(change.kind, ChangeKind::DeleteRange { .. }),
            );
            log.reach("feed delivered a drop", change.kind == ChangeKind::DropKeyspace);
            self.take(oracle, spaces, change);
        }
        let limit = self.due(oracle, spaces).map_or(oracle.latest().ts + 1, |commit| commit.ts);
        assert!(
            (self.delivered..limit).contains(&self.position()),
            "{:?} after {}",
            self.real,
            self.delivered
        );
        Ok(())
    }

    fn next(&mut self, spaces: &Spaces) -> Result<Option<Change>> {
        if let Some(change) = self.real.next() {
            return change.map(Some);
        }
        self.has_waited = true;
        self.is_over = match self.real.wait(Duration::ZERO) {
            Ok(true) => return self.real.next().expect("`wait` promised a change").map(Some),
            Ok(false) => false,
            Err(Error::KeyspaceDropped { .. }) => true,
            Err(other) => return Err(other),
        };
        assert_eq!(self.is_over, !spaces.alive().into_iter().any(|id| self.follows(id)));
        Ok(None)
    }

    fn parts_of(&self, commit: &Commit) -> Parts {
        let parts = commit.parts.iter();
        let parts =
            parts.filter_map(|(&id, writes)| Some((id, writes.within(self.scope.range_in(id)?))));
        parts.filter(|(_, writes)| !writes.is_empty()).collect()
    }

    fn may_skip(&self, spaces: &Spaces, id: Id) -> bool {
        spaces[id].dropped_at.is_some_and(|dropped| dropped <= self.whole_after)
    }

    /// The next commit that it must give.
    fn due<'a>(&self, oracle: &'a Oracle, spaces: &Spaces) -> Option<&'a Commit> {
        oracle.after(self.delivered).iter().find(|commit| {
            commit.dropped.is_some_and(|id| self.follows(id))
                || self.parts_of(commit).keys().any(|&id| !self.may_skip(spaces, id))
        })
    }

    fn take(&mut self, oracle: &Oracle, spaces: &Spaces, change: Change) {
        let context = format!("{:?} of {:?} gave {change:?}", self.real, self.scope);
        let (commit, due) = (oracle.at(change.ts), self.due(oracle, spaces));
        let is_next = change.ts > self.delivered && due.is_none_or(|due| due.ts >= change.ts);
        assert!(is_next && commit.ts == change.ts, "{context}");
        let id = spaces.named_at(&change.keyspace, change.ts).expect(&context);
        // Nothing keeps a time for the sake of a keyspace that is gone.
        if change.time.is_some() || !self.may_skip(spaces, id) {
            let times = oracle.times_of(commit, self.redatings);
            assert!(change.time.is_some_and(|time| times.contains(&to_millis(time))), "{context}");
            assert_eq!(change.message.as_deref(), commit.message.as_deref(), "{context}");
        }
        for passed in oracle.after(self.delivered).iter().take_while(|passed| passed.ts < change.ts)
        {
            self.skipped.extend(self.parts_of(passed).into_keys());
        }
        if change.kind == ChangeKind::DropKeyspace {
            assert!(commit.dropped == Some(id) && self.follows(id), "{context}");
            assert!(change.ends_commit && self.partial.is_empty(), "{context}");
            self.delivered = commit.ts;
            return;
        }

        assert!(!self.skipped.contains(&id), "it has left out earlier changes: {context}");
        assert!(self.partial.keys().next_back() <= Some(&id), "out of order: {context}");
        let partial = self.partial.entry(id).or_default();
        let mut add_point = |key, value| {
            assert!(partial.points.keys().next_back() < Some(&key), "out of order: {context}");
            partial.points.insert(key, value);
        };
        match change.kind {
            ChangeKind::Put { key, value, expires_at, .. } => {
                add_point(key, Some(Value::new(value, expires_at)))
            }
            ChangeKind::Delete { key, .. } => add_point(key, None),
            ChangeKind::DeleteRange { range, .. } => {
                assert!(partial.points.is_empty() && !range.is_empty(), "{context}");
                partial.ranges.push(range);
            }
            _ => panic!("{context}"),
        }
        if change.ends_commit {
            let mut given = std::mem::take(&mut self.partial);
            given.values_mut().for_each(|writes| *writes = writes.within(&KeyRange::from(..)));
            let (skipped, expected): (Parts, Parts) = (self.parts_of(commit).into_iter())
                .partition(|(id, _)| !given.contains_key(id) && self.may_skip(spaces, *id));
            assert_eq!(given, expected, "{context}");
            self.skipped.extend(skipped.into_keys());
            self.delivered = commit.ts;
        }
    }
}

pub fn open(run: &mut Run) {
    let (scope, since) = Scope::draw(run);
    if run.open.feeds.len() < 2 {
        run.log.note(format!("feed since {since} of {scope:?}"));
        run.open.feeds.extend(Feed::in_writer(run, scope, since));
    }
}

/// A feed that follows `id`, and has its recent changes yet to give.
pub fn open_on(run: &mut Run, id: Id) {
    let mut ranges = BTreeMap::from_iter(run.some_ranges());
    ranges.entry(id).or_insert_with(|| (..).into());
    let since = ranges.keys().map(|&id| run.spaces[id].keeping.ceiling).max().unwrap();
    run.log.note(format!("feed since {since} of {ranges:?}"));
    run.open.feeds.truncate(1);
    run.open.feeds.extend(Feed::in_writer(run, Scope::Only(ranges), since));
}

pub fn read(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.feeds.len()) else { return };
    let (mut feed, spills) = (run.open.feeds.swap_remove(index), run.rig.fs.count(Call::Temporary));
    feed.read(&run.oracle, &run.spaces, &mut run.log, run.draw.rng.usize(..200)).unwrap();
    run.log.reach("feed spilled", run.rig.fs.count(Call::Temporary) > spills);
    match run.draw.rng.u32(..6) {
        0 if run.spaces.alive().into_iter().any(|id| feed.follows(id)) => {
            let resumed = Feed::in_writer(run, feed.scope.clone(), feed.position());
            run.open.feeds.push(resumed.expect("an open feed holds its position"));
        }
        3.. if !feed.is_over => run.open.feeds.push(feed),
        _ => run.log.note(format!("drop {:?}", feed.real)),
    }
}
