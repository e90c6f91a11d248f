//! Value files: where large values lie, apart from their keys.
//!
//! A value is written once, and logs and tables hold a [`Reference`] to it. The reference has the
//! checksum, so a read gives the value that was written or fails, whatever has become of the file.
//!
//! A file lives for as long as a table, a memtable or a commit in the making holds it.

mod check;
mod compression;
mod file;
mod files;
mod log;
mod reference;
mod uses;
mod writer;

pub(crate) use check::ValueCheck;
pub(crate) use compression::Encoded;
pub(crate) use file::{HEADER_BYTES, ValueCache, ValueFile, read_id};
pub(crate) use files::ValueFiles;
pub(crate) use log::ValueLog;
pub(crate) use reference::Reference;
pub(crate) use uses::{Use, Uses};
pub(crate) use writer::ValueWriter;
