//! The write-ahead log: one record for each commit.

mod log_file;
mod read_back;
mod reader;
mod record;
mod writer;

pub(crate) use log_file::Written;
pub(crate) use reader::{Reader, walk};
pub(crate) use record::{Commit, FILE_HEADER_BYTES, file_fingerprint};
pub(crate) use writer::Writer;
