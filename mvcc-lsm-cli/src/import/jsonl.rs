//! Reading JSON Lines: rows as `export` writes them, or any objects with `--key`.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use mini_mvcc_lsm::Timestamp;
use serde_json::error::Category;
use serde_json::value::RawValue;

use super::header::same_name;
use super::spool::{Spooler, Stamp};
use crate::args::ImportArgs;
use crate::clock::parse_exact_time;
use crate::failure::{Failure, Result};
use crate::input::{Line, Lines};
use crate::notation::Notation;
use crate::text::{quoted, quoted_names};

const SHAPE: &str = "a row is one JSON object on one line, such as {\"key\":\"a\",\"value\":\"x\"}";
/// How far the clock of the machine that wrote a file may be ahead of this one.
const CLOCK_SKEW: Duration = Duration::from_secs(5 * 60);

pub fn read(
    first: Line,
    lines: &mut Lines,
    args: &ImportArgs,
    notation: Notation,
    spooler: &mut Spooler<'_>,
) -> Result {
    let mut noted_extra = false;
    for line in
        std::iter::once(Ok(first)).chain(std::iter::from_fn(|| lines.next_line().transpose()))
    {
        let line = line?;
        if line.is_blank() {
            continue;
        }
        let mut read_row = || {
            let mut fields = Fields { unread: parse(&line.text)?, notation };
            if let Some(key) = &args.key {
                return read_object(&line, &mut fields, key, args.value.as_deref(), spooler);
            }
            read_exported(line.number, &mut fields, spooler)?;
            if let Some(extra) = fields.unread.keys().next().filter(|_| !noted_extra) {
                spooler.notes.push(format!(
                    "unknown fields are ignored, such as {} on line {}",
                    quoted(extra),
                    line.number
                ));
                noted_extra = true;
            }
            Ok(())
        };
        read_row().map_err(|failure| failure.at_line(line.number))?;
    }
    Ok(())
}

fn parse(text: &str) -> Result<BTreeMap<String, &RawValue>> {
    serde_json::from_str(text).map_err(|error| {
        let one_a_line =
            |filter| format!("`jq -c '{filter}' FILE` turns it into one object a line");
        match (text.trim_start().as_bytes(), error.classify()) {
            ([b'[', ..], _) => {
                Failure::bad_input("this is a JSON array, not JSON Lines").hint(one_a_line(".[]"))
            }
            ([b'{'], _) => {
                Failure::bad_input("the object goes on past the line, so this is not JSON Lines")
                    .hint(one_a_line("."))
            }
            ([b'{', ..], Category::Syntax | Category::Eof) => {
                let reason = error.to_string().replace(" at line 1 column ", " at column ");
                Failure::bad_input(format!("invalid JSON: {reason}")).hint(SHAPE)
            }
            _ => Failure::bad_input(format!("{} is not a JSON object", quoted(text))).hint(SHAPE),
        }
    })
}

fn read_exported(line: u64, fields: &mut Fields<'_>, spooler: &mut Spooler<'_>) -> Result {
    let stamp = Stamp { line, ts: fields.timestamp("ts")?, time: fields.time()? };
    if stamp.ts == Some(0) {
        return Err(Failure::bad_input("\"ts\" is 0, but timestamps start at 1"));
    }
    if let Some(key) = fields.key("key")? {
        let value = fields.bytes("value")?.ok_or_else(|| {
            Failure::bad_input("the row has no \"value\"")
                .hint("a delete has \"value\":null; --key key stores each whole object")
        })?;
        return spooler.write(stamp, key, value);
    }
    match (fields.bytes("delete_from")?, fields.bytes("delete_to")?) {
        (Some(start), Some(end)) => spooler.delete_range(stamp, start, end),
        (None, None) => match (fields.timestamp("oldest_ts")?, fields.timestamp("latest_ts")?) {
            (Some(floor), None) => spooler.set_floor(line, floor),
            (None, Some(latest)) => spooler.reach(Stamp { ts: Some(latest), ..stamp }),
            _ => Err(fields.missing("key").hint("name the field that holds the key with --key")),
        },
        _ => Err(Failure::bad_input("a range delete needs both \"delete_from\" and \"delete_to\"")
            .hint("null is an open end")),
    }
}

fn read_object(
    line: &Line,
    fields: &mut Fields<'_>,
    key_name: &str,
    value_name: Option<&str>,
    spooler: &mut Spooler<'_>,
) -> Result {
    let key = fields.key(key_name)?.ok_or_else(|| fields.missing(key_name))?;
    let value = match value_name {
        Some(name) if same_name(name, key_name) => key.clone(),
        Some(name) => fields
            .bytes(name)?
            .ok_or_else(|| fields.missing(name))?
            .unwrap_or_else(|| "null".into()),
        None => line.text.trim().into(),
    };
    spooler.write(Stamp::at_line(line.number), key, Some(value))
}

struct Fields<'a> {
    unread: BTreeMap<String, &'a RawValue>,
    notation: Notation,
}

impl<'a> Fields<'a> {
    /// The JSON text of a field.
    fn take(&mut self, name: &str) -> Option<&'a str> {
        let exact = self.unread.remove(name);
        let value = exact.or_else(|| {
            Some(self.unread.extract_if(.., |field, _| same_name(field, name)).next()?.1)
        });
        value.map(RawValue::get)
    }

    /// `None` if the field is missing, `Some(None)` if it is null.
    fn bytes(&mut self, name: &str) -> Result<Option<Option<Vec<u8>>>> {
        if let Some(json) = self.take(name) {
            let bytes = match string(json)? {
                Some(text) => Some(self.notation.decode(text.into())?),
                None => (json != "null").then(|| json.into()),
            };
            return Ok(Some(bytes));
        }
        let name = format!("{name}_base64");
        let Some(json) = self.take(&name) else { return Ok(None) };
        let bytes = string(json)?.and_then(|text| BASE64_STANDARD.decode(text).ok());
        bytes
            .map(|bytes| Some(Some(bytes)))
            .ok_or_else(|| Failure::bad_input(format!("{} is not base64", quoted(&name))))
    }

    fn key(&mut self, name: &str) -> Result<Option<Vec<u8>>> {
        self.bytes(name)?
            .map(|key| key.ok_or_else(|| Failure::bad_input(format!("{} is null", quoted(name)))))
            .transpose()
    }

    /// Spreadsheets and data frames turn 12 into "12" or 12.0.
    fn timestamp(&mut self, name: &str) -> Result<Option<Timestamp>> {
        let Some(json) = self.take(name).filter(|&json| json != "null") else { return Ok(None) };
        let digits = json.trim_matches('"');
        let ts = digits.strip_suffix(".0").unwrap_or(digits).parse();
        ts.map(Some).map_err(|_| {
            Failure::bad_input(format!(
                "\"{name}\" must be a whole number from 1 up, not {}",
                quoted(digits)
            ))
        })
    }

    fn time(&mut self) -> Result<Option<SystemTime>> {
        let Some(json) = self.take("time").filter(|&json| json != "null") else { return Ok(None) };
        let text = json.trim_matches('"');
        let time = parse_exact_time(text).ok_or_else(|| {
            Failure::bad_input(format!(
                "\"time\" is {}, not a date and time with an offset",
                quoted(text)
            ))
            .hint("write it as 2026-03-01T09:30:00Z")
        })?;
        if time > SystemTime::now() + CLOCK_SKEW {
            return Err(Failure::bad_input(format!("\"time\" is {}, in the future", quoted(text)))
                .hint("times never go back, so it would date every later commit; mend it, or this machine's clock"));
        }
        Ok(Some(time))
    }

    fn missing(&self, name: &str) -> Failure {
        let others = if self.unread.is_empty() {
            String::new()
        } else {
            format!(", only {}", quoted_names(self.unread.keys()))
        };
        Failure::bad_input(format!("the row has no {}{others}", quoted(name)))
    }
}

/// The text of `json` if it is a string.
fn string(json: &str) -> Result<Option<String>> {
    let text = json.starts_with('"').then(|| serde_json::from_str(json)).transpose();
    text.map_err(|_| {
        Failure::bad_input("a string has half of a UTF-16 surrogate pair")
            .hint("bytes that are not text go in \"value_base64\"")
    })
}
