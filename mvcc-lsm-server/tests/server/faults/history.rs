//! What the clients saw, and the checks of it. Times count from the start of the run.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::{Result, ensure};
use porcupine_rs::{CheckResult, Model, check_operations_timeout};

use crate::etcd::Revision;

#[derive(Clone, Default)]
pub struct History {
    pub operations: Vec<Operation>,
    pub watches: [Vec<Seen>; 2],
    /// For the key of each lease, the time until which its holder was told that it would last.
    pub promised: HashMap<String, Duration>,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub key: String,
    pub call: Call,
    pub called: Duration,
    /// With the revision of its response. `None` if it failed, and so may or may not have had an effect.
    pub returned: Option<(Duration, Revision)>,
}

/// No value is written twice.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Get(Option<u64>),
    Put(u64),
    Swap(u64, u64),
    /// A swap whose compare failed.
    Differs(u64),
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub revision: Revision,
    pub key: String,
    pub value: Option<u64>,
    pub at: Duration,
}

impl Call {
    pub fn written(self) -> Option<u64> {
        if let Self::Put(value) | Self::Swap(_, value) = self { Some(value) } else { None }
    }
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<u64>;
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(&state: &Self::State, &call: &Call) -> (bool, Self::State) {
        let is_possible = match call {
            Call::Get(value) => state == value,
            Call::Put(_) => true,
            Call::Swap(old, _) => state == Some(old),
            Call::Differs(old) => state != Some(old),
        };
        (is_possible, call.written().or(state))
    }
}

impl History {
    /// A write of unknown outcome counts if a watcher has seen it, and had taken effect by then.
    pub fn check_linearizable(&self) -> Result<()> {
        let seen_at: HashMap<_, _> =
            self.watches[0].iter().filter_map(|seen| Some((seen.value?, seen.at))).collect();
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for Operation { key, call, called, returned } in &self.operations {
            let Some(returned) =
                returned.map(|(at, _)| at).or_else(|| seen_at.get(&call.written()?).copied())
            else {
                continue;
            };
            let [call_time, return_time] = [*called, returned].map(|time| time.as_nanos() as i64);
            by_key.entry(key).or_default().push(porcupine_rs::Operation::<Register> {
                client_id: None,
                call_time,
                return_time,
                op: *call,
                metadata: None,
            });
        }
        for (key, operations) in by_key {
            let verdict = check_operations_timeout(&operations, Duration::from_secs(60));
            ensure!(verdict == CheckResult::Ok, "the history of {key} is {verdict:?}");
        }
        Ok(())
    }

    /// Each revision of the run changes one key, and the first is 2.
    pub fn check_watches(&self) -> Result<()> {
        for (seen, due) in self.watches.iter().flat_map(|watch| watch.iter().zip(2..)) {
            ensure!(seen.revision == due, "a watcher got {seen:?} in the place of revision {due}");
        }
        let [first, second] = &self.watches;
        for (one, other) in first.iter().zip(second) {
            ensure!(
                (&one.key, one.value) == (&other.key, other.value),
                "two watchers got {one:?} and {other:?}"
            );
        }
        let mut values = HashMap::new();
        for seen in first.iter().filter(|seen| seen.value > Some(0)) {
            ensure!(
                values.insert(seen.value, seen.revision).is_none(),
                "{seen:?} was applied twice"
            );
        }
        for operation in self.operations.iter().filter(|it| it.call.written().is_some()) {
            let (stored, acknowledged) =
                (values.get(&operation.call.written()).copied(), operation.returned.map(|it| it.1));
            ensure!(
                acknowledged.is_none() || stored == acknowledged,
                "{operation:?} is at {stored:?}"
            );
        }
        Ok(())
    }

    /// Returns how many leases have ended.
    pub fn check_leases(&self) -> Result<usize> {
        let ends = self.watches.iter().flatten().filter(|seen| seen.value.is_none());
        for end in ends.clone() {
            let promised = self.promised[&end.key];
            ensure!(end.at >= promised, "{end:?} was to last until {promised:?}");
        }
        Ok(ends.count() / self.watches.len())
    }
}
