//! How much history each keyspace has to keep: its retention, its feeds, and the pins and readers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use super::by_keyspace::ByKeyspace;
use super::readers::State;
use super::{LiveTimestamps, ReaderInfo, ReaderKind, Readers};
use crate::base::clock::{Millis, to_millis};
use crate::base::config::Retention;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::{KeyspaceId, KeyspaceState};
use crate::tree::{Tree, View};

pub(crate) struct Summary {
    pub horizon: Timestamp,
    /// Where the horizon would be with no feed open.
    pub retention_horizon: Timestamp,
    pub watermark: Timestamp,
    pub oldest_reader: Option<ReaderInfo>,
    pub readers: usize,
    pub transactions: usize,
}

/// The keyspaces that a job works on.
#[derive(Clone, Copy)]
pub(crate) enum Scope<'a> {
    All,
    Only(&'a [KeyspaceId]),
}

impl Scope<'_> {
    pub(crate) fn trees(self, view: &View) -> impl Iterator<Item = &Arc<Tree>> {
        let (all, ids) = match self {
            Self::All => (Some(view.trees()), &[][..]),
            Self::Only(ids) => (None, ids),
        };
        all.into_iter().flatten().chain(ids.iter().filter_map(|&id| view.tree(id)))
    }
}

/// What a job has to keep, in each of its keyspaces.
pub(crate) type LiveByKeyspace = ByKeyspace<LiveTimestamps>;

impl Readers {
    /// Where things stand for one keyspace, at a cost that does not depend on how many readers and
    /// pins there are.
    pub(crate) fn summary(&self, keyspace: &Arc<KeyspaceState>) -> Summary {
        let (state, view) = (self.state.lock(), self.views.current());
        let (horizon, retention_horizon) = view.with_tree(keyspace, |tree| {
            (self.horizon(&state, &view, tree), self.horizon_by_retention(&state, &view, tree))
        });
        let oldest_reader = state.open.oldest_of_all();
        let oldest_pin = pinned_in(&view, keyspace.id).next();
        let held = state.open.oldest_held().into_iter().chain(oldest_pin);
        Summary {
            horizon,
            retention_horizon,
            watermark: held.fold(horizon, Timestamp::min),
            oldest_reader,
            readers: state.open.len(),
            transactions: state.open.transactions(),
        }
    }

    /// Works out where [`Retention::Age`] puts the horizons now. That may read a table, so it is done
    /// apart from the listing.
    pub(crate) fn read_clock(&self) -> Result<()> {
        let latest = self.progress.latest();
        let view = self.views.current_owned();
        let ages = view.trees().filter_map(|tree| match view.manifest.retention_of(&tree.record) {
            Retention::Age(age) => Some(age),
            _ => None,
        });
        let mut aged = BTreeMap::new();
        for age in ages.collect::<BTreeSet<_>>() {
            let ts = match self.clock.wall.now().checked_sub(age).filter(|&then| then >= UNIX_EPOCH)
            {
                Some(then) => zero_if_damaged(view.first_commit_after(to_millis(then)).map(
                    |next| match next {
                        None => latest,
                        Some(next) if next.ts > view.manifest.times_floor => {
                            next.previous.min(latest)
                        }
                        // The commits before it have lost their times, and may be younger too.
                        Some(_) => 0,
                    },
                ))?,
                None => 0,
            };
            aged.insert(age, ts);
        }
        self.state.lock().aged = aged;
        Ok(())
    }

    /// The live timestamps now, to look at. Dropping versions takes [`begin_collecting`](Self::begin_collecting).
    pub(crate) fn preview(&self) -> Result<LiveByKeyspace> {
        self.preview_up_to(Timestamp::MAX)
    }

    pub(crate) fn preview_up_to(&self, durable_ts: Timestamp) -> Result<LiveByKeyspace> {
        self.list(Scope::All, durable_ts, None, |_, _| ())
    }

    /// What they would be after one more commit, made at `time`.
    pub(crate) fn preview_after_commit(&self, time: Millis) -> Result<LiveByKeyspace> {
        self.list(Scope::All, Timestamp::MAX, Some(time), |_, _| ())
    }

    /// The live timestamps for a job, whose horizons become the floors for new readers.
    ///
    /// `durable_ts` is how far the job's result will be durable. The horizons stay within it, so that
    /// nothing is dropped in favour of a commit that a power cut could take back.
    pub(crate) fn begin_collecting(
        &self,
        scope: Scope<'_>,
        durable_ts: Timestamp,
    ) -> Result<LiveByKeyspace> {
        self.list(scope, durable_ts, None, KeyspaceState::raise_floor)
    }

    /// Raises a keyspace's floor to `ts`, or as far as its feeds allow, and returns how far that is.
    pub(crate) fn raise_floor(&self, keyspace: &KeyspaceState, ts: Timestamp) -> Timestamp {
        let state = self.state.lock();
        let floor = ts.min(state.feeds.slowest(keyspace.id));
        keyspace.raise_floor(floor);
        floor
    }

    pub(crate) fn oldest_reader(&self) -> Option<ReaderInfo> {
        self.state.lock().open.oldest_of_all()
    }

    /// Shows each keyspace its horizon while no reader can open. All else is done after that, so that
    /// many keyspaces do not keep readers waiting.
    fn list(
        &self,
        scope: Scope<'_>,
        limit: Timestamp,
        next_commit: Option<Millis>,
        show: fn(&KeyspaceState, Timestamp),
    ) -> Result<LiveByKeyspace> {
        self.read_clock()?;
        let state = self.state.lock();
        let view = self.views.current_owned();
        let latest = self.progress.latest();
        let next_commit = latest.checked_add(1).zip(next_commit);
        let with_horizon = |tree: &Arc<Tree>| {
            let mut horizon = self.horizon(&state, &view, tree).min(limit);
            if let Some((ts, _)) = next_commit
                && horizon == latest
                && matches!(
                    view.manifest.retention_of(&tree.record),
                    Retention::None | Retention::Timestamps(0) | Retention::Age(_)
                )
            {
                horizon = ts;
            }
            show(&tree.keyspace, horizon);
            (tree.id(), horizon)
        };
        let horizons: ByKeyspace<_> = scope.trees(&view).map(with_horizon).collect();
        let highest = horizons.iter().map(|(_, horizon)| *horizon).max().unwrap_or(0);
        let readers: Vec<_> = state.open.below(highest).collect();
        let transaction = state.open.oldest(ReaderKind::Transaction);
        drop(state);

        let readers = BTreeSet::from_iter(readers);
        let mut times = BTreeMap::from_iter(next_commit);
        let mut time_of = |ts| match times.get(&ts) {
            Some(&time) => Ok(time),
            None => {
                let time = zero_if_damaged(view.time_of(ts).map(Option::unwrap_or_default))?;
                Ok(*times.entry(ts).or_insert(time))
            }
        };
        let live = |(id, &horizon)| {
            let pins = pinned_in(&view, id).take_while(|&ts| ts < horizon);
            let live = LiveTimestamps::new(
                horizon,
                readers.range(..horizon).copied().chain(pins),
                transaction,
            );
            let expires = self.views.has_deadlines()
                && view.tree(id).is_some_and(|tree| !tree.deadlines().is_empty());
            Ok((id, if expires { live.with_times(&mut time_of)? } else { live }))
        };
        horizons.iter().map(live).collect()
    }

    fn horizon(&self, state: &State, view: &View, tree: &Tree) -> Timestamp {
        self.horizon_by_retention(state, view, tree).min(state.feeds.slowest(tree.id()))
    }

    fn horizon_by_retention(&self, state: &State, view: &View, tree: &Tree) -> Timestamp {
        let latest = self.progress.latest();
        let horizon = match view.manifest.retention_of(&tree.record) {
            Retention::None => latest,
            Retention::Forever => 0,
            Retention::Timestamps(count) => latest.saturating_sub(count),
            Retention::Age(age) => state.aged.get(&age).copied().unwrap_or(0),
        };
        horizon.max(tree.record.gc_floor).max(tree.keyspace.floor())
    }
}

/// A damaged table of commit times must not stop every job. Too early a horizon or time only keeps more.
fn zero_if_damaged(looked_up: Result<u64>) -> Result<u64> {
    match looked_up {
        Err(error @ Error::Corruption { .. }) => {
            tracing::warn!(%error, "the time of a commit is lost, so history is kept longer");
            Ok(0)
        }
        other => other,
    }
}

/// The timestamps of the pins that hold a keyspace, in order.
fn pinned_in(view: &View, keyspace: KeyspaceId) -> impl Iterator<Item = Timestamp> {
    let pins = view.manifest.pins.starting_at(0).map(|(_, pin)| pin);
    pins.filter(move |pin| !pin.lacking.contains(keyspace)).map(|pin| pin.ts)
}
