//! The vocabulary that every layer shares: keys, ranges, timestamps, time, settings and errors.

pub(crate) mod clock;
pub(crate) mod config;
pub(crate) mod dead_spans;
pub(crate) mod deadline;
pub(crate) mod entry;
pub(crate) mod error;
pub(crate) mod key;
pub(crate) mod keyspace;
pub(crate) mod message;
pub(crate) mod range;
pub(crate) mod range_union;
pub(crate) mod source;
pub(crate) mod steps;
