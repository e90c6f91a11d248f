//! Keys without their values.

use std::iter::FusedIterator;

use bytes::Bytes;

use super::Scan;
use crate::base::error::Result;

/// The keys of a range at one timestamp: a [`Scan`] that copies no values.
#[derive(Debug)]
#[must_use = "nothing is read until it is iterated"]
pub struct Keys(Scan);

impl Keys {
    pub(crate) fn new(scan: Scan) -> Self {
        Self(scan.without_values())
    }
}

impl Iterator for Keys {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map(|(key, _)| key))
    }
}

impl DoubleEndedIterator for Keys {
    fn next_back(&mut self) -> Option<Self::Item> {
        Some(self.0.next_back()?.map(|(key, _)| key))
    }
}

impl FusedIterator for Keys {}
