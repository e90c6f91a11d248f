//! The claims, found by ticket and by key. Plain data: nothing here blocks.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Duration;

use bytes::Bytes;

use super::KeySet;
use super::intervals::IntervalTree;
use super::names::split_name;
use super::ticket::{OwnerId, Ticket};
use crate::base::clock::Stopwatch;
use crate::base::steps::count_step;
use crate::table::Table;

/// A claim of more keys and ranges than this is indexed as one range around them all.
const INDEXED_PARTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Commit,
    QueuedReservation,
    ActiveReservation,
}

pub(super) struct Claim {
    pub owner: OwnerId,
    pub kind: Kind,
    pub keys: Arc<KeySet>,
    /// The thread that runs the owner. It could only wait in vain for its own reservation.
    pub thread: ThreadId,
    /// When a reservation's transaction began to run, and for how long others wait for it.
    pub lease: Option<(Stopwatch, Duration)>,
}

#[derive(Default)]
pub(super) struct Claims {
    by_ticket: HashMap<Ticket, Claim>,
    /// One for each [`Kind`].
    indexes: [Index; 3],
    /// The tables of ingests, whose claims also cover the gaps between their keys.
    tables: BTreeMap<Ticket, Vec<Arc<Table>>>,
}

#[derive(Default)]
struct Index {
    /// The claims of a few single keys.
    by_key: BTreeMap<Bytes, BTreeSet<Ticket>>,
    /// All other claims, by ranges that cover them.
    by_range: IntervalTree,
}

impl Claims {
    pub(super) fn len(&self) -> usize {
        self.by_ticket.len()
    }

    pub(super) fn has_any(&self, kind: Kind) -> bool {
        let index = &self.indexes[kind as usize];
        !index.by_key.is_empty() || !index.by_range.is_empty()
    }

    pub(super) fn get(&self, ticket: Ticket) -> Option<&Claim> {
        self.by_ticket.get(&ticket)
    }

    pub(super) fn insert(&mut self, ticket: Ticket, claim: Claim, tables: &[Arc<Table>]) {
        let index = &mut self.indexes[claim.kind as usize];
        match claim.keys.as_few_keys(INDEXED_PARTS) {
            Some(keys) => {
                keys.iter().for_each(|key| {
                    _ = index.by_key.entry(key.clone()).or_default().insert(ticket)
                });
            }
            None => claim
                .keys
                .cover(INDEXED_PARTS)
                .into_iter()
                .for_each(|range| index.by_range.insert(range, ticket)),
        }
        self.by_ticket.insert(ticket, claim);
        if !tables.is_empty() {
            self.tables.insert(ticket, tables.to_vec());
        }
    }

    pub(super) fn remove(&mut self, ticket: Ticket) -> Option<Claim> {
        let claim = self.by_ticket.remove(&ticket)?;
        let index = &mut self.indexes[claim.kind as usize];
        let few_keys = claim.keys.as_few_keys(INDEXED_PARTS);
        if few_keys.is_none() {
            claim
                .keys
                .cover(INDEXED_PARTS)
                .iter()
                .for_each(|range| index.by_range.remove(range, ticket));
        }
        for key in few_keys.unwrap_or_default() {
            if let Some(tickets) = index.by_key.get_mut(key)
                && tickets.remove(&ticket)
                && tickets.is_empty()
            {
                index.by_key.remove(key);
            }
        }
        self.tables.remove(&ticket);
        Some(claim)
    }

    pub(super) fn activate(&mut self, ticket: Ticket) {
        if let Some(claim) = self.remove(ticket) {
            self.insert(ticket, Claim { kind: Kind::ActiveReservation, ..claim }, &[]);
        }
    }

    pub(super) fn start_lease(&mut self, ticket: Ticket, lease: Duration) {
        if let Some(claim) = self.by_ticket.get_mut(&ticket) {
            claim.lease = Some((Stopwatch::start(), lease));
        }
    }

    /// The newest claim of `kind` below `before` that overlaps `keys` and `counts`. Those who each
    /// wait for the newest form a line, so the end of a claim wakes only the next.
    pub(super) fn newest(
        &self,
        kind: Kind,
        keys: &KeySet,
        before: Ticket,
        counts: impl Fn(Ticket, &Claim) -> bool,
    ) -> Option<Ticket> {
        let index = &self.indexes[kind as usize];
        let counted = |ticket| {
            count_step();
            self.get(ticket).filter(|claim| counts(ticket, claim))
        };
        let by_key = keys.select(&index.by_key).filter_map(|(_, tickets)| {
            tickets.range(..before).copied().rfind(|&ticket| counted(ticket).is_some())
        });
        let best = by_key.max();
        if index.by_range.is_empty() {
            return best;
        }
        let overlaps = |ticket| counted(ticket).is_some_and(|claim| claim.keys.overlaps(keys));
        let cover = keys.cover(INDEXED_PARTS);
        cover.iter().fold(best, |best, range| index.by_range.newest(range, before, best, &overlaps))
    }

    /// For each ingest from ticket `from` on, the table that would hold `key`.
    pub(super) fn tables_around(&self, key: &[u8], from: Ticket) -> Vec<(Ticket, Arc<Table>)> {
        let key = split_name(key);
        let around = self.tables.range(from..).filter_map(|(&ticket, tables)| {
            let ends_before =
                |table: &Arc<Table>| (table.meta.keyspace, &table.meta.last[..]) < key;
            let table = tables.get(tables.partition_point(ends_before))?;
            ((table.meta.keyspace, &table.meta.first[..]) <= key).then(|| (ticket, table.clone()))
        });
        around.collect()
    }
}
