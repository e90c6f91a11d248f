//! The YCSB core workloads from one client thread. They follow each other on one database, with the
//! two that insert last. Hot rows and inserted keys are scattered over the key range.

use anyhow::Result;
use fastrand::Rng;
use mvcc_lsm_benches::{Dataset, Shuffle, Slot, Version, Zipfian};

use super::Order;
use crate::engines::Engine;
use crate::steps;
use crate::timing::repeat;

#[derive(Clone, Copy)]
enum Op {
    Read,
    ReadRecent,
    Update,
    ReadModifyWrite,
    Insert,
    Scan,
}

/// Each workload's first operation, its share in percent, and the operation of the rest.
const MIXES: [(&str, Op, u32, Op); 6] = [
    ("ycsb-a", Op::Read, 50, Op::Update),
    ("ycsb-b", Op::Read, 95, Op::Update),
    ("ycsb-c", Op::Read, 100, Op::Read),
    ("ycsb-f", Op::Read, 50, Op::ReadModifyWrite),
    ("ycsb-d", Op::ReadRecent, 95, Op::Insert),
    ("ycsb-e", Op::Scan, 95, Op::Insert),
];

pub fn run<E: Engine>(order: &Order, engine: &E) -> Result<()> {
    let mut client = Client::new(engine, order.settings.data());
    for (seed, (workload, first, percent, second)) in (0..).zip(MIXES) {
        order.measure(workload, || {
            repeat(order.settings.time_box(), seed, |rng| {
                client.perform(if rng.u32(..100) < percent { first } else { second }, rng)
            })
        })?;
    }
    Ok(())
}

struct Client<'a, E> {
    engine: &'a E,
    data: Dataset,
    ranks: Zipfian,
    scatter: Shuffle,
    /// Each slot's version plus one, or 0 while it is absent. One byte, to stay out of the caches.
    model: Vec<u8>,
    /// The rows loaded and inserted so far.
    records: u64,
    buffer: Vec<u8>,
}

impl<'a, E: Engine> Client<'a, E> {
    fn new(engine: &'a E, data: Dataset) -> Self {
        let rows = data.rows();
        let (ranks, scatter) = (Zipfian::new(rows), Shuffle::new(rows, 2));
        let model = [1, 0].repeat(rows as usize);
        Self { engine, data, ranks, scatter, model, records: rows, buffer: Vec::new() }
    }

    fn perform(&mut self, op: Op, rng: &mut Rng) -> Result<()> {
        let rank = self.ranks.sample(rng);
        match op {
            Op::Read => self.read(self.slot(rank)),
            Op::ReadRecent => self.read(self.slot(self.records - 1 - rank)),
            Op::Update => self.write(self.slot(rank)),
            Op::ReadModifyWrite => {
                let slot = self.slot(rank);
                self.read(slot).and_then(|()| self.write(slot))
            }
            Op::Insert => {
                self.records += 1;
                self.write(self.slot(self.records - 1))
            }
            Op::Scan => {
                let start = self.slot(rank);
                let slots = start..self.model.len() as Slot;
                let rows = slots.filter_map(|slot| Some((slot, self.version(slot)?)));
                steps::scan(self.engine, &self.data, start, rng.u64(1..=100), rows)
            }
        }
    }

    /// Inserted records take the odd slots. Only a tiny database runs out of them, and reuses them.
    fn slot(&self, record: u64) -> Slot {
        match record.checked_sub(self.data.rows()) {
            None => 2 * self.scatter.at(record),
            Some(inserted) => 2 * self.scatter.at(inserted % self.data.rows()) + 1,
        }
    }

    fn version(&self, slot: Slot) -> Option<Version> {
        self.model[slot as usize].checked_sub(1).map(Version::from)
    }

    fn read(&self, slot: Slot) -> Result<()> {
        steps::get(self.engine, &self.data, slot, self.version(slot))
    }

    fn write(&mut self, slot: Slot) -> Result<()> {
        let version = self.model[slot as usize] % u8::MAX;
        self.model[slot as usize] = version + 1;
        self.engine
            .put(&self.data.key(slot), self.data.value(slot, version.into(), &mut self.buffer))
    }
}
