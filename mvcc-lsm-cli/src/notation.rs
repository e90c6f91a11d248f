//! `--json` and `--hex`, which hold for arguments, files and results alike.

use std::borrow::Cow;
use std::ffi::OsStr;

use clap::Args;

use crate::failure::{Failure, Kind, Result};
use crate::text::quoted;

/// How keys, values and results are written.
#[derive(Args, Clone, Copy, Default)]
pub struct Notation {
    /// Print one JSON object a line
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    /// Keys and values are hexadecimal, in and out
    #[arg(long, global = true, help_heading = "Global options")]
    pub hex: bool,
}

impl Notation {
    /// The bytes that an argument stands for.
    pub fn argument(self, argument: &OsStr) -> Result<Vec<u8>> {
        self.decode(argument.as_encoded_bytes().into())
            .map_err(|failure| Failure { kind: Kind::Usage, ..failure })
    }

    /// The bytes that a key or value in a file stands for.
    pub fn decode(self, text: Cow<'_, [u8]>) -> Result<Vec<u8>> {
        if !self.hex {
            return Ok(text.into_owned());
        }
        hex::decode(&text).map_err(|_| {
            Failure::bad_input(format!("{} is not hexadecimal", quoted(&text)))
                .hint("with --hex, each byte is two digits, as in 00ff")
        })
    }
}
