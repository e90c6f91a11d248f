//! `WHEN`: a timestamp, a pin, a time or an age, turned into a timestamp.
//!
//! All keyspaces share the timestamps. The one that is passed decides whether a time is too old.

use std::time::SystemTime;

use mini_mvcc_lsm::{Db, Error, Keyspace, Timestamp};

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

/// The timestamp to read at. Without `when`, or past the latest commit, that is the latest.
pub fn to_read(
    db: &Db,
    keyspace: &Keyspace,
    when: Option<&str>,
    out: &mut Output,
) -> Result<Timestamp> {
    let latest = db.latest_ts();
    let ts = match when.map(|when| locate(db, keyspace, when, out)).transpose()? {
        None => latest,
        Some((_, Position::At(ts))) => ts,
        Some((_, Position::Future(what))) => {
            out.note(format!("{what} is past the latest commit; reading at timestamp {latest}"))?;
            latest
        }
    };
    Ok(ts)
}

/// The timestamp that a live feed starts from, and the moment that its rows must come after.
pub fn to_follow(
    db: &Db,
    keyspace: &Keyspace,
    when: &str,
    out: &mut Output,
) -> Result<(Timestamp, When)> {
    match locate(db, keyspace, when, out)? {
        (moment, Position::At(ts)) => Ok((ts, moment)),
        (moment, Position::Future(what)) => {
            out.note(format!("{what} is past the latest commit; waiting for what comes after it"))?;
            Ok((db.latest_ts(), moment))
        }
    }
}

/// The timestamp to act on. The future is refused, since a mistyped one would do lasting harm.
pub fn to_act_on(db: &Db, keyspace: &Keyspace, when: &str, out: &mut Output) -> Result<Timestamp> {
    match locate(db, keyspace, when, out)?.1 {
        Position::At(ts) => Ok(ts),
        Position::Future(what) => {
            let message =
                format!("{what} is in the future; the latest timestamp is {}", db.latest_ts());
            Err(Failure::other("too_new", message).hint("`now` names the latest commit"))
        }
    }
}

enum Position {
    At(Timestamp),
    /// Described for a message.
    Future(String),
}

fn locate(db: &Db, keyspace: &Keyspace, when: &str, out: &mut Output) -> Result<(When, Position)> {
    let (when, latest) = (when.trim(), db.latest_ts());
    let at = |ts| (When::Timestamp(ts), Position::At(ts));
    if when.eq_ignore_ascii_case("now") {
        return Ok(at(latest));
    }
    if !when.is_empty() && when.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(match when.parse() {
            Ok(ts) if ts <= latest => at(ts),
            ts => (
                When::Timestamp(ts.unwrap_or(Timestamp::MAX)),
                Position::Future(format!("timestamp {when}")),
            ),
        });
    }
    if let Some(pin) = db.pins().iter().find(|pin| pin.name == when) {
        return Ok(at(pin.ts));
    }

    let now = SystemTime::now();
    let Some(time) = clock::parse_time_or_age(when, now, jiff::tz::TimeZone::try_system)? else {
        return Err(unknown_pin(when));
    };
    let shown = time_text(time).unwrap_or_else(|| when.to_owned());
    if clock::is_bare_date(when) {
        out.note(format!("{when} is taken as the start of that day in local time, {shown}"))?;
    }
    if time > now {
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
    Ok((When::Time(time), Position::At(ts)))
}

fn unknown_pin(name: &str) -> Failure {
    let failure = Failure::other("no_such_pin", format!("there is no pin named {}", quoted(name)));
    match parse_duration(name) {
        Ok(_) => failure.hint(format!("an age is written in quotes: '{name} ago'")),
        Err(_) => failure.hint(format!("{}; `mvcc-lsm pins` lists the pins", clock::FORMS)),
    }
}
