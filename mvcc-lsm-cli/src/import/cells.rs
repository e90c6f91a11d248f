//! Splitting lines into cells, by RFC 4180.
//!
//! The usual parsers never refuse anything: one stray quote makes them swallow the rows that follow,
//! or drop characters. An import has to name that line instead.

use crate::failure::{Failure, Result};
use crate::json_text::MOST_FIELDS;
use crate::text::grouped;

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: char,
    pub quotes: bool,
    /// Whether a space after the delimiter belongs to it, as in `a, b, c`.
    pub spaced: bool,
}

/// A row, which may take several lines.
#[derive(Default)]
pub struct Cells {
    pub cells: Vec<String>,
    /// A quoted cell that its line did not close.
    pub open: Option<String>,
}

impl Cells {
    pub fn feed(&mut self, line: &str, dialect: Dialect) -> Result {
        let mut rest = line;
        loop {
            if self.cells.len() == MOST_FIELDS {
                let most = grouped(MOST_FIELDS as u64);
                return Err(Failure::other(
                    "too_large",
                    format!("the row has more than {most} cells"),
                ));
            }
            let quoted =
                rest.trim_start_matches(|c| c == ' ' && c != dialect.delimiter).strip_prefix('"');
            if let Some(inside) = quoted.filter(|_| dialect.quotes && self.open.is_none()) {
                (self.open, rest) = (Some(String::new()), inside);
            }
            if let Some(mut cell) = self.open.take() {
                let Some(after) = unquote(rest, &mut cell) else {
                    self.open = Some(cell);
                    return Ok(());
                };
                self.cells.push(cell);
                rest = after.trim_start_matches(|c| c == ' ' && c != dialect.delimiter);
            } else {
                let (cell, after) =
                    rest.split_at(rest.find(dialect.delimiter).unwrap_or(rest.len()));
                self.cells.push(cell.to_owned());
                rest = after;
            }
            if rest.is_empty() {
                return Ok(());
            }
            rest = rest
                .strip_prefix(dialect.delimiter)
                .ok_or_else(|| misquoted("a cell has text after its closing quote"))?;
            rest = rest.strip_prefix(' ').filter(|_| dialect.spaced).unwrap_or(rest);
        }
    }

    /// Frees the text so far. What is left can still tell where the row ends.
    pub fn forget_text(&mut self) {
        self.cells.clear();
        self.open.iter_mut().for_each(|cell| *cell = String::new());
    }
}

pub fn misquoted(problem: &str) -> Failure {
    Failure::bad_input(problem).hint("inside a quoted cell a quote is written twice; if quotes are ordinary text in this file, give --no-quotes")
}

/// Moves `text` into `cell` up to the closing quote, and returns what follows that.
fn unquote<'a>(mut text: &'a str, cell: &mut String) -> Option<&'a str> {
    while let Some((before, after)) = text.split_once('"') {
        cell.push_str(before);
        let Some(after) = after.strip_prefix('"') else { return Some(after) };
        cell.push('"');
        text = after;
    }
    cell.push_str(text);
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    const CSV: Dialect = Dialect { delimiter: ',', quotes: true, spaced: false };

    fn split(text: &str, dialect: Dialect) -> Result<Vec<String>> {
        let mut row = Cells::default();
        for line in text.lines() {
            row.open.iter_mut().for_each(|cell| cell.push('\n'));
            row.feed(line, dialect)?;
        }
        Ok(row.cells)
    }

    #[test]
    fn what_the_csv_crate_writes_reads_back() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..2000 {
            let mut cell = || {
                (0..random.usize(..6))
                    .filter_map(|_| random.choice(['a', 'é', ',', '"', ' ', '\n']))
                    .collect()
            };
            let cells: [String; 3] = [cell(), cell(), cell()];
            let mut writer = csv::Writer::from_writer(Vec::new());
            writer.write_record(&cells).unwrap();
            let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
            assert_eq!(split(&text, CSV).unwrap(), cells, "{text:?}");
        }
    }

    #[test]
    fn spaces_and_inner_quotes_are_text_unless_the_dialect_says_otherwise() {
        assert_eq!(
            split(r#" 007 ,5" nail, "a,b" ,"#, CSV).unwrap(),
            [" 007 ", "5\" nail", "a,b", ""]
        );
        assert_eq!(split("a, b,  c", Dialect { spaced: true, ..CSV }).unwrap(), ["a", "b", " c"]);
        assert_eq!(
            split(r#""a" b,c"#, Dialect { quotes: false, ..CSV }).unwrap(),
            ["\"a\" b", "c"]
        );
        assert!(split(r#""a" b,c"#, CSV).is_err());
    }
}
