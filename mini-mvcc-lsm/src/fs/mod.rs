//! Every file operation of the engine.

mod directory;
mod fence;
mod handle;
mod interface;
mod manifest_file;
mod name;
mod open_dir;
mod open_files;
mod os;
mod os_lock;
mod process;
mod stored_file;

pub(crate) use directory::Directory;
pub(crate) use fence::{ALL_CONFIRMED, unless_read_only};
pub(crate) use handle::{Fingerprint, Handle};
pub use interface::{Dir, File, FileId, Fs, LockAttempt, Status};
pub(crate) use manifest_file::ManifestFile;
pub(crate) use name::{FileKind, FileName, INCOMPLETE, LOCK, MANIFEST, MANIFEST_DRAFT};
pub(crate) use open_dir::OpenDir;
pub(crate) use open_files::Handles;
pub use os::OsFs;
pub(crate) use process::Process;
pub(crate) use stored_file::StoredFile;
