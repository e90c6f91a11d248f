//! Tools that know nothing of the tree: encoding, filters, searching, counters and signals.

pub(crate) mod codec;
pub(crate) mod filter;
pub(crate) mod health;
pub(crate) mod metrics;
pub(crate) mod search;
pub(crate) mod signal;
