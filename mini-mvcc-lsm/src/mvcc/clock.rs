//! The time that readers of the present and new commits go by.
//!
//! The wall clock may step back, and a value that has expired must not return. So this clock stands
//! still until the wall clock has caught up. A reader's time also never passes that of the first commit
//! which it cannot see yet, or it would find a value expired that is still there at that commit.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::CommitProgress;
use crate::base::clock::{Clock, Millis, to_millis};
use crate::base::key::{ReadAt, Stamp, Timestamp};

pub(crate) struct MonotonicClock {
    pub wall: Arc<dyn Clock>,
    progress: Arc<CommitProgress>,
    state: Mutex<State>,
    /// The highest time that a reader or a commit has had. Written under the lock.
    reached: AtomicU64,
}

#[derive(Default)]
struct State {
    /// No reader gets an earlier time, and no commit unless it chooses its own.
    floor: Millis,
    /// The commits that have a time and may not be published yet, oldest first.
    dated: VecDeque<(Timestamp, Millis)>,
}

impl State {
    #[inline]
    fn catch_up(&mut self, latest: Timestamp) {
        while let Some((_, time)) = self.dated.pop_front_if(|(ts, _)| *ts <= latest) {
            self.floor = self.floor.max(time);
        }
    }
}

impl MonotonicClock {
    pub(crate) fn new(wall: Arc<dyn Clock>, progress: Arc<CommitProgress>) -> Self {
        Self { wall, progress, state: Mutex::default(), reached: AtomicU64::new(0) }
    }

    #[inline]
    pub(crate) fn wall_time(&self) -> Millis {
        to_millis(self.wall.now())
    }

    #[inline]
    pub(crate) fn reached(&self) -> Millis {
        self.reached.load(SeqCst)
    }

    /// No reader that opens now has a later time. It takes no lock.
    #[inline]
    pub(crate) fn upper_bound(&self) -> Millis {
        self.wall_time().max(self.reached())
    }

    /// The latest commit, and the time for a reader of it. Later readers and commits are held to that
    /// time only if it `can_be_observed`, which is asked once the commit is known.
    #[inline]
    pub(crate) fn present(&self, can_be_observed: impl FnOnce() -> bool) -> ReadAt {
        let wall = self.wall_time();
        let mut state = self.state.lock();
        let ts = self.progress.latest();
        state.catch_up(ts);
        let time = state.dated.front().map_or(wall, |(_, next)| wall.min(*next)).max(state.floor);
        if time > state.floor && can_be_observed() {
            state.floor = time;
            self.reached.fetch_max(time, SeqCst);
        }
        ReadAt { ts, time }
    }

    /// Dates the commit after `last`. One that is then not made has to be [cancelled](Self::cancel).
    #[inline]
    pub(crate) fn date(
        &self,
        ts: Timestamp,
        last: Stamp,
        chosen: Option<Millis>,
        wall: Millis,
    ) -> Stamp {
        let mut state = self.state.lock();
        state.catch_up(self.progress.latest());
        let time = chosen.unwrap_or(wall.max(state.floor)).max(last.time);
        state.dated.push_back((ts, time));
        if time > self.reached() {
            self.reached.store(time, SeqCst);
        }
        Stamp { ts, previous: last.ts, time }
    }

    pub(crate) fn cancel(&self, ts: Timestamp) {
        let mut state = self.state.lock();
        state.dated.pop_back_if(|(last, _)| *last == ts);
        let last = state.dated.back().map_or(0, |(_, time)| *time);
        self.reached.store(state.floor.max(last), SeqCst);
    }

    /// Takes in a time that an earlier opening, or another process, has reached.
    pub(crate) fn raise(&self, time: Millis) {
        let mut state = self.state.lock();
        state.floor = state.floor.max(time);
        self.reached.fetch_max(time, SeqCst);
    }

    /// Goes back to `time`, unless readers have gone on past `reached` meanwhile. Every commit must be
    /// published, and no value that expired in between may be left to see.
    pub(crate) fn set_back(&self, reached: Millis, time: Millis) {
        let mut state = self.state.lock();
        state.dated.clear();
        if state.floor <= reached {
            state.floor = time;
            self.reached.store(time, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;
    use crate::base::clock::from_millis;

    #[derive(Debug, Default)]
    struct Wall(AtomicU64);

    impl Clock for Wall {
        fn now(&self) -> SystemTime {
            from_millis(self.0.load(SeqCst))
        }
    }

    #[test]
    fn a_reader_lies_between_the_commits_around_it_and_never_goes_back() {
        let (wall, progress) = (Arc::new(Wall::default()), Arc::<CommitProgress>::default());
        let clock = MonotonicClock::new(wall.clone(), progress.clone());
        let read_when = |time| {
            wall.0.store(time, SeqCst);
            let ReadAt { ts, time } = clock.present(|| true);
            (ts, time)
        };
        assert_eq!(read_when(10), (0, 10));
        let first = clock.date(1, Stamp { ts: 0, previous: 0, time: 0 }, None, 10);
        assert_eq!(read_when(20), (0, 10));
        progress.publish(1);
        assert_eq!(read_when(20), (1, 20));
        assert_eq!(read_when(5), (1, 20));
        assert_eq!(clock.date(2, first, None, 5).time, 20);
        clock.cancel(2);
        assert_eq!(read_when(30), (1, 30));
        assert_eq!(clock.date(2, first, Some(15), 30).time, 15);
        assert_eq!(read_when(40), (1, 30));
    }
}
