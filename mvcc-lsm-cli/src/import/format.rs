//! Telling a file's format by the flags, its first characters and its name.

use std::path::Path;

use serde::de::IgnoredAny;

use crate::args::{Format, ImportArgs};
use crate::failure::{Failure, Result};
use crate::input::Line;

/// How many characters, white space aside, tell an array from a table.
pub const TELLING_BYTES: usize = 3;

/// Whether a file that has these first characters is a JSON array. Its first line may be all of it,
/// so this has to be known before that is read.
pub fn is_an_array(args: &ImportArgs, start: &[u8]) -> bool {
    let is_json = |format| matches!(format, Some(Format::Json | Format::Jsonl));
    match (by_flags(args), start) {
        (None, [b'[', b'{', ..] | b"[]" | b"[][") => true,
        (None, [b'[', ..]) => is_json(by_extension(&args.file)),
        (format, [b'[', ..]) => is_json(format),
        _ => false,
    }
}

/// `None` is a table for want of anything better.
pub fn detect(args: &ImportArgs, first: &Line) -> Result<Option<Format>> {
    if first.text.as_bytes().get(256..262) == Some(b"\0ustar") {
        return Err(Failure::bad_input("the file is a tar archive")
            .hint("unpack it with `tar -xf`, and import the files in it one by one"));
    }
    let text: String = first.text.chars().filter(|c| !c.is_whitespace()).take(2).collect();
    let is_json = ["{\"", "{}", "{", "[{", "["].contains(&text.as_str());
    Ok(by_flags(args)
        .or(is_json.then_some(Format::Json))
        .or(by_extension(&args.file))
        .or(text.starts_with('{').then_some(Format::Json)))
}

/// The positions of the lines that start JSON in what was taken for a table, as below a comment or a title.
pub fn starts_of_json(args: &ImportArgs, sample: &[Line]) -> impl Iterator<Item = usize> {
    let starts_json = |line: &Line| {
        let text = line.text.trim();
        (text == "[" || text.trim_start_matches(['[', ' ']).starts_with('{'))
            && serde_json::from_str::<IgnoredAny>(text).err().is_none_or(|error| error.is_eof())
    };
    let is_guessed = by_flags(args).is_none();
    (0..sample.len()).filter(move |&index| is_guessed && starts_json(&sample[index]))
}

fn by_flags(args: &ImportArgs) -> Option<Format> {
    args.format.or(args.delimiter.map(|_| Format::Csv))
}

fn by_extension(file: &Path) -> Option<Format> {
    let name = file.file_name()?.to_string_lossy().to_ascii_lowercase();
    let unpacked = [".gz", ".gzip", ".bgz"].iter().find_map(|suffix| name.strip_suffix(suffix));
    match Path::new(unpacked.unwrap_or(&name)).extension()?.to_str()? {
        "json" | "jsonl" | "ndjson" => Some(Format::Json),
        "csv" => Some(Format::Csv),
        "tsv" | "tab" => Some(Format::Tsv),
        _ => None,
    }
}
