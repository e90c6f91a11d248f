//! Comparing a database with the story.

use std::sync::LazyLock;
use std::time::SystemTime;

use mini_mvcc_lsm::{Bytes, ChangeKind, Db, Error, Keyspace, Result, Retention, Snapshot};

use super::Fixture;
use super::model::{self, Effect, Row, Step};
use super::story::{self, EARLY_PIN, LATE_PIN, SURVIVORS, Survivor, ts};

static STEPS: LazyLock<[Vec<Step>; SURVIVORS.len()]> =
    LazyLock::new(|| SURVIVORS.map(|keyspace| model::steps(keyspace.name)));

/// Checks a database that holds the commits up to `last`, and whose clock shows `now`.
pub fn everything(db: &Db, fixture: &Fixture, last: u64, now: SystemTime) -> Result<()> {
    settings(db, fixture, last);
    for at in 0..=ts(last) {
        let commit = story::commit_at(at);
        assert_eq!(db.time_of(at)?, (commit > 0).then(|| story::time(commit)), "at {at}");
    }
    for ((keyspace, expected), steps) in db.keyspaces().iter().zip(&SURVIVORS).zip(&*STEPS) {
        let steps = &steps[..=last as usize];
        retention_and_floor(keyspace, expected)?;
        rows(&keyspace.snapshot(), &steps[last as usize], now, keyspace.name())?;
        every_timestamp(keyspace, expected, steps)?;
        feed(keyspace, steps)?;
        log(keyspace, steps)?;
    }
    let report = db.verify()?;
    assert!(report.is_ok(), "{:?}", report.problems);
    Ok(())
}

fn settings(db: &Db, fixture: &Fixture, last: u64) {
    let stats = db.stats();
    assert_eq!(
        (stats.latest_ts, stats.retention, stats.strategy, stats.expiry_commits),
        (ts(last), story::RETENTION, fixture.strategy, fixture.expiry_commits)
    );
    let names: Vec<_> = stats.keyspaces.iter().map(|keyspace| &keyspace.name).collect();
    assert_eq!(names, SURVIVORS.map(|keyspace| keyspace.name));
    let pins: Vec<_> = db.pins().into_iter().map(|pin| (pin.name, pin.ts, pin.time)).collect();
    let pin = |(name, commit): (&str, u64)| (name.into(), ts(commit), Some(story::time(commit)));
    assert_eq!(pins, [EARLY_PIN, LATE_PIN].map(pin));
}

fn retention_and_floor(keyspace: &Keyspace, expected: &Survivor) -> Result<()> {
    let (stats, name) = (keyspace.stats()?, expected.name);
    assert_eq!(stats.retention, expected.own_retention.unwrap_or(story::RETENTION), "{name}");
    assert_eq!(stats.has_own_retention, expected.own_retention.is_some(), "{name}");
    if stats.retention == Retention::None {
        assert!(stats.oldest_ts >= ts(expected.floor), "{name}");
    } else {
        assert_eq!(stats.oldest_ts, ts(expected.floor), "{name}");
    }
    Ok(())
}

fn every_timestamp(keyspace: &Keyspace, expected: &Survivor, steps: &[Step]) -> Result<()> {
    for at in 0..=ts(steps.len() as u64 - 1) {
        let (commit, place) = (story::commit_at(at), format!("{} at {at}", keyspace.name()));
        let is_pinned = expected.pinned.iter().any(|&pinned| ts(pinned) == at);
        let snapshot = keyspace.snapshot_at(at);
        if at >= keyspace.oldest_ts() || is_pinned {
            rows(&snapshot?, &steps[commit as usize], story::time(commit), &place)?;
        } else {
            assert!(matches!(snapshot, Err(Error::TooOld { .. })), "{place}");
        }
    }
    Ok(())
}

fn rows(snapshot: &Snapshot, step: &Step, time: SystemTime, place: &str) -> Result<()> {
    let expected = step.scan(time);
    let found = snapshot.scan(..).collect::<Result<Vec<_>>>()?;
    assert!(found == expected, "{place}: {:?} for {:?}", outline(&found), outline(&expected));
    // All keys of a small keyspace, and a sample of a large one.
    for (key, _) in expected.iter().step_by(expected.len() / 50 + 1) {
        let version = snapshot.get_version(key)?;
        let row = version.map(|it| Row { value: it.value, ts: it.ts, expires_at: it.expires_at });
        assert!(row.as_ref() == step.get(key, time), "{place}: {key:?}");
    }
    Ok(())
}

/// Some values are too large to print.
fn outline(rows: &[(Bytes, Bytes)]) -> Vec<(&Bytes, usize)> {
    rows.iter().map(|(key, value)| (key, value.len())).collect()
}

/// The commits above the keyspace's floor that wrote into it.
fn retained<'a>(keyspace: &Keyspace, steps: &'a [Step]) -> Vec<(u64, &'a [Effect])> {
    let commits = (0..).zip(steps).map(|(commit, step)| (commit, &step.effects[..]));
    commits.filter(|it| ts(it.0) > keyspace.oldest_ts() && !it.1.is_empty()).collect()
}

fn feed(keyspace: &Keyspace, steps: &[Step]) -> Result<()> {
    let mut feed = keyspace.changes(.., keyspace.oldest_ts())?;
    for (commit, effects) in retained(keyspace, steps) {
        let place = format!("the feed of {} at {}", keyspace.name(), ts(commit));
        for expected in effects {
            let change = feed.next().expect(&place)?;
            assert_eq!(
                (change.ts, change.time, change.message.as_deref()),
                (ts(commit), Some(story::time(commit)), story::message(commit).as_deref()),
                "{place}"
            );
            let found = match change.kind {
                ChangeKind::Put { key, value, expires_at, .. } => {
                    Effect::Put(key, Row { value, ts: change.ts, expires_at })
                }
                ChangeKind::Delete { key, .. } => Effect::Delete(key),
                ChangeKind::DeleteRange { range, .. } => Effect::DeleteRange(range),
                other => panic!("{place}: {other:?}"),
            };
            assert_eq!(&found, expected, "{place}");
        }
    }
    assert!(feed.next().is_none(), "{}", keyspace.name());
    Ok(())
}

fn log(keyspace: &Keyspace, steps: &[Step]) -> Result<()> {
    let mut log = keyspace.log(..)?;
    for (commit, effects) in retained(keyspace, steps).into_iter().rev() {
        let place = format!("the log of {} at {}", keyspace.name(), ts(commit));
        let entry = log.next().expect(&place)?;
        let puts = effects.iter().filter(|effect| matches!(effect, Effect::Put(..))).count();
        assert_eq!(
            (entry.ts, entry.time, entry.message.as_deref()),
            (ts(commit), Some(story::time(commit)), story::message(commit).as_deref()),
            "{place}"
        );
        let counts = (entry.puts as usize, entry.deletes as usize);
        assert_eq!(counts, (puts, effects.len() - puts), "{place}");
    }
    assert!(log.next().is_none(), "{}", keyspace.name());
    Ok(())
}
