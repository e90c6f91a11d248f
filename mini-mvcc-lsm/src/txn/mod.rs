//! Transactions.

mod contention;
mod options;
mod reads;
mod retry;
mod transaction;
mod writes;

pub use options::{Isolation, TransactionOptions};
pub use transaction::{Savepoint, Transaction};
