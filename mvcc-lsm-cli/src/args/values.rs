//! Arguments that several commands share, and the parsers of single values.

use std::ffi::OsString;
use std::ops::Bound;
use std::time::{Duration, SystemTime};

use clap::{Args, ValueEnum};
use encoding_rs::Encoding;
use mini_mvcc_lsm::{Error, KeyRange, Keyspace, MAX_MESSAGE_BYTES, Retention, Timestamp};

use crate::clock::{is_a_possible_deadline, parse_duration};
use crate::failure::Result;
use crate::notation::Notation;

#[derive(Args)]
pub struct KeyspaceArg {
    /// Work in this keyspace; a write creates it [default: default]
    #[arg(
        long,
        global = true,
        value_name = "NAME",
        allow_negative_numbers = true,
        help_heading = "Global options"
    )]
    keyspace: Option<String>,
}

impl KeyspaceArg {
    /// The name, if one was given. The parser does not check it, since it would print a bad one raw.
    pub fn checked(&self) -> Result<Option<String>> {
        self.keyspace.as_deref().map(Keyspace::check_name).transpose()?;
        Ok(self.keyspace.clone())
    }
}

#[derive(Args)]
pub struct RangeArgs {
    /// Only the keys that begin with P
    #[arg(long, value_name = "P", allow_negative_numbers = true, conflicts_with_all = ["from", "to"])]
    prefix: Option<OsString>,
    /// Only the keys from A on, A included
    #[arg(long, value_name = "A", allow_negative_numbers = true)]
    from: Option<OsString>,
    /// Only the keys below B, B excluded
    #[arg(long, value_name = "B", allow_negative_numbers = true)]
    to: Option<OsString>,
}

impl RangeArgs {
    /// The flags `--from` and `--to`, each with its value if it has one that is text.
    pub fn bounds(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let bounds = [("--from", &self.from), ("--to", &self.to)];
        bounds.into_iter().filter_map(|(flag, key)| Some((flag, key.as_ref()?.to_str()?)))
    }

    pub fn to_range(&self, notation: Notation) -> Result<KeyRange> {
        let bytes = |bound: &Option<OsString>| {
            bound.as_deref().map(|bound| notation.argument(bound)).transpose()
        };
        if let Some(prefix) = bytes(&self.prefix)? {
            return Ok(KeyRange::prefix(prefix));
        }
        let start = Bound::Included(bytes(&self.from)?.unwrap_or_default());
        Ok((start, bytes(&self.to)?.map_or(Bound::Unbounded, Bound::Excluded)).into())
    }
}

#[derive(Args, Default)]
pub struct MessageArg {
    /// Say who makes the commit, or why; `log` shows it
    #[arg(short, long, value_name = "TEXT", value_parser = message, allow_hyphen_values = true)]
    pub message: Option<String>,
}

impl MessageArg {
    /// Empty if there is none, as the library takes it.
    pub fn text(&self) -> &str {
        self.message.as_deref().unwrap_or_default()
    }
}

fn message(text: &str) -> Result<String, String> {
    match text.len() {
        ..=MAX_MESSAGE_BYTES => Ok(text.to_owned()),
        bytes => Err(format!("it has {bytes} bytes, and the limit is {MAX_MESSAGE_BYTES}")),
    }
}

/// The keys of a command that can work on all keyspaces at once.
#[derive(Args)]
pub struct ScopeArgs {
    #[command(flatten)]
    pub range: RangeArgs,
    /// Cover every keyspace, and name the keyspace in each row
    #[arg(long)]
    pub all_keyspaces: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Jsonl,
    Json,
    Csv,
    Tsv,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

pub fn timestamp(text: &str) -> Result<Timestamp, &'static str> {
    text.parse().map_err(|_| "a write takes a timestamp, a whole number above the latest; only reads take pins and times")
}

pub fn lifetime(text: &str) -> Result<Duration, String> {
    let lifetime = parse_duration(text)?;
    // To some programs 0 means "at once", and to others "never".
    if lifetime < Duration::from_millis(1) {
        return Err("a value lives for at least 1ms; leave out --ttl to keep it for ever".into());
    }
    let deadline = SystemTime::now().checked_add(lifetime);
    if deadline.is_some_and(is_a_possible_deadline) {
        Ok(lifetime)
    } else {
        Err(Error::InvalidDeadline.to_string())
    }
}

/// What `retention` sets.
#[derive(Clone, Copy)]
pub enum Policy {
    Own(Retention),
    /// A keyspace follows the database's retention.
    Inherit,
}

pub fn policy(text: &str) -> Result<Policy, String> {
    let retention = match text.to_ascii_lowercase().as_str() {
        "inherit" => return Ok(Policy::Inherit),
        "none" => Ok(Retention::None),
        "forever" => Ok(Retention::Forever),
        _ => text.parse().map(Retention::Timestamps).or_else(|_| match parse_duration(text) {
            Ok(age) => Ok(Retention::Age(age)),
            Err(reason) => {
                Err(format!("it is not none, forever or a number of timestamps, and {reason}"))
            }
        }),
    };
    retention.map(Policy::Own)
}

pub fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    let label = label.to_ascii_lowercase();
    // Names that Windows and Python use and the web's list lacks.
    let label = match label.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        "utf16" => "utf-16",
        "utf-8-sig" => "utf-8",
        label => label,
    };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or(
        "expected a name such as utf-8, utf-16le, windows-1252, windows-1251, shift_jis or gbk",
    )
}

pub fn delimiter(text: &str) -> Result<char, &'static str> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        _ => text
            .parse()
            .ok()
            .filter(|c| !"\"\r\n".contains(*c))
            .ok_or("expected one character, such as ';', or the word tab"),
    }
}
