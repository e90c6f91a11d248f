//! What must hold for any bytes that the command parses. The fuzz target `import` runs the same checks.

use std::io::{self, Cursor, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::args::ImportArgs;
use crate::failure::Result;
use crate::input::{JsonRows, Lines, Source};
use crate::notation::Notation;
use crate::output::{Cell, TableStyle};
use crate::{import, json_text};

/// Inputs to start from. The first byte of each chooses the flags.
pub const SEEDS: [&[u8]; 7] = [
    b"\x01Title\r\nk;v;;\r\na;\"1\r\n\"\"2\"\"\";x;\r\nb;caf\xe9\r\n",
    b"\x02k\tv\n00\tff\n",
    b"\x00{\"export_format\":2}\n{\"ts\":1,\"key\":\"a\",\"value\":null}\n{\"ts\":2,\n\"delete_from\":\"a\",\"delete_to\":null}",
    b"\x01[\n {\"k\": 1, \"v\": [{\"a\": \"}\\\"\\\\\"}, -1.5e3]},\n {\"v\": [{\"a\": \"\\u00e9\"}], \"k\": 1}\n]\n",
    b"\x02[{\"k\":\"a\",\"v\":{\"x\":true,\"y\":[]}},{\"v\":{\"y\":[ ],\"x\":true},\"k\":\"a\"}]\xef\xbb\xbf[]",
    b"\x00\xff\xfe[\0{\0\"\0k\0e\0y\0\"\0:\x001\0,\0\"\0v\0a\0l\0u\0e\0\"\0:\x002\0}\0]\0",
    b"\x00a,\"b|=1\r|\n\xef\xbb\xbf |\t|",
];

pub fn check(input: &[u8]) {
    let Some((&flags, file)) = input.split_first() else { return };
    packing_and_pieces_make_no_difference(flags, file);
    if let Ok(text) = str::from_utf8(file) {
        json_rows_are_what_serde_finds(text);
        exported_cells_are_imported_unchanged(text, if flags % 2 == 0 { b',' } else { b'\t' });
    }
}

fn packing_and_pieces_make_no_difference(flags: u8, file: &[u8]) {
    let args = ImportArgs {
        key: (flags & 3 > 0).then(|| "k".to_owned()),
        value: (flags & 2 > 0).then(|| "v".to_owned()),
        no_quotes: flags & 4 > 0,
        skip: u64::from(flags & 8 > 0),
        ..ImportArgs::default()
    };
    let notation = Notation { json: false, hex: flags & 16 > 0 };
    // A message may quote as much of a line as has been read, so only its start must agree.
    let outcome = |reader: Box<dyn Read>| {
        imported(reader, &args, notation)
            .map_err(|failure| failure.message.split(':').next().map(str::to_owned))
    };
    let plain = outcome(Box::new(Cursor::new(file.to_vec())));
    assert_eq!(plain, outcome(Box::new(Trickle(Cursor::new(file.to_vec())))));
    if !file.starts_with(b"\x1f\x8b") {
        let (start, rest) = file.split_at(file.len() / 3);
        let packed = [gzip(start), gzip(rest)].concat();
        assert_eq!(plain, outcome(Box::new(Cursor::new(packed.clone()))));
        let cut = packed.len() - 1 - usize::from(flags) % 16;
        assert!(outcome(Box::new(Cursor::new(packed).take(cut as u64))).is_err());
    }
}

fn json_rows_are_what_serde_finds(text: &str) {
    let found = json_rows(text);
    if let Ok(array) = serde_json::from_str::<Vec<&RawValue>>(text)
        && array.iter().all(|element| element.get().starts_with('{'))
    {
        let rows = found.as_ref().unwrap();
        assert_eq!(rows.len(), array.len());
        for (row, element) in rows.iter().zip(array) {
            assert_eq!(value(row), value(element.get()));
            assert!(json_text::is_same(row, element.get()));
        }
    }
    // Text with a NUL may be taken for UTF-16.
    let Some(rows) = found.ok().filter(|_| !text.contains('\0')) else { return };
    let unmarked = text.replace('\u{feff}', "");
    let mut values = serde_json::Deserializer::from_str(&unmarked).into_iter::<IgnoredAny>();
    assert!(values.all(|value| value.is_ok()));
    for pair in rows.windows(2) {
        let is_same = json_text::is_same(&pair[0], &pair[1]);
        assert_eq!(is_same, json_text::is_same(&pair[1], &pair[0]));
        assert!(!is_same || value(&pair[0]) == value(&pair[1]));
    }
}

fn exported_cells_are_imported_unchanged(text: &str, delimiter: u8) {
    let style = TableStyle { delimiter, verbatim: true, escapes_controls: false };
    let mut table = Vec::new();
    let mut write =
        |cells: [&str; 3]| style.write_row(&mut table, &cells.map(|it| Cell::Text(it.into())));
    write(["a", "k", "b"]);
    let mut expected = Vec::new();
    for (number, cell) in text.split('|').enumerate() {
        let key = format!("{number:09}");
        write([cell, &key, cell]);
        expected.push(Some(json!({ "a": cell, "k": key, "b": cell })));
    }
    let args = ImportArgs { key: Some("k".to_owned()), ..ImportArgs::default() };
    let rows = imported(Box::new(Cursor::new(table)), &args, Notation::default()).unwrap();
    let rows = rows.into_iter().map(|(_, value)| serde_json::from_slice::<Value>(&value?).ok());
    assert_eq!(rows.collect::<Vec<_>>(), expected);
}

type Entry = (Vec<u8>, Option<Vec<u8>>);

fn imported(reader: Box<dyn Read>, args: &ImportArgs, notation: Notation) -> Result<Vec<Entry>> {
    let mut spool = import::read(source(reader), args, None, b"", notation)?;
    let mut entries = Vec::new();
    while spool.next_commit()?.is_some() {
        while let Some(record) = spool.next_record()? {
            entries.push((record.key, record.value));
        }
    }
    Ok(entries)
}

fn json_rows(text: &str) -> Result<Vec<String>> {
    let mut lines = Lines::new(source(Box::new(Cursor::new(text.to_owned()))), None, false)?;
    let mut rows = JsonRows::new(&mut lines);
    std::iter::from_fn(|| rows.next_row().transpose()).map(|row| Ok(row?.1)).collect()
}

/// `None` for valid JSON that a [`Value`] cannot hold, such as 1e999.
fn value(json: &str) -> Option<Value> {
    serde_json::from_str(json).ok()
}

fn source(reader: Box<dyn Read>) -> Source {
    Source { name: "input".into(), size: None, reader }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

/// Gives one byte at a time, as a pipe may.
struct Trickle<R>(R);

impl<R: Read> Read for Trickle<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.by_ref().take(1).read(buffer)
    }
}

#[test]
fn seeded_mutations_pass_every_check() {
    let mut random = fastrand::Rng::with_seed(5);
    for round in 0..3000 {
        let mut input = SEEDS[round % SEEDS.len()].to_vec();
        for _ in 0..random.usize(..4) {
            let at = random.usize(..input.len());
            let telling = b"{}[]\",:;\\ \t\r\n0\xef";
            match random.u8(..4) {
                0 => input[at] = random.u8(..),
                1 => input.insert(at, telling[random.usize(..telling.len())]),
                2 => drop(input.remove(at)),
                _ => input.extend_from_within(at..),
            }
        }
        let checked = std::panic::catch_unwind(|| check(&input));
        assert!(checked.is_ok(), "b\"{}\"", input.escape_ascii());
    }
}
