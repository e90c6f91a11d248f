//! Transactions.

mod access;
mod contention;
mod on;
mod options;
mod reads;
mod retry;
mod transaction;
mod writes;

pub use on::TransactionOn;
pub use options::{Isolation, TransactionOptions};
pub use transaction::{Savepoint, Transaction};
