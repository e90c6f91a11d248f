//! The changes of a span of timestamps.
//!
//! Trees are sorted by key, so a feed works in windows: it gathers the versions of a span, skipping
//! the tables and blocks that hold none, and sorts them by commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use super::sorter::{Sorted, Sorter};
use super::{Change, ChangeKind, KeyspaceRange};
use crate::base::clock::from_millis;
use crate::base::entry::Entry;
use crate::base::error::{Error, Result};
use crate::base::key::{Timestamp, first_of};
use crate::base::keyspace::{DEFAULT_NAME, KeyspaceId, KeyspaceState};
use crate::base::message::Message;
use crate::base::range::KeyRange;
use crate::engine::Engine;
use crate::mvcc::{FeedScope, ReaderGuard};
use crate::table::ReadPlan;
use crate::tree::{Tree, View};
use crate::value::{Reference, Uses};

/// What a feed follows.
pub(super) enum Followed {
    All(KeyRange),
    Only(BTreeMap<KeyspaceId, (Arc<KeyspaceState>, KeyRange)>),
}

impl Followed {
    pub(super) fn only(parts: Vec<KeyspaceRange>) -> Self {
        Self::Only(
            parts.into_iter().map(|part| (part.keyspace.id, (part.keyspace, part.range))).collect(),
        )
    }

    pub(super) fn scope(&self) -> FeedScope {
        match self {
            Self::All(_) => FeedScope::All,
            Self::Only(keyspaces) => FeedScope::Only(keyspaces.keys().copied().collect()),
        }
    }

    /// Fails unless a new feed can begin at `start`.
    pub(super) fn check_start(&self, engine: &Engine, start: &ReaderGuard) -> Result<()> {
        match self {
            Self::All(_) => self.check_drops_known(start),
            Self::Only(keyspaces) => keyspaces.values().try_for_each(|(keyspace, _)| {
                engine.check_keyspace(keyspace).and_then(|()| start.check(keyspace))
            }),
        }
    }

    /// Fails if every keyspace was dropped by `ts`, so that nothing can follow.
    pub(super) fn check_goes_past(&self, ts: Timestamp) -> Result<()> {
        let Self::Only(keyspaces) = self else { return Ok(()) };
        let mut keyspaces = keyspaces.values().map(|(keyspace, _)| keyspace);
        let is_over =
            keyspaces.clone().all(|keyspace| keyspace.dropped_at().is_some_and(|at| at <= ts));
        keyspaces.next().filter(|_| is_over).map_or(Ok(()), |keyspace| keyspace.check_alive())
    }

    fn range_in(&self, keyspace: KeyspaceId) -> Option<&KeyRange> {
        match self {
            Self::All(range) => Some(range),
            Self::Only(keyspaces) => keyspaces.get(&keyspace).map(|(_, range)| range),
        }
    }

    /// Fails if drops above `ts` that it would have to report are no longer listed.
    pub(super) fn check_drops_known(&self, start: &ReaderGuard) -> Result<()> {
        let (ts, oldest) =
            (start.ts(), start.with_view(|view| view.manifest.keyspaces.forgotten_ts));
        match self {
            Self::All(_) if ts < oldest => {
                Err(Error::TooOld { keyspace: DEFAULT_NAME.to_owned(), ts, oldest })
            }
            _ => Ok(()),
        }
    }

    /// The drops of its keyspaces, each with its timestamp, id and name.
    fn drops<'a>(
        &'a self,
        view: &'a View,
        kept: &'a [Arc<Tree>],
    ) -> BTreeSet<(Timestamp, KeyspaceId, &'a str)> {
        let of = |keyspace: &'a KeyspaceState| {
            Some((keyspace.dropped_at()?, keyspace.id, &*keyspace.name))
        };
        match self {
            Self::All(_) => {
                let listed = view.drops().map(|dropped| (dropped.ts, dropped.id, &*dropped.name));
                listed.chain(kept.iter().filter_map(|tree| of(&tree.keyspace))).collect()
            }
            Self::Only(keyspaces) => {
                keyspaces.values().filter_map(|(keyspace, _)| of(keyspace)).collect()
            }
        }
    }
}

pub(super) struct Window {
    commits: View,
    points: Sorted,
    values: Uses,
    /// Range deletes and drops. The next is last.
    others: Vec<(Timestamp, KeyspaceId, ChangeKind)>,
    names: BTreeMap<KeyspaceId, String>,
    /// The commit that is being given out, with its time and message.
    commit: Option<(Timestamp, Option<SystemTime>, Option<Message>)>,
}

impl Window {
    /// Reads what lies above `after`, which is not below `start`, and up to `until`.
    pub(super) fn read(
        engine: &Arc<Engine>,
        followed: &Followed,
        start: &ReaderGuard,
        (after, until): (Timestamp, Timestamp),
    ) -> Result<Self> {
        let view = start.with_view(Arc::clone);
        let mut sorter = Sorter::new(engine.clone(), engine.config().memtable_bytes / 4);
        let (mut others, mut names) = (Vec::new(), BTreeMap::new());
        let mut values = Uses::default();
        let (scope, dropped) = (followed.scope(), start.dropped_trees(&view));
        for tree in scope.trees(&view).chain(&dropped) {
            let Some(range) = followed.range_in(tree.id()) else { continue };
            let before = others.len();
            let deletes = tree.range_deletes.within(range, after, until);
            others.extend(
                deletes.map(|(ts, range)| (ts, tree.id(), ChangeKind::DeleteRange { range })),
            );
            let mut any = others.len() > before;
            visit_points(tree, range, (after, until), |entry| {
                if let Some(reference) = Reference::of(entry)? {
                    values.add_reference(&tree.value_file(&reference)?, &reference);
                }
                any = true;
                sorter.add(tree.id(), entry)
            })?;
            if any {
                names.insert(tree.id(), tree.keyspace.name.clone());
            }
        }
        for (ts, id, name) in followed.drops(&view, &dropped) {
            if ts > after && ts <= until {
                others.push((ts, id, ChangeKind::DropKeyspace));
                names.insert(id, name.to_owned());
            }
        }
        others.sort_by_key(|(ts, id, _)| (*ts, *id));
        others.reverse();
        Ok(Self {
            points: sorter.finish()?,
            values,
            others,
            names,
            commits: view.commits_only(),
            commit: None,
        })
    }

    /// The commit and the keyspace of the next change.
    pub(super) fn peek(&self) -> Option<(Timestamp, KeyspaceId)> {
        let point = self.points.entry().map(|(id, entry)| (entry.ts, id));
        point.into_iter().chain(self.others.last().map(|(ts, id, _)| (*ts, *id))).min()
    }

    pub(super) fn next(&mut self) -> Result<Option<Change>> {
        let Some((ts, id)) = self.peek() else { return Ok(None) };
        let kind =
            if let Some((.., kind)) = self.others.pop_if(|other| (other.0, other.1) == (ts, id)) {
                kind
            } else {
                let Some((_, entry)) = self.points.entry() else { return Ok(None) };
                let kind = point_change(entry, &self.values)?;
                self.points.next()?;
                kind
            };
        let (_, time, message) = match &self.commit {
            Some(commit) if commit.0 == ts => commit,
            _ => {
                let time = self.commits.time_of(ts)?.map(from_millis);
                self.commit.insert((ts, time, self.commits.message_of(ts)?))
            }
        }
        .clone();
        let keyspace = self.names.get(&id).cloned().unwrap_or_default();
        let ends_commit = self.peek().is_none_or(|(next, _)| next != ts);
        Ok(Some(Change { ts, time, message, keyspace, kind, ends_commit }))
    }
}

/// Visits the puts and deletes in `range` that are above `after` and at or below `until`, by key.
pub(super) fn visit_points(
    tree: &Tree,
    range: &KeyRange,
    (after, until): (Timestamp, Timestamp),
    mut visit: impl FnMut(Entry<'_>) -> Result<()>,
) -> Result<()> {
    let plan = ReadPlan { after, until, by_commit: true, ..ReadPlan::CACHED };
    let mut versions = tree.versions(range, plan);
    versions.seek(first_of(range.start()))?;
    while let Some(entry) = versions.entry().filter(|entry| range.ends_after(entry.key)) {
        if entry.ts > after && entry.ts <= until {
            visit(entry)?;
        }
        versions.next()?;
    }
    Ok(())
}

fn point_change(entry: Entry<'_>, values: &Uses) -> Result<ChangeKind> {
    let key = Bytes::copy_from_slice(entry.key);
    if entry.kind.is_tombstone() {
        return Ok(ChangeKind::Delete { key });
    }
    let value = match Reference::of(entry)? {
        Some(reference) => values.require(&reference)?.read(&reference, false)?,
        None => Bytes::copy_from_slice(entry.payload()),
    };
    Ok(ChangeKind::Put { key, value, expires_at: entry.deadline().map(from_millis) })
}
