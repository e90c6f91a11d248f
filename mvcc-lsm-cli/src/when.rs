//! `WHEN`: a timestamp, a pin, a time or an age, turned into a moment to read.
//!
//! All keyspaces share the timestamps. The one that is passed decides whether a time is too old.

use std::time::SystemTime;

use mini_mvcc_lsm::{Db, Error, Keyspace, Snapshot, Timestamp};

use crate::clock::{self, future_commits_note, parse_duration};
use crate::failure::{Failure, Result};
use crate::output::Output;
use crate::text::{in_keyspace, quoted, time_text};

/// What a `WHEN` names, which may lie in the future.
#[derive(Clone, Copy)]
pub enum When {
    Timestamp(Timestamp),
    Time(SystemTime),
}

impl When {
    /// Whether a commit comes after this moment.
    pub fn precedes(self, ts: Timestamp, time: Option<SystemTime>) -> bool {
        match self {
            Self::Timestamp(moment) => moment < ts,
            Self::Time(moment) => time.is_none_or(|time| moment < time),
        }
    }
}

/// A commit, and the time by which a read of it finds values expired.
#[derive(Clone, Copy)]
pub struct Moment {
    pub ts: Timestamp,
    time: ReadTime,
}

#[derive(Clone, Copy)]
enum ReadTime {
    OfCommit,
    OfClock,
    Given(SystemTime),
}

impl Moment {
    pub fn present(db: &Db) -> Self {
        Self { ts: db.latest_ts(), time: ReadTime::OfClock }
    }

    pub fn of_commit(ts: Timestamp) -> Self {
        Self { ts, time: ReadTime::OfCommit }
    }

    pub fn snapshot(self, keyspace: &Keyspace) -> mini_mvcc_lsm::Result<Snapshot> {
        match self.time {
            ReadTime::OfCommit => keyspace.snapshot_at(self.ts),
            ReadTime::OfClock => Ok(keyspace.snapshot()),
            ReadTime::Given(time) => keyspace.snapshot_at_time(time),
        }
    }
}

/// The moment to read. Without `when` that is the present. Past the latest commit, it is that commit.
pub fn to_read(
    db: &Db,
    keyspace: &Keyspace,
    when: Option<&str>,
    out: &mut Output,
) -> Result<Moment> {
    let Some(when) = when else { return Ok(Moment::present(db)) };
    let (when, what) = match locate(db, keyspace, when, out)? {
        (_, Position::At(moment)) => return Ok(moment),
        (when, Position::Future(what)) => (when, what),
    };
    let ts = db.latest_ts();
    out.note(format!("{what} is past the latest commit; reading at timestamp {ts}"))?;
    Ok(match when {
        // The commit may be dated even further ahead.
        When::Time(time) if Some(time) > db.time_of(ts)? => {
            Moment { ts, time: ReadTime::Given(time) }
        }
        _ => Moment::of_commit(ts),
    })
}

/// The timestamp that a live feed starts from, and the moment that its rows must come after.
pub fn to_follow(
    db: &Db,
    keyspace: &Keyspace,
    when: &str,
    out: &mut Output,
) -> Result<(Timestamp, When)> {
    match locate(db, keyspace, when, out)? {
        (moment, Position::At(Moment { ts, .. })) => Ok((ts, moment)),
        (moment, Position::Future(what)) => {
            out.note(format!("{what} is past the latest commit; waiting for what comes after it"))?;
            Ok((db.latest_ts(), moment))
        }
    }
}

/// The timestamp to act on. The future is refused, since a mistyped one would do lasting harm.
pub fn to_act_on(db: &Db, keyspace: &Keyspace, when: &str, out: &mut Output) -> Result<Timestamp> {
    match locate(db, keyspace, when, out)?.1 {
        Position::At(moment) => Ok(moment.ts),
        Position::Future(what) => {
            let message =
                format!("{what} is in the future; the latest timestamp is {}", db.latest_ts());
            Err(Failure::other("too_new", message).hint("`now` names the latest commit"))
        }
    }
}

/// A moment to compare commits with. It need not be readable, nor have come yet.
pub fn to_compare_with(db: &Db, when: &str, out: &mut Output) -> Result<When> {
    let when = when.trim();
    if when.eq_ignore_ascii_case("now") {
        return Ok(When::Timestamp(db.latest_ts()));
    }
    if !when.is_empty() && when.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(When::Timestamp(when.parse().unwrap_or(Timestamp::MAX)));
    }
    if let Some(pin) = db.pins().iter().find(|pin| pin.name == when) {
        return Ok(When::Timestamp(pin.ts));
    }
    let time = clock::parse_time_or_age(when, SystemTime::now(), jiff::tz::TimeZone::try_system)?;
    let time = time.ok_or_else(|| unknown_pin(when))?;
    if clock::is_bare_date(when) {
        let shown = time_text(time).unwrap_or_else(|| when.to_owned());
        out.note(format!("{when} is taken as the start of that day in local time, {shown}"))?;
    }
    Ok(When::Time(time))
}

enum Position {
    At(Moment),
    /// Described for a message.
    Future(String),
}

fn locate(db: &Db, keyspace: &Keyspace, when: &str, out: &mut Output) -> Result<(When, Position)> {
    let (when, latest) = (when.trim(), db.latest_ts());
    let time = match to_compare_with(db, when, out)? {
        When::Time(time) => time,
        _ if when.eq_ignore_ascii_case("now") => {
            return Ok((When::Timestamp(latest), Position::At(Moment::present(db))));
        }
        named @ When::Timestamp(ts) if ts <= latest => {
            return Ok((named, Position::At(Moment::of_commit(ts))));
        }
        named => return Ok((named, Position::Future(format!("timestamp {when}")))),
    };
    let shown = time_text(time).unwrap_or_else(|| when.to_owned());
    if time > SystemTime::now() {
        return Ok((When::Time(time), Position::Future(shown)));
    }
    future_commits_note(db).map(|note| out.note(note)).transpose()?;
    let ts = keyspace.ts_at(time).map_err(|error| match error {
        Error::TooOld { oldest, .. } => Failure {
            message: format!("the state of {shown}{} has been garbage-collected; the oldest readable timestamp is {oldest}", in_keyspace(keyspace.name())),
            ..error.into()
        },
        error => error.into(),
    })?;
    if ts == 0 && latest > 0 {
        out.note(format!("{shown} is before the first commit, when the database was empty"))?;
    }
    Ok((When::Time(time), Position::At(Moment { ts, time: ReadTime::Given(time) })))
}

fn unknown_pin(name: &str) -> Failure {
    let failure = Failure::other("no_such_pin", format!("there is no pin named {}", quoted(name)));
    match parse_duration(name) {
        Ok(_) => failure.hint(format!("an age is written in quotes: '{name} ago'")),
        Err(_) => failure.hint(format!("{}; `mvcc-lsm pins` lists the pins", clock::FORMS)),
    }
}
