//! What the clients do. Each has a connection of its own, and makes one call after another.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use clap::ValueEnum;
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use mvcc_lsm_benches::Noise;

use super::client::{Client, key, puts, revision};
use super::etcd::{Compare, CompareTarget, Operand, Revision, TxnRequest};
use super::member::Member;
use super::watchers::{self, Arrivals, WATCHERS};

const ROWS: u64 = 50_000;
const VALUE_BYTES: usize = 256;
const RANGE_ROWS: u64 = 100;
const WARM_UP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Workload {
    Put,
    Get,
    Range,
    Txn,
    WatchEach,
    WatchAll,
}

impl Workload {
    pub fn title(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::Get => "linearizable get",
            Self::Range => "range of 100",
            Self::Txn => "compare, and put two",
            Self::WatchEach => "put, 1,000 watchers of a key each",
            Self::WatchAll => "put, 1,000 watchers of that key",
        }
    }
}

pub struct Measured {
    pub per_second: f64,
    pub p99_ms: f64,
}

pub struct Values(RefCell<Noise>);

impl Values {
    pub fn new() -> Self {
        Self(RefCell::new(Noise::new(VALUE_BYTES)))
    }

    fn of(&self, row: u64) -> Bytes {
        self.0.borrow_mut().lend(row, 0, Bytes::copy_from_slice)
    }

    /// Puts the rows that are read.
    pub async fn load(&self, client: &mut Client) -> Result<()> {
        for first in (0..ROWS).step_by(100) {
            client.txn(puts((first..first + 100).map(|row| (key('r', row), self.of(row))))).await?;
        }
        Ok(())
    }
}

struct Caller<'a> {
    client: Client,
    values: &'a Values,
    arrivals: &'a Arrivals,
    /// The key that only this client's transactions write, and its revision.
    own: (Bytes, Revision),
}

impl Caller<'_> {
    async fn call(&mut self, workload: Workload) -> Result<()> {
        let row = fastrand::u64(..ROWS - RANGE_ROWS);
        match workload {
            Workload::Put => self.client.put(key('w', row), self.values.of(row)).await.map(drop),
            Workload::Get => self.read(row, Bytes::new(), 1).await,
            Workload::Range => self.read(row, key('r', row + RANGE_ROWS), RANGE_ROWS).await,
            Workload::Txn => {
                let compare = Compare {
                    key: self.own.0.clone(),
                    target: CompareTarget::Mod.into(),
                    operand: Some(Operand::Mod(self.own.1)),
                    ..Compare::default()
                };
                let rows =
                    [self.own.0.clone(), key('w', row)].map(|key| (key, self.values.of(row)));
                let response =
                    self.client.txn(TxnRequest { compare: vec![compare], ..puts(rows) }).await?;
                ensure!(response.succeeded, "a transaction has not seen the one before it");
                self.own.1 = revision(response.header)?;
                Ok(())
            }
            Workload::WatchEach | Workload::WatchAll => {
                let revision = self.client.put(watched(workload, row), self.values.of(row)).await?;
                let events = if workload == Workload::WatchAll { WATCHERS } else { 1 };
                self.arrivals.wait_for(revision, events).await
            }
        }
    }

    async fn read(&mut self, first: u64, end: Bytes, count: u64) -> Result<()> {
        let (kvs, values) =
            (self.client.range(key('r', first), end).await?.kvs, self.values.0.borrow());
        let is_right = kvs.iter().zip(first..).all(|(kv, row)| values.is(row, 0, &kv.value));
        ensure!(is_right && kvs.len() as u64 == count, "a read from row {first} is wrong");
        Ok(())
    }
}

fn watched(workload: Workload, nth: u64) -> Bytes {
    key('e', if workload == Workload::WatchAll { 0 } else { nth % WATCHERS })
}

/// The clients go to the members in turn, from the first on.
pub async fn measure(
    members: &[Member],
    values: &Values,
    (workload, clients): (Workload, usize),
    duration: Duration,
) -> Result<Measured> {
    let (arrivals, mut callers) = (Arrivals::default(), Vec::new());
    for member in members.iter().cycle().take(clients) {
        let (mut client, own) = (member.client()?, key('t', fastrand::u64(..1 << 48)));
        client.status().await?;
        callers.push(Caller { client, values, arrivals: &arrivals, own: (own, 0) });
    }
    let streams = match workload {
        Workload::WatchEach | Workload::WatchAll => {
            watchers::create(members, |nth| watched(workload, nth)).await?
        }
        _ => Vec::new(),
    };
    let has_watchers = !streams.is_empty();
    let mut run = async |duration| -> Result<_> {
        let (start, latencies) = (Instant::now(), RefCell::new(Histogram::<u64>::new(3)?));
        let calls = callers.iter_mut().map(async |caller| -> Result<()> {
            while start.elapsed() < duration {
                let called = Instant::now();
                caller.call(workload).await?;
                latencies.borrow_mut().record(called.elapsed().as_micros() as u64)?;
            }
            Ok(())
        });
        try_join_all(calls).await?;
        let latencies = latencies.into_inner();
        Ok(Measured {
            per_second: latencies.len() as f64 / start.elapsed().as_secs_f64(),
            p99_ms: latencies.value_at_quantile(0.99) as f64 / 1000.0,
        })
    };
    tokio::select! {
        measured = async { run(WARM_UP).await?; run(duration).await } => measured,
        ended = arrivals.count(streams), if has_watchers => ended.and_then(|()| bail!("the watchers have ended")),
    }
}
