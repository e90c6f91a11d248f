//! etcd's model of keys, on one database of the engine.
//!
//! Everything here is a function of the database and the request, so all members reach the same state.

mod data;
mod events;
mod import;
mod range;
mod reader;
mod txn;
mod writer;

pub use data::Data;
pub use events::{Change, EventLog, event_bytes, read_events};
pub use import::import;
pub use range::range;
pub use reader::{Budget, Reader};
pub use txn::{Txn, check_delete, check_length, check_put, check_range};
pub use writer::Writer;
