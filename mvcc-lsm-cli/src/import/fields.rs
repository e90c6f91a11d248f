//! The fields of one JSON row, taken out one by one, so that what is left is what was not understood.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use mini_mvcc_lsm::Error;
use serde_json::error::Category;
use serde_json::value::RawValue;

use super::names::Naming;
use crate::clock::{is_a_possible_deadline, parse_exact_time};
use crate::failure::{Failure, Result};
use crate::json_text;
use crate::notation::Notation;
use crate::text::{quoted, quoted_names, shell_word};

const SHAPE: &str = "a row is one JSON object on one line, such as {\"key\":\"a\",\"value\":\"x\"}";
/// How far the clock of the machine that wrote a file may be ahead of this one.
const CLOCK_SKEW: Duration = Duration::from_secs(5 * 60);

pub fn parse(text: &str) -> Result<BTreeMap<String, &RawValue>> {
    serde_json::from_str(text).map_err(|error| {
        match (text.trim_start().as_bytes(), error.classify()) {
            ([b'[', ..], _) => Failure::bad_input("this is a JSON array among rows of JSON Lines")
                .hint("a file is one array of objects, or has no array around any; import the two parts one by one"),
            ([b'{', ..], Category::Syntax | Category::Eof) => {
                let reason = error.to_string().replace(" at line 1 column ", " at column ");
                Failure::bad_input(format!("invalid JSON: {reason}")).hint(SHAPE)
            }
            _ => Failure::bad_input(format!("{} is not a JSON object", quoted(text))).hint(
                "a row is an object such as {\"key\":\"a\",\"value\":\"x\"}; remove the line, or if it is above all rows pass over it with --skip",
            ),
        }
    })
}

pub struct Fields<'a> {
    pub unread: BTreeMap<String, &'a RawValue>,
    pub notation: Notation,
    pub naming: Naming,
}

impl<'a> Fields<'a> {
    /// The JSON text of a field.
    pub fn take(&mut self, name: &str) -> Option<&'a str> {
        let exact = self.unread.remove(name);
        let value = exact.or_else(|| {
            let position = *self.naming.closest(self.unread.keys(), name).first()?;
            let field = self.unread.keys().nth(position)?.clone();
            self.unread.remove(&field)
        });
        value.map(RawValue::get)
    }

    /// `None` if the field is missing, `Some(None)` if it is null.
    pub fn bytes(&mut self, name: &str) -> Result<Option<Option<Vec<u8>>>> {
        if let Some(json) = self.take(name) {
            let bytes = match string(json)? {
                Some(text) => Some(self.notation.decode(match text {
                    Cow::Borrowed(text) => Cow::Borrowed(text.as_bytes()),
                    Cow::Owned(text) => Cow::Owned(text.into_bytes()),
                })?),
                None => (json != "null").then(|| json.into()),
            };
            return Ok(Some(bytes));
        }
        let name = format!("{name}_base64");
        let Some(json) = self.take(&name) else { return Ok(None) };
        let bytes = string(json)?.and_then(|text| BASE64_STANDARD.decode(&*text).ok());
        bytes
            .map(|bytes| Some(Some(bytes)))
            .ok_or_else(|| Failure::bad_input(format!("{} is not base64", quoted(&name))))
    }

    pub fn key(&mut self, name: &str) -> Result<Option<Vec<u8>>> {
        self.bytes(name)?
            .map(|key| key.ok_or_else(|| Failure::bad_input(format!("{} is null", quoted(name)))))
            .transpose()
    }

    /// A name, which is text even with `--hex`. `None` if the field is missing or null.
    pub fn text(&mut self, name: &str) -> Result<Option<String>> {
        let Some(json) = self.take(name).filter(|&json| json != "null") else { return Ok(None) };
        let text = string(json)?.map(|text| Some(text.into_owned()));
        text.ok_or_else(|| {
            Failure::bad_input(format!("\"{name}\" must be a string, not {}", quoted(json)))
        })
    }

    /// Spreadsheets and data frames turn 12 into "12" or 12.0.
    pub fn number(&mut self, name: &str) -> Result<Option<u64>> {
        let Some(json) = self.take(name).filter(|&json| json != "null") else { return Ok(None) };
        let digits = json.trim_matches('"');
        let number = digits.strip_suffix(".0").unwrap_or(digits).parse();
        number.map(Some).map_err(|_| {
            Failure::bad_input(format!(
                "\"{name}\" must be a whole number from 1 up, not {}",
                quoted(digits)
            ))
        })
    }

    /// The time of the row's commit.
    pub fn time(&mut self) -> Result<Option<SystemTime>> {
        let Some((time, text)) = self.exact_time("time")? else { return Ok(None) };
        if time > SystemTime::now() + CLOCK_SKEW {
            return Err(Failure::bad_input(format!("\"time\" is {}, in the future", quoted(text)))
                .hint("times never go back, so it would date every later commit; mend it, or this machine's clock"));
        }
        Ok(Some(time))
    }

    pub fn deadline(&mut self) -> Result<Option<SystemTime>> {
        let Some((time, text)) = self.exact_time("expires")? else { return Ok(None) };
        if !is_a_possible_deadline(time) {
            let message =
                format!("\"expires\" is {}, but {}", quoted(text), Error::InvalidDeadline);
            return Err(
                Failure::bad_input(message).hint("leave it out for a value that never expires")
            );
        }
        Ok(Some(time))
    }

    /// A time and its text. `None` if the field is missing or null.
    fn exact_time(&mut self, name: &str) -> Result<Option<(SystemTime, &'a str)>> {
        let Some(json) = self.take(name).filter(|&json| json != "null") else { return Ok(None) };
        let text = json.trim_matches('"');
        let time = parse_exact_time(text).ok_or_else(|| {
            Failure::bad_input(format!(
                "\"{name}\" is {}, not a date and time with an offset",
                quoted(text)
            ))
            .hint("write it as 2026-03-01T09:30:00Z")
        })?;
        Ok(Some((time, text)))
    }

    pub fn missing(&self, name: &str) -> Failure {
        let others = if self.unread.is_empty() {
            String::new()
        } else {
            format!(", only {}", quoted_names(self.unread.keys()))
        };
        Failure::bad_input(format!("the row has no {}{others}", quoted(name)))
    }

    /// The same for the key, which a file that wraps its rows in an object lacks too.
    pub fn missing_key(&self, name: &str) -> Failure {
        let holds_rows = |json: &str| {
            json.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{'))
        };
        self.missing(name).hint(match self.unread.iter().find(|(_, json)| holds_rows(json.get())) {
            Some((field, _)) => format!(
                "if the rows are in {}, take them out first: jq {} FILE | mvcc-lsm import -",
                quoted(field),
                shell_word(&format!(".{}", serde_json::Value::from(field.as_str())))
            ),
            None => "name the field that holds the key with --key".to_owned(),
        })
    }
}

/// The text of `json` if it is a string. It is copied only if it has escapes.
fn string(json: &str) -> Result<Option<Cow<'_, str>>> {
    if !json.starts_with('"') {
        return Ok(None);
    }
    json_text::string(json).map(Some).ok_or_else(|| {
        Failure::bad_input("a string has half of a UTF-16 surrogate pair")
            .hint("bytes that are not text go in \"value_base64\"")
    })
}
