//! The database handle: opening, plain reads and plain writes.
//!
//! Snapshots, transactions, history and administration add their own entry points to [`Keyspace`], and
//! have [`Db`] pass them on to its default one, each beside the types that it returns.

mod batch;
mod handle;
mod ingest;
mod keyspace;
mod options;

pub use batch::BatchOn;
pub use handle::Db;
pub use ingest::{Ingest, IngestOn};
pub use keyspace::Keyspace;
pub use options::Options;
