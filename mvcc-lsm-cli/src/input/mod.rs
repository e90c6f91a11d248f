//! The one place that reads users' files: as bytes, or as lines of text however they were saved.

mod lines;
mod transcode;
mod western;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub use lines::{Line, Lines};

use crate::failure::{Failure, Result};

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
}

pub fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}
