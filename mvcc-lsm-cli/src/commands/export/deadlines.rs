//! The deadlines that an exported history has yet to pass.
//!
//! A read of a timestamp goes by its commit's time, so a commit with no rows still changes what is
//! read if a deadline passes with it. Leaving such a commit out is wrong; an extra one does no harm.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

/// How many deadlines are known one by one.
const MOST: usize = 1 << 18;
/// The step of commit times and of deadlines.
const TICK: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Deadlines {
    exact: BTreeSet<SystemTime>,
    /// The first and the last of those that found no room. Any time in between may be one.
    rest: Option<(SystemTime, SystemTime)>,
}

impl Deadlines {
    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.rest.is_none()
    }

    pub fn add(&mut self, deadline: SystemTime) {
        self.exact.insert(deadline);
        if self.exact.len() > MOST
            && let Some(latest) = self.exact.pop_last()
        {
            let (first, last) = self.rest.unwrap_or((latest, latest));
            self.rest = Some((first.min(latest), last.max(latest)));
        }
    }

    /// Forgets those at or before `time`, and gives the earliest time that the next one may have.
    pub fn next_after(&mut self, time: SystemTime) -> Option<SystemTime> {
        while self.exact.first().is_some_and(|&first| first <= time) {
            self.exact.pop_first();
        }
        self.rest.take_if(|(_, last)| *last <= time);
        let of_the_rest = self.rest.map(|(first, _)| first.max(time + TICK));
        self.exact.first().copied().into_iter().chain(of_the_rest).min()
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn deadlines_that_find_no_room_are_still_not_missed() {
        let at = |seconds: usize| UNIX_EPOCH + Duration::from_secs(seconds as u64);
        let mut deadlines = Deadlines::default();
        (1..=MOST + 3).rev().for_each(|seconds| deadlines.add(at(seconds)));
        assert_eq!(deadlines.exact.len(), MOST);
        for (time, next) in [
            (0, Some(at(1))),
            (7, Some(at(8))),
            (MOST, Some(at(MOST + 1))),
            (MOST + 1, Some(at(MOST + 1) + TICK)),
            (MOST + 3, None),
        ] {
            assert_eq!(deadlines.next_after(at(time)), next, "{time}");
        }
        assert!(deadlines.is_empty());
    }
}
