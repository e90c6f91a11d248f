//! The rows of a CSV or TSV file: quoted as in RFC 4180, and safe to open in a spreadsheet.

use std::borrow::Cow;

use crate::text::{Sink, escape, hex_pieces};

pub enum Cell<'a> {
    Text(Cow<'a, str>),
    Hex(&'a [u8]),
}

#[derive(Clone, Copy)]
pub struct TableStyle {
    pub delimiter: u8,
    /// Whether nothing is done to keep a spreadsheet from running a formula.
    pub verbatim: bool,
    /// Whether control characters are escaped, as they must be at a terminal.
    pub escapes_controls: bool,
}

impl TableStyle {
    /// Writes a row and its line end, and returns how many of its cells got an apostrophe.
    pub fn write_row(self, sink: &mut impl Sink, cells: &[Cell<'_>]) -> u64 {
        let mut formulas = 0;
        for (index, cell) in cells.iter().enumerate() {
            if index > 0 {
                sink.append(&[self.delimiter]);
            }
            match cell {
                // Readers skip an empty line.
                Cell::Text(text) if text.is_empty() && cells.len() == 1 => sink.append(b"\"\""),
                Cell::Text(text) => {
                    let is_marked = !self.verbatim && is_a_formula(text);
                    formulas += u64::from(is_marked);
                    self.write_text(sink, text, is_marked);
                }
                Cell::Hex(bytes) => hex_pieces(bytes).for_each(|it| sink.append(it.as_bytes())),
            }
        }
        sink.append(b"\n");
        formulas
    }

    fn write_text(self, sink: &mut impl Sink, text: &str, is_marked: bool) {
        // A spreadsheet may split at all of these at once, and would find a formula in `x;=1+1`.
        let separators: &[u8] = if self.verbatim { &[self.delimiter] } else { b",;\t" };
        // Some readers drop what stands unquoted at the edge of a cell.
        let needs_quotes =
            text.bytes().any(|byte| separators.contains(&byte) || b"\"\r\n".contains(&byte))
                || text.trim_matches([' ', '\u{feff}']).len() < text.len();
        let quote: &[u8] = if needs_quotes { b"\"" } else { b"" };
        sink.append(quote);
        if is_marked {
            sink.append(b"'");
        }
        for (index, piece) in text.split('"').enumerate() {
            if index > 0 {
                sink.append(b"\"\"");
            }
            if self.escapes_controls {
                escape(sink, piece.as_bytes(), &['\\', '\t', '\n']);
            } else {
                sink.append(piece.as_bytes());
            }
        }
        sink.append(quote);
    }
}

/// Whether a spreadsheet may run `cell`. Some trim a cell first, and some read wide signs as plain ones.
fn is_a_formula(cell: &str) -> bool {
    let text = cell.trim_matches(|c: char| c.is_whitespace() || c.is_control() || c == '\u{feff}');
    cell.starts_with(['\t', '\r'])
        || match text.strip_prefix(['+', '-']) {
            Some(rest) => !rest.is_empty() && !is_a_number(rest),
            None => text.starts_with(['=', '@', '＝', '＠', '＋', '－']),
        }
}

/// Such as `5`, `1,234.5`, `1,5`, `2.5%` or `1e-3`.
fn is_a_number(text: &str) -> bool {
    let text = text.strip_suffix('%').unwrap_or(text);
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let exponent = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    let is_digits_with = |text: &str, marks: &str| {
        text.contains(|c: char| c.is_ascii_digit())
            && text.chars().all(|c| c.is_ascii_digit() || marks.contains(c))
    };
    is_digits_with(digits, ".,") && is_digits_with(exponent, "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formulas_are_told_from_numbers_and_text() {
        for cell in
            ["=1+1", "@SUM(A1)", "+1+1", "-2+3", "-A1", "-e5", "-inf", " =1", "\n=1", "\tx", "＝1"]
        {
            assert!(is_a_formula(cell), "{cell:?}");
        }
        for cell in
            ["-5", "+5", "-.5", " -5 ", "-1,234.50", "-1e-3", "-2.5%", "-", "", "a=b", "'=1"]
        {
            assert!(!is_a_formula(cell), "{cell:?}");
        }
    }

    #[test]
    fn controls_are_escaped_for_a_terminal() {
        let style = TableStyle { delimiter: b',', verbatim: true, escapes_controls: true };
        let mut row = Vec::new();
        style.write_row(&mut row, &[Cell::Text("\x1b[2J\r\n\\".into())]);
        assert_eq!(row, b"\"\\x1b[2J\\x0d\n\\\"\n");
    }
}
