//! Every file operation of the engine.

mod directory;
mod handle;
mod interface;
mod name;
mod os;

pub(crate) use directory::{Directory, StoredFile};
pub(crate) use handle::Handle;
pub use interface::{File, Fs, LockAttempt};
pub(crate) use name::{FileKind, FileName, INCOMPLETE, LOCK, MANIFEST, MANIFEST_DRAFT};
pub use os::OsFs;
