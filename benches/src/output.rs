//! Results as Markdown and JSON.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

/// A number with three significant digits, or a whole or large one in groups of three digits.
pub fn figure(value: f64) -> String {
    if value.abs() < 99.95 {
        let decimals = if value.fract() == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
        return format!("{value:.*}", decimals.min(4.0) as usize);
    }
    let mut digits = format!("{:.0}", value.abs());
    for position in (1..digits.len().saturating_sub(2)).rev().step_by(3) {
        digits.insert(position, ',');
    }
    if value < 0.0 { format!("-{digits}") } else { digits }
}

/// A Markdown table that also lines up as plain text. The first `text_columns` are aligned left.
pub fn table(header: &[&str], text_columns: usize, rows: &[Vec<String>]) -> String {
    let header: Vec<_> = header.iter().map(|&cell| cell.to_owned()).collect();
    let width = |n: usize| {
        rows.iter().chain([&header]).map(|row| row[n].chars().count()).fold(3, usize::max)
    };
    let widths: Vec<_> = (0..header.len()).map(width).collect();
    let rule = widths.iter().enumerate();
    let rule =
        rule.map(|(n, width)| "-".repeat(width - 1) + if n < text_columns { "-" } else { ":" });
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(n, (cell, &width))| {
            if n < text_columns {
                format!(" {cell:<width$} |")
            } else {
                format!(" {cell:>width$} |")
            }
        });
        format!("|{}\n", cells.collect::<String>())
    };
    [&header, &rule.collect()].into_iter().chain(rows).map(line).collect()
}

/// The word for a target that was met or missed.
pub fn verdict(met: Option<bool>) -> String {
    met.map_or("", |met| if met { "met" } else { "MISSED" }).to_owned()
}

/// Writes a line to stdout. Unlike `println!`, it does not panic on a closed pipe.
pub fn print(text: &str) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

/// Writes a file, and names it in an error.
pub fn save_text(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("writing {}", path.display()))
}

/// Writes a value as indented JSON.
pub fn save_json(path: &Path, value: &impl Serialize) -> Result<()> {
    save_text(path, &(serde_json::to_string_pretty(value)? + "\n"))
}

#[cfg(test)]
mod tests {
    use super::figure;

    #[test]
    fn figures_keep_three_digits_and_group_thousands() {
        let values = [0.0, 0.01234, 4.321, 24.06, 311.4, 9630.2, -123_456.0, 1_234_567.0];
        let texts = ["0", "0.0123", "4.32", "24.1", "311", "9,630", "-123,456", "1,234,567"];
        assert_eq!(values.map(figure), texts);
    }
}
