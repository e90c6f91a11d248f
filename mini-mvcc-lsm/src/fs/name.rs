//! The names in a database's directory.

use std::ffi::OsStr;
use std::fmt;
use std::path::Path;

pub(crate) const MANIFEST: &str = "MANIFEST";
pub(crate) const MANIFEST_DRAFT: &str = "MANIFEST.tmp";
pub(crate) const LOCK: &str = "LOCK";
/// Marks a copy until its last byte is durable.
pub(crate) const INCOMPLETE: &str = "INCOMPLETE";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum FileKind {
    Log,
    Table,
    Values,
}

impl FileKind {
    /// What each file of this kind begins with.
    pub(crate) const fn magic(self) -> [u8; 8] {
        match self {
            Self::Log => *b"mvccWAL\n",
            Self::Table => *b"mvccSST\n",
            Self::Values => *b"mvccVAL\n",
        }
    }

    pub(crate) fn of(path: &Path) -> Option<Self> {
        Some(FileName::parse(path.file_name()?)?.kind)
    }

    fn extension(self) -> &'static str {
        match self {
            Self::Log => "wal",
            Self::Table => "sst",
            Self::Values => "val",
        }
    }
}

/// Logs, tables and value files take their numbers from one counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct FileName {
    pub number: u64,
    pub kind: FileKind,
}

impl FileName {
    /// Far beyond any real count, and far from overflow.
    pub(crate) const MAX_NUMBER: u64 = 1 << 60;

    /// Accepts only the exact spelling that the engine writes.
    pub(crate) fn parse(name: &OsStr) -> Option<Self> {
        let name = name.to_str()?;
        let (number, extension) = name.split_once('.')?;
        let kind = [FileKind::Log, FileKind::Table, FileKind::Values]
            .into_iter()
            .find(|kind| kind.extension() == extension)?;
        let parsed = Self { number: number.parse().ok()?, kind };
        (parsed.number < Self::MAX_NUMBER / 2 && parsed.to_string() == name).then_some(parsed)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:06}.{}", self.number, self.kind.extension())
    }
}
