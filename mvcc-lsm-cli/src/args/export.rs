//! The flags of `export`.

use clap::{Args, ValueEnum};

use super::values::ScopeArgs;
use crate::failure::{Failure, Result};
use crate::notation::Notation;

#[derive(Args)]
pub struct ExportArgs {
    #[command(flatten)]
    pub scope: ScopeArgs,
    /// The state at this timestamp, pin, time or age; with --history, stop there
    #[arg(long, value_name = "WHEN")]
    pub at: Option<String>,
    /// Every write, with its timestamp and time
    #[arg(long)]
    pub history: bool,
    /// In csv and tsv, the fields of JSON objects become columns
    #[arg(long, ignore_case = true, default_value = "jsonl")]
    pub format: ExportFormat,
    /// Put no apostrophe before a cell that a spreadsheet would run as a formula
    #[arg(long)]
    pub verbatim: bool,
    /// Start the table with a byte-order mark, by which Excel knows that it is UTF-8
    #[arg(long)]
    pub bom: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ExportFormat {
    Jsonl,
    Csv,
    Tsv,
}

impl ExportArgs {
    /// The delimiter if a table is asked for, once the flags are known to go together.
    pub fn delimiter(&self, notation: Notation) -> Result<Option<u8>> {
        let delimiter = match self.format {
            ExportFormat::Csv => b',',
            ExportFormat::Tsv => b'\t',
            ExportFormat::Jsonl if self.verbatim || self.bom => {
                return Err(Failure::usage("--verbatim and --bom are for tables, not JSON Lines")
                    .hint("add --format csv or --format tsv"));
            }
            ExportFormat::Jsonl => return Ok(None),
        };
        if self.history {
            return Err(Failure::usage("a table holds one state, so it cannot hold --history")
                .hint("choose a state with --at WHEN, or leave out --format to export the history as JSON Lines"));
        }
        if notation.json {
            return Err(Failure::usage("--json cannot be used with --format csv or tsv"));
        }
        Ok(Some(delimiter))
    }
}
