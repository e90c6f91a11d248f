//! Gives a workload of plain puts its large values, deadlines, `add`s and `append`s.
//!
//! It draws from a generator of its own, and only adds steps, so a seed keeps all that it has without them.

use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use mini_mvcc_lsm::{Durability, Expiry};

use super::workload::{COUNTERS, KEYS, Step, Workload, Write, key};

/// From almost every value, to only those that have been made long, to none.
const THRESHOLDS: [usize; 7] = [100, 30, 100, 8, 250, 30, 4 << 10];

impl Workload {
    /// One seed in four has none, since such a database is stored and read differently.
    pub fn has_deadlines(&self) -> bool {
        self.seed % 4 != 3
    }

    pub fn varied(mut self) -> Self {
        let mut variety = Variety {
            rng: Rng::with_seed(!self.seed),
            has_deadlines: self.has_deadlines(),
            steps_taken: 0,
        };
        self.large_value_bytes = THRESHOLDS[self.seed as usize % THRESHOLDS.len()];
        self.reopened_large_value_bytes = THRESHOLDS[variety.rng.usize(..THRESHOLDS.len())];
        self.expiry_commits = variety.rng.u8(..4) > 0;
        self.steps = self.steps.into_iter().flat_map(|step| variety.vary(step)).collect();
        self
    }
}

struct Variety {
    rng: Rng,
    has_deadlines: bool,
    steps_taken: u64,
}

impl Variety {
    fn vary(&mut self, mut step: Step) -> Vec<Step> {
        self.steps_taken += 1;
        let is_ingest = matches!(step, Step::Ingest(_));
        if let Step::Commit(writes, _) | Step::Ingest(writes) = &mut step {
            for (_, write) in writes {
                if let Write::Put(key, value) = write.clone() {
                    *write = self.instead_of_put(key, value, is_ingest);
                }
            }
        }
        match &step {
            // This one is refused after its value has been written.
            Step::Commit(writes, durability) if self.rng.u8(..24) == 0 => {
                let put = Write::Put(key(0), self.long_value());
                let refused = [put, Write::Add(key(KEYS), 1, None), Write::Add(key(0), 1, None)];
                vec![Step::Commit(refused.map(|it| (writes[0].0, it)).into(), *durability), step]
            }
            // This one goes on into the next value file.
            Step::Commit(writes, durability) if self.rng.u8(..24) == 0 => {
                let first = self.rng.usize(..KEYS - 6);
                let put = |index| (writes[0].0, Write::Put(key(index), self.long_value()));
                vec![Step::Commit((first..first + 6).map(put).collect(), *durability), step]
            }
            // A reader may find this sync commit before the value below it has been synced.
            Step::Commit(writes, Durability::Sync) if self.rng.u8(..12) == 0 => {
                let put = |value| vec![(writes[0].0, Write::Put(key(0), value))];
                let large = Step::Commit(put(self.long_value()), Durability::Buffered);
                let mut steps = vec![large, Step::Commit(put(String::new()), Durability::Sync)];
                steps.extend(self.steps_taken.is_multiple_of(2).then_some(Step::EndReader));
                steps.into_iter().chain([Step::Kill, step]).collect()
            }
            Step::Work | Step::Compact(_) | Step::Reclaim if self.rng.u8(..3) == 0 => {
                vec![Step::Wait(Duration::from_secs(60)), step]
            }
            _ => vec![step],
        }
    }

    fn instead_of_put(&mut self, name: String, value: String, is_ingest: bool) -> Write {
        let value = if self.rng.u8(..4) == 0 { self.long_value() } else { value };
        match (self.rng.u8(..10), self.expiry()) {
            (0, expiry) if !is_ingest => {
                let counter = key(KEYS + self.rng.usize(..COUNTERS));
                Write::Add(counter, self.rng.i64(-1000..1000), expiry.filter(|_| self.rng.bool()))
            }
            (1 | 2, _) if !is_ingest => Write::Append(name, value),
            (3..6, Some(expiry)) => Write::PutExpiring(name, value, expiry),
            _ => Write::Put(name, value),
        }
    }

    /// A few of these fill a value file. Some compress.
    fn long_value(&mut self) -> String {
        let length = self.rng.usize(100..600);
        let random = if self.rng.u8(..8) == 0 { 20 } else { length };
        (0..length).map(|at| if at < random { self.rng.alphanumeric() } else { '\0' }).collect()
    }

    /// A step takes about two seconds. Some deadlines have passed by the time of their commit.
    fn expiry(&mut self) -> Option<Expiry> {
        let most = [4, 30, 300][self.rng.usize(..3)];
        let lifetime = Duration::from_secs(self.rng.u64(..most));
        let expiry = match self.rng.u8(..4) {
            0 => Expiry::At(UNIX_EPOCH + Duration::from_secs(3 * self.steps_taken) + lifetime),
            _ => Expiry::After(lifetime),
        };
        self.has_deadlines.then_some(expiry)
    }
}
