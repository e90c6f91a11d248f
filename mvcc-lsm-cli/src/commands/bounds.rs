//! Noticing a moment that is given to `--from` or `--to`, which take keys.
//!
//! Keys can be numbers and dates too, so the note comes only if no stored key is written that way.

use std::time::SystemTime;

use jiff::tz::TimeZone;
use mini_mvcc_lsm::{Db, KeyRange, Keyspace};

use super::scope::Scope;
use crate::args::ScopeArgs;
use crate::clock::parse_time_or_age;
use crate::failure::Result;
use crate::output::Output;
use crate::text::quoted;

#[derive(Clone, Copy)]
enum Form {
    Number,
    Date,
    /// A pin, an age or `now`.
    Words,
}

/// `advice` says how the command takes a moment.
pub fn note_on_moments(args: &ScopeArgs, scope: &Scope, advice: &str, out: &mut Output) -> Result {
    let is_mistaken = |bound: &str| {
        form_as_moment(bound, &scope.db).is_some_and(|form| {
            !scope.keyspaces.iter().any(|keyspace| has_keys_like(bound, form, keyspace))
        })
    };
    match args.range.bounds().find(|(_, bound)| !out.notation.hex && is_mistaken(bound)) {
        Some((flag, bound)) => out.note(format!(
            "{flag} takes a key, not a moment, and no key now looks like {}; {advice}",
            quoted(bound)
        )),
        None => Ok(()),
    }
}

fn form_as_moment(text: &str, db: &Db) -> Option<Form> {
    let is_a_time =
        || matches!(parse_time_or_age(text, SystemTime::now(), || Ok(TimeZone::UTC)), Ok(Some(_)));
    if text.parse::<u64>().is_ok_and(|number| number.to_string() == text) {
        Some(Form::Number)
    } else if text.eq_ignore_ascii_case("now") || db.pins().iter().any(|pin| pin.name == text) {
        Some(Form::Words)
    } else {
        is_a_time()
            .then(|| if starts_with_a_year(text.as_bytes()) { Form::Date } else { Form::Words })
    }
}

/// A key that cannot be read counts, since this is only advice.
fn has_keys_like(bound: &str, form: Form, keyspace: &Keyspace) -> bool {
    /// All keys that start with a digit lie from the first of these to below the second.
    const DIGITS: (&str, &str) = ("0", ":");
    match form {
        Form::Number => keyspace.keys(DIGITS.0..DIGITS.1).next().is_some(),
        Form::Date => {
            let below = keyspace.keys(DIGITS.0..bound).next_back();
            let above = keyspace.keys(bound..DIGITS.1).next();
            below
                .into_iter()
                .chain(above)
                .any(|key| key.ok().is_none_or(|key| starts_with_a_year(&key)))
        }
        Form::Words => keyspace.keys(KeyRange::prefix(bound)).next().is_some(),
    }
}

fn starts_with_a_year(text: &[u8]) -> bool {
    text.get(4) == Some(&b'-') && text[..4].iter().all(u8::is_ascii_digit)
}
