//! A clock that jumps either way, re-dating, and the commits that the engine makes for expiry.

use std::time::{Duration, UNIX_EPOCH};

use mini_mvcc_lsm::{ChangeKind, Error, Expiry, Timestamp, WriteBatch};

use super::edits::Edit;
use super::oracle::{DEFAULT, Parts};
use super::run::Run;
use super::time::{Millis, Reached};
use super::{copies, keeping, past, readers, upkeep, writes};

pub fn move_clock(run: &mut Run) {
    let millis = match (run.draw.rng.u32(..20), next_deadline(run)) {
        (0, _) => run.draw.rng.i64(-5000..0),
        (1..6, Some(deadline)) if deadline < run.wall() + 3000 => {
            (deadline - run.wall()) as i64 - run.draw.rng.i64(0..2)
        }
        _ => run.draw.rng.i64(0..1000),
    };
    shift_clock(run, millis);
}

fn next_deadline(run: &Run) -> Option<Millis> {
    let (latest, now) = (run.oracle.latest(), run.present());
    let values = run.spaces.alive().into_iter().flat_map(|id| latest.seen_at(id, now).values());
    values.filter_map(|(_, value)| value.deadline).min()
}

pub fn shift_clock(run: &mut Run, millis: i64) {
    run.rig.clock.shift(millis);
    let wall = run.wall();
    run.log.note(format!("move the clock by {millis} to {wall}"));
    run.time.reached.settle(&run.db, wall);
    keeping::check(run);
}

/// The clock is ahead for a few calls, and is then put right.
pub fn run_ahead(run: &mut Run) {
    let is_noticed = run.draw.rng.bool();
    let lead = run.draw.rng.i64(1..if is_noticed { 30_000 } else { 2000 });
    shift_clock(run, lead);
    for _ in 0..run.draw.rng.u32(1..5) {
        let calls: [fn(&mut Run); 8] = [
            writes::batch,
            writes::delete_range,
            past::pin_or_unpin,
            readers::get,
            readers::get_many,
            readers::open_snapshot,
            copies::follow,
            upkeep::background_work,
        ];
        run.draw.rng.choice(calls).unwrap()(run);
        keeping::check(run);
    }
    shift_clock(run, -lead);
    if is_noticed {
        redate(run);
    }
}

/// At times lets a reader alone see a clock that is ahead, so that no commit bears that time.
pub fn maybe_read_ahead(run: &mut Run) {
    if run.draw.rng.bool() {
        let lead = (run.present() - run.wall()) as i64 + run.draw.rng.i64(1..1500);
        shift_clock(run, lead);
        readers::get_many(run);
        shift_clock(run, -lead);
    }
}

pub fn redate(run: &mut Run) {
    let (now, reached, before) = (run.wall(), run.present(), run.latest());
    run.log.note(format!("at {} re-date from {reached} to {now}", before + 1));
    keeping::check(run);
    let mut feed = run.db.all_changes(.., before).unwrap();
    let first = run.db.redate_future_commits().unwrap();
    if reached == now {
        return assert_eq!((first, run.db.latest_ts()), (None, before));
    }

    // How many commits the deletes take is the engine's choice.
    let mut parts = Parts::new();
    while feed.wait(Duration::ZERO).unwrap() {
        let change = feed.next().unwrap().unwrap();
        let ChangeKind::Delete { key, .. } = &change.kind else { panic!("{change:?}") };
        let (id, latest) =
            (run.spaces.named_at(&change.keyspace, change.ts).unwrap(), run.oracle.latest());
        let value = latest.seen_at(id, now).value(key);
        assert!(value.is_some_and(|value| value.has_expired(reached)), "needless: {change:?}");
        parts.entry(id).or_default().points.insert(key.clone(), None);
        if change.ends_commit {
            run.committed(change.ts, std::mem::take(&mut parts));
        }
    }
    assert_eq!(run.db.latest_ts(), run.latest());
    run.log.reach("re-dating deleted a value", run.latest() > before);

    let expected = run.oracle.after(run.oracle.at_time(now).ts).first().map(|commit| commit.ts);
    let is_lost = |ts: Timestamp| !keeping::is_dated(run, ts - 1);
    let is_later =
        |(first, expected)| is_lost(expected) && (expected..=run.latest()).contains(&first);
    assert!(
        first == expected || first.zip(expected).is_some_and(is_later),
        "re-dated from {first:?}, not {expected:?}"
    );
    run.oracle.redate(&run.spaces.alive(), now, reached);
    run.time.reached = Reached::exactly(now);
    run.time.stored = run.time.stored.min(now);
    keeping::check(run);
    upkeep::check_everything(run);
}

/// Much expires in one keyspace while nothing is written, and the engine is given time to free it.
pub fn fall_idle(run: &mut Run) {
    if run.config.deadline_share == 0 {
        return;
    }
    let (id, lifetime) = (run.some_space(), Duration::from_millis(500));
    run.open.feeds.retain(|feed| !feed.follows(id));
    for _ in 0..8 {
        let (key, mut value) = (run.draw.key(), vec![0; 1000]);
        run.draw.rng.fill(&mut value);
        writes::write(run, id, key, Edit::Put(value.into(), Some(lifetime.into())));
    }
    shift_clock(run, (run.present() + 500 - run.wall()) as i64);
    if run.draw.rng.bool() {
        run.log.note("reclaim".into());
        run.db.reclaim().unwrap();
    } else {
        run.log.note("step until nothing is left".into());
        while run.db.step().unwrap() {}
    }
    take_idle_commit(run);
}

/// Takes in the empty commit that a call for upkeep may have made.
pub fn take_idle_commit(run: &mut Run) {
    let ts = run.db.latest_ts();
    if ts == run.latest() {
        return;
    }
    run.log.note(format!("at {ts} the engine commits for expiry"));
    assert!(run.expiry_commits, "a commit for expiry was forbidden");
    let (latest, now) = (run.oracle.latest(), run.present());
    let values = run
        .spaces
        .alive()
        .into_iter()
        .flat_map(|id| latest.seen_at(id, latest.time.unwrap()).values());
    assert!(values.filter(|(_, value)| value.has_expired(now)).count() > 0, "nothing has expired");
    run.log.reach("idle commit", true);
    run.committed(ts, Parts::new());
}

/// Nothing of such a commit may be written, and its time may not be kept.
pub fn give_invalid_deadline(run: &mut Run) {
    let (id, key, other) = (run.some_space(), run.draw.key(), run.draw.key());
    // The last fits by itself, but not after a commit's time.
    let choices: [Expiry; 4] = [
        Duration::MAX.into(),
        (UNIX_EPOCH - Duration::from_secs(1)).into(),
        (UNIX_EPOCH + Duration::from_secs(1 << 40)).into(),
        Duration::from_secs(8000 * 366 * 86_400).into(),
    ];
    let (expiry, of_add) = (choices[run.draw.rng.usize(..4)], choices[run.draw.rng.usize(..3)]);
    run.log.note(format!("in {id} give {key:?} {expiry:?}"));
    let (keyspace, mut batch) = (run.spaces.handle(id).clone(), WriteBatch::new());
    batch.put(&other, "lost").on(&keyspace).put_expiring(&key, "lost", expiry);
    let mut ingest = keyspace.begin_ingest().unwrap();
    let mut outcomes = vec![
        run.db.write(batch).map(drop),
        keyspace.put_expiring(&key, "lost", expiry).map(drop),
        keyspace.add_expiring(&key, 1, of_add).map(drop),
        ingest.put_expiring(&key, "lost", expiry).and_then(|()| ingest.commit().map(drop)),
    ];
    if let Some(txn) = run.open.txns.first_mut() {
        outcomes.push(txn.real.on_mut(&keyspace).put_expiring(&key, "lost", expiry));
        outcomes.push(txn.real.on_mut(&keyspace).add_expiring(&key, 1, of_add));
    }
    for outcome in outcomes {
        assert_fails!(outcome, Error::InvalidDeadline);
    }
    readers::check_key(run, id, &key);
    readers::check_key(run, DEFAULT, &other);
}
