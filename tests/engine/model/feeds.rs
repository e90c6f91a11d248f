//! Change feeds, left open across other operations and resumed from their position.

use std::time::Duration;

use mini_mvcc_lsm::{Change, ChangeKind, Changes, Db, KeyRange, Result, Timestamp};

use super::keeping::judge;
use super::oracle::{Commit, Oracle, Writes};
use super::run::{Log, Run};
use crate::support::{Call, at_millis};

pub struct Feed {
    real: Changes,
    range: KeyRange,
    /// The last commit that was given out whole.
    delivered: Timestamp,
    /// The changes given out since.
    partial: Writes,
}

impl Feed {
    /// `None` if `since` is rightly refused. Pins and readers do not help a feed.
    pub fn open(db: &Db, range: KeyRange, since: Timestamp) -> Option<Self> {
        let real = judge(db, &[], &[since], |db| db.changes(&range, since)).unwrap()?;
        Some(Self { real, range, delivered: since, partial: Writes::default() })
    }

    pub fn position(&self) -> Timestamp {
        self.real.position()
    }

    /// Takes up to `most` changes, and checks that the feed runs dry only when it has given all.
    pub fn read(&mut self, oracle: &Oracle, log: &mut Log, most: usize) -> Result<()> {
        for _ in 0..most {
            let change = match self.real.next().transpose()? {
                Some(change) => change,
                None if self.real.wait(Duration::ZERO)? => {
                    self.real.next().expect("`wait` promised a change")?
                }
                None => {
                    assert_eq!(
                        self.due(oracle).map(|commit| commit.ts),
                        None,
                        "{:?} ran dry",
                        self.real
                    );
                    break;
                }
            };
            log.reach(
                "feed delivered a range delete",
                matches!(change.kind, ChangeKind::DeleteRange { .. }),
            );
            self.take(oracle, change);
        }
        let limit = self.due(oracle).map_or(oracle.latest().ts + 1, |commit| commit.ts);
        assert!(
            (self.delivered..limit).contains(&self.position()),
            "{:?} after {}",
            self.real,
            self.delivered
        );
        Ok(())
    }

    fn due<'a>(&self, oracle: &'a Oracle) -> Option<&'a Commit> {
        oracle
            .after(self.delivered)
            .iter()
            .find(|commit| !commit.writes.within(&self.range).is_empty())
    }

    fn take(&mut self, oracle: &Oracle, change: Change) {
        let context = format!("{:?} gave {change:?}", self.real);
        let commit = self.due(oracle).expect(&context);
        assert_eq!((change.ts, change.time), (commit.ts, commit.time.map(at_millis)), "{context}");
        let mut add_point = |key, value| {
            assert!(self.partial.points.keys().next_back() < Some(&key), "out of order: {context}");
            self.partial.points.insert(key, value);
        };
        match change.kind {
            ChangeKind::Put { key, value, .. } => add_point(key, Some(value)),
            ChangeKind::Delete { key, .. } => add_point(key, None),
            ChangeKind::DeleteRange { range, .. } => {
                assert!(self.partial.points.is_empty() && !range.is_empty(), "{context}");
                self.partial.ranges.push(range);
            }
            _ => panic!("{context}"),
        }
        if change.ends_commit {
            let given = std::mem::take(&mut self.partial).within(&KeyRange::from(..));
            assert_eq!(given, commit.writes.within(&self.range), "{context}");
            self.delivered = commit.ts;
        }
    }
}

pub fn open(run: &mut Run) {
    let (range, since) = (run.draw.range(), run.some_ts());
    if run.open.feeds.len() < 2 {
        run.log.note(format!("feed {range:?} since {since}"));
        run.open.feeds.extend(Feed::open(&run.db, range, since));
    }
}

pub fn read(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.feeds.len()) else { return };
    let (feed, spills) = (&mut run.open.feeds[index], run.rig.fs.count(Call::Temporary));
    feed.read(&run.oracle, &mut run.log, run.draw.rng.usize(..200)).unwrap();
    run.log.reach("feed spilled", run.rig.fs.count(Call::Temporary) > spills);
    match run.draw.rng.u32(..6) {
        0 => {
            *feed = Feed::open(&run.db, feed.range.clone(), feed.position())
                .expect("an open feed holds its position")
        }
        1 | 2 => run.log.note(format!("drop {:?}", run.open.feeds.swap_remove(index).real)),
        _ => {}
    }
}
