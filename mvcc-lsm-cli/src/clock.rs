//! Times, ages and durations as people write them. What could mean two things is refused.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, SpanRelativeTo};
use mini_mvcc_lsm::Db;

use crate::failure::{Failure, Result};
use crate::text::{duration_text, quoted};

pub const FORMS: &str =
    "WHEN is a timestamp (110), a pin, a time ('2026-03-01 09:30') or an age ('10m ago')";

/// A time or an age; `None` if `text` is more like a name. The `zone` is loaded only for a local time.
pub fn parse_time_or_age(
    text: &str,
    now: SystemTime,
    zone: impl FnOnce() -> Result<TimeZone, jiff::Error>,
) -> Result<Option<SystemTime>> {
    let refuse = |reason: &str| Failure::usage(format!("{} {reason}", quoted(text)));
    // The units keep their case: 6M may be meant as months, and must not pass for minutes.
    if let Some((age, _)) =
        text.rsplit_once(' ').filter(|(_, last)| last.eq_ignore_ascii_case("ago"))
    {
        let age =
            parse_duration(age).map_err(|reason| refuse(&format!("is not an age: {reason}")))?;
        return Ok(Some(now.checked_sub(age).unwrap_or(UNIX_EPOCH)));
    }
    if !is_written_like_a_time(text) {
        return Ok(None);
    }
    let with_offset = text
        .strip_suffix("UTC")
        .map_or_else(|| text.to_owned(), |rest| format!("{}Z", rest.trim_end()));
    if let Some(time) = parse_exact_time(&with_offset) {
        return Ok(Some(time));
    }
    let local: DateTime =
        text.parse().map_err(|cause| refuse(&objection(text, &cause)).hint(FORMS))?;
    if text.contains('[') {
        return Err(refuse("names a zone but no offset")
            .hint("give the offset, as in 2026-03-01T09:30+01:00"));
    }
    let zone = match zone() {
        Ok(zone) => zone,
        // A system that names no zone runs on UTC.
        Err(_) if std::env::var_os("TZ").is_none() => TimeZone::UTC,
        Err(_) => {
            return Err(refuse("is a local time, but TZ names no known zone")
                .hint("mend TZ, or end the time with Z for UTC"));
        }
    };
    let candidates = zone.to_ambiguous_timestamp(local);
    let (reason, before, after) = match candidates.offset() {
        AmbiguousOffset::Fold { before, after } => {
            ("is ambiguous: it came twice, as the clocks went back", before, after)
        }
        // A day has a start even where the clocks skip midnight.
        AmbiguousOffset::Gap { before, after } if !is_bare_date(text) => {
            ("does not exist: the clocks skipped it as they went forward", before, after)
        }
        _ => {
            return candidates
                .compatible()
                .ok()
                .and_then(system_time)
                .map(Some)
                .ok_or_else(|| refuse("is out of range"));
        }
    };
    let written = |offset: jiff::tz::Offset| {
        offset.to_timestamp(local).map_or_else(
            |_| offset.to_string(),
            |time| time.display_with_offset(offset).to_string(),
        )
    };
    Err(refuse(reason).hint(format!("give the offset: {} or {}", written(before), written(after))))
}

/// A time with an offset, such as `2026-03-01T09:30:00Z`.
pub fn parse_exact_time(text: &str) -> Option<SystemTime> {
    system_time(text.parse().ok()?)
}

pub fn is_bare_date(text: &str) -> bool {
    text.len() == "2026-03-01".len() && text.parse::<Date>().is_ok()
}

/// A length of time, such as `90s`, `1h30m` or `2 weeks`. A day is 24 hours.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    const EXPECTED: &str =
        "expected a length of time such as 90s, 10m, 12h, 7d or 2w, in lower case";
    let span: Span = text.trim().parse().map_err(|_| EXPECTED)?;
    if span.get_years() != 0 || span.get_months() != 0 {
        return Err("months and years vary in length; count in days, as in 30d");
    }
    let duration = span.to_duration(SpanRelativeTo::days_are_24_hours()).map_err(|_| EXPECTED)?;
    duration.try_into().map_err(|_| EXPECTED)
}

/// Whether the library can store `time` as a deadline. It would refuse only at the commit.
pub fn is_a_possible_deadline(time: SystemTime) -> bool {
    /// From 1970 to the start of 9999-12-30.
    const MOST: Duration = Duration::from_secs(253_402_128_000);
    time.duration_since(UNIX_EPOCH).is_ok_and(|since| since <= MOST)
}

/// What to tell a user whose commits are dated in the future, if they are.
pub fn future_commits_note(db: &Db) -> Option<String> {
    let lead = duration_text(Duration::from_secs(db.stats().future_dated_by?.as_secs()));
    Some(format!(
        "the latest commit is dated {lead} in the future. Until then, new commits get its time, \
         history does not age, and no time or age finds them. If this machine's clock is right, \
         run `mvcc-lsm redate`"
    ))
}

fn system_time(time: jiff::Timestamp) -> Option<SystemTime> {
    time.try_into().ok()
}

/// Whether `text` opens with a figure, and has a colon or no letters.
fn is_written_like_a_time(text: &str) -> bool {
    let has_letters = text.contains(|c: char| c.is_alphabetic() && !"TZ".contains(c));
    text.is_empty()
        || text.starts_with(|c: char| c.is_ascii_digit() || "+-".contains(c))
            && (text.contains(':') || !has_letters)
}

fn objection(text: &str, cause: &jiff::Error) -> String {
    if text.contains("..") {
        return "is a span, and not one moment".to_owned();
    }
    let date = text.split([' ', 'T']).next().unwrap_or_default();
    match date.split(['/', '.', '-']).collect::<Vec<_>>()[..] {
        [first, _, _] if (1..=2).contains(&first.len()) => {
            "is ambiguous: day and month could be either way round; write year-month-day".to_owned()
        }
        [_] if date.contains(':') => "is ambiguous: it has no date".to_owned(),
        [_, _, _] if date.contains('-') => format!("is not a valid time: {cause}"),
        [_, _, _] => "is not a valid time: write year-month-day, with hyphens".to_owned(),
        _ => "is neither a timestamp nor a time".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: &str = "2026-06-01T12:00:00Z";

    fn in_berlin(text: &str) -> Result<Option<SystemTime>> {
        parse_time_or_age(text, parse_exact_time(NOW).unwrap(), || {
            TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3")
        })
    }

    #[test]
    fn times_and_ages_name_their_instant() {
        for (text, instant) in [
            ("2026-03-01T09:30:00Z", "2026-03-01T09:30:00Z"),
            ("2026-03-01 09:30 UTC", "2026-03-01T09:30:00Z"),
            ("2026-03-01T09:30:00.250-05:00", "2026-03-01T14:30:00.25Z"),
            ("2026-03-01 09:30", "2026-03-01T08:30:00Z"),
            ("2026-07-01 09:30", "2026-07-01T07:30:00Z"),
            ("2026-03-01", "2026-02-28T23:00:00Z"),
            ("10m ago", "2026-06-01T11:50:00Z"),
            ("1h30m ago", "2026-06-01T10:30:00Z"),
            ("2 days Ago", "2026-05-30T12:00:00Z"),
        ] {
            assert_eq!(in_berlin(text).unwrap(), parse_exact_time(instant), "{text}");
        }
    }

    #[test]
    fn what_could_mean_two_things_is_refused_with_the_reason() {
        for (text, reason) in [
            ("01/02/2026", "day and month"),
            ("1.2.26 09:30", "day and month"),
            ("09:30", "no date"),
            ("2026-10-25 02:30", "came twice"),
            ("2026-03-29 02:30", "skipped"),
            ("2026-02-30 10:00", "not a valid time"),
            ("2026-03-01 09:30[Asia/Tokyo]", "no offset"),
            ("1 month ago", "vary in length"),
            ("6M ago", "not an age"),
            ("-5m ago", "not an age"),
            ("-3", "neither"),
        ] {
            let message = in_berlin(text).unwrap_err().message;
            assert!(message.contains(reason), "{text}: {message}");
        }
    }

    #[test]
    fn names_are_left_for_pins() {
        for name in ["v1", "1st-import", "2026-03-01-backup", "chicago", "10m"] {
            assert_eq!(in_berlin(name).unwrap(), None, "{name}");
        }
    }
}
