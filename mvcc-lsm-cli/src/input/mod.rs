//! The one place that reads users' files: as bytes, or as lines of text however they were saved.

mod gzip;
mod json_rows;
mod lines;
mod memory;
mod transcode;
mod western;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use mini_mvcc_lsm::MAX_VALUE_BYTES;

pub use json_rows::JsonRows;
pub use lines::{Line, Lines};
pub use memory::MemoryCheck;

use crate::failure::{Failure, Result};
use crate::text::{grouped, size_text};
use memory::CheckedBuffer;

const BUFFER_BYTES: usize = 64 << 10;

pub struct Source {
    /// What messages call it.
    pub name: PathBuf,
    /// Known for a regular file.
    pub size: Option<u64>,
    pub reader: Box<dyn Read>,
}

impl Source {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        if is_stdin(path) {
            return Ok(Self {
                name: "standard input".into(),
                size: None,
                reader: Box::new(io::stdin()),
            });
        }
        if path.is_dir() {
            return Err(Failure::file("open", path, &io::ErrorKind::IsADirectory.into()));
        }
        let file = File::open(path).map_err(|cause| Failure::file("open", path, &cause))?;
        let size = file
            .metadata()
            .ok()
            .filter(|metadata| metadata.is_file())
            .map(|metadata| metadata.len());
        Ok(Self { name: path.to_owned(), size, reader: Box::new(file) })
    }

    /// The same, unpacked if it is gzip.
    pub fn unpacked(self) -> Result<Self> {
        let reader = gzip::unpacked(self.reader).map_err(|cause| unreadable(&self.name, &cause))?;
        Ok(Self { reader, ..self })
    }

    /// All its bytes, as one value.
    pub fn read_value(self) -> Result<Vec<u8>> {
        let Self { name, size, reader } = self;
        let most = MAX_VALUE_BYTES as u64;
        let mut reader = BufReader::with_capacity(BUFFER_BYTES, reader);
        let mut value = CheckedBuffer::new();
        while size.unwrap_or(0).max(value.len() as u64) <= most {
            let chunk = reader.fill_buf().map_err(|cause| unreadable(&name, &cause))?;
            let length = chunk.len();
            if length == 0 {
                return value.finish("a value");
            }
            value.push(chunk);
            reader.consume(length);
        }
        Err(Failure::other(
            "too_large",
            format!("{} is over a value's limit of {}", name.display(), size_text(most)),
        ))
    }
}

fn unreadable(name: &Path, cause: &io::Error) -> Failure {
    match cause.get_ref().and_then(|inner| inner.downcast_ref::<gzip::Damage>()) {
        Some(damage) => Failure::bad_input(damage).hint(damage.hint()),
        None => Failure::file("read", name, cause),
    }
}

pub fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Refuses what the library would refuse only at the commit.
pub fn check_size(what: &str, size: usize, limit: usize) -> Result {
    if size <= limit {
        return Ok(());
    }
    let (size, limit) = (grouped(size as u64), grouped(limit as u64));
    Err(Failure::other(
        "too_large",
        format!("a {what} of {size} bytes is over the limit of {limit} bytes"),
    ))
}
