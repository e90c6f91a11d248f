//! What the database holds: a [`Tree`] of memtables, tables and range deletes for each keyspace, and
//! all of them together as one immutable [`View`] at a time.

mod catalog;
mod consolidate;
mod estimate;
mod gaps;
mod intervals;
mod keyspace_tree;
mod manifest_writer;
mod messages;
mod range_deletes;
mod range_set;
mod range_tables;
mod rows;
mod times;
mod values;
mod view;
mod views;

pub(crate) use catalog::{Catalog, Spent};
pub(crate) use gaps::Gaps;
pub(crate) use keyspace_tree::{Tree, Versions, memtable_sources};
pub(crate) use messages::{append_messages, drop_old_messages};
pub(crate) use range_deletes::RangeDeletes;
pub(crate) use range_set::RangeDelete;
pub(crate) use rows::Rows;
pub(crate) use times::{append_times, drop_old_times};
pub(crate) use view::{Frozen, View};
pub(crate) use views::Views;
