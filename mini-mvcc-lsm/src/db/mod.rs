//! The database handle: opening, plain reads and plain writes.
//!
//! Snapshots, transactions, history and administration add their own entry points to [`Db`], each
//! beside the types that it returns.

mod handle;
mod ingest;
mod options;

pub use handle::Db;
pub use ingest::Ingest;
pub use options::Options;
