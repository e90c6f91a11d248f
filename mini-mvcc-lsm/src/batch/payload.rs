//! What a commit consists of.

use std::sync::Arc;

use super::Writes;
use crate::table::Table;

#[derive(Clone, Copy)]
pub(crate) enum Payload<'a> {
    Writes(&'a Writes),
    /// A finished run, to be ingested.
    Tables(&'a [Arc<Table>]),
}
