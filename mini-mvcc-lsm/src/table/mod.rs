//! Tables: immutable files of sorted versions.
//!
//! Versions lie in blocks. Every few dozen blocks are followed by a segment, which holds their index
//! and their Bloom filter, and a root at the end of the file indexes the segments. Only the root
//! stays in memory. Segments go through the cache as blocks do, so memory does not grow with the
//! data, and a first read loads a few kilobytes however large the table is.

mod block;
mod block_builder;
mod cache;
mod check;
mod commit_index;
mod cursor;
mod frame;
mod index;
mod meta;
mod output;
mod read_ahead;
mod reader;
mod root;
mod run_writer;
mod sampling;
mod shortcut;
mod sink;
mod summary;
mod writer;

use std::sync::Arc;

pub(crate) use cache::BlockCache;
pub(crate) use check::Damage;
pub(crate) use cursor::{ReadPlan, TableCursor};
pub(crate) use meta::{Role, TableMeta};
pub(crate) use reader::Table;
pub(crate) use run_writer::RunWriter;
pub(crate) use writer::TableWriter;

use crate::base::config::Config;
use crate::fs::{Directory, OpenDir};
use crate::value::ValueFiles;

/// What it takes to read and write the tables of one directory.
#[derive(Clone)]
pub(crate) struct Tables {
    pub dir: Arc<Directory>,
    pub cache: Arc<BlockCache>,
    pub values: Arc<ValueFiles>,
    pub block_bytes: usize,
}

impl Tables {
    /// If the directory is `borrowed`, another process may remove its files.
    pub(crate) fn new(dir: OpenDir, config: &Config, borrowed: bool) -> Self {
        let dir = Directory::new(dir, config.max_open_files, borrowed);
        let cache = Arc::new(BlockCache::new(config.cache_bytes, config.block_bytes));
        let values = Arc::new(ValueFiles::new(dir.clone(), cache.clone(), config));
        Self { dir, cache, values, block_bytes: config.block_bytes }
    }
}
