//! More data than etcd holds: loading it, restarting, adding a member, and deleting it again.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use mvcc_lsm_benches::{Noise, Shuffle};
use rustix::process::Signal;
use serde::Serialize;

use super::client::{Client, key, puts, revision};
use super::etcd::{
    CompactionRequest, DeleteRequest, DeleteResponse, Done, HashRequest, HashResponse,
    MemberAddRequest,
};
use super::member::{Member, cluster, roster};
use super::retry;
use crate::findings::{Findings, Target};
use crate::system::{MIB, directory_bytes};

/// The rows have values of these sizes in turn, so both tables and value files fill.
const VALUE_BYTES: [usize; 4] = [256, 1 << 10, 3 << 10, 28 << 10];
const ROWS_PER_TXN: u64 = 64;
const WRITERS: usize = 4;
const MOST_MIB: Target = Target::Below(1024.0);
const PATIENCE: Duration = Duration::from_secs(1800);

#[derive(Debug, clap::Args, Serialize)]
pub struct Args {
    /// The `mvcc-lsm-server` binary
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    server: PathBuf,
    /// How much to load. The disk needs two and a half times as much
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u64).range(1..1 << 20))]
    gib: u64,
}

struct Rows {
    count: u64,
    values: RefCell<[Noise; 4]>,
}

pub async fn run(args: &Args, dir: &Path) -> Result<()> {
    let mean_bytes = (VALUE_BYTES.iter().sum::<usize>() / VALUE_BYTES.len()) as u64;
    let count = (args.gib << 30).div_ceil(mean_bytes).next_multiple_of(ROWS_PER_TXN);
    let (rows, mut findings) =
        (Rows { count, values: RefCell::new(VALUE_BYTES.map(Noise::new)) }, Findings::default());
    let mut first = cluster(&args.server, 1, dir).await?.remove(0);
    findings.note("keys", count as f64, "");

    while_serving(&first, "loading", &mut findings, rows.load(&first)).await?;
    findings.note("size on disk", disk_mib(&first)?, " MiB");
    findings.judge("peak memory while loading", first.peak_memory()?, " MiB", MOST_MIB);

    for (signal, name) in [(Signal::KILL, "SIGKILL"), (Signal::TERM, "SIGTERM")] {
        let (start, roster) = (Instant::now(), roster([&first]));
        first.stop(signal)?;
        first.start(&roster, "new")?;
        first.wait(PATIENCE).await?;
        findings.note(
            format!("from {name} to the first read after a restart"),
            start.elapsed().as_secs_f64(),
            " s",
        );
    }
    rows.check(&mut first.client()?).await?;

    let mut second = Member::new(&args.server, "second".to_owned(), dir)?;
    while_serving(&first, "adding a member", &mut findings, add(&first, &mut second)).await?;
    rows.check(&mut second.client()?).await?;
    let both = [&first, &second];
    check_hashes(both).await?;

    while_serving(&first, "deleting, until the space is back", &mut findings, rows.delete(both))
        .await?;
    for (member, name) in both.iter().zip(["the first member", "the second"]) {
        findings.note(format!("size on disk of {name} at the end"), disk_mib(member)?, " MiB");
        findings.judge(
            format!("peak memory of {name} since its start"),
            member.peak_memory()?,
            " MiB",
            MOST_MIB,
        );
    }
    findings.publish(args, None)
}

/// Times `work`, while one more client writes and reads a key every 10 ms. None of its calls may fail.
async fn while_serving(
    member: &Member,
    what: &str,
    findings: &mut Findings,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let (mut client, start, mut longest) = (member.client()?, Instant::now(), Duration::ZERO);
    let is_done = Cell::new(false);
    let probe = async {
        while !is_done.get() {
            let (called, value) = (Instant::now(), key('v', fastrand::u64(..1 << 40)));
            client.put(key('p', 0), value.clone()).await?;
            let kvs = client.range(key('p', 0), Bytes::new()).await?.kvs;
            ensure!(
                kvs.iter().map(|kv| &kv.value).eq([&value]),
                "a read has missed the write before it"
            );
            longest = longest.max(called.elapsed());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    };
    tokio::try_join!(probe, async { work.await.map(|()| is_done.set(true)) })?;
    findings.note(what, start.elapsed().as_secs_f64(), " s");
    findings.note(
        format!("the longest put and get while {what}"),
        longest.as_secs_f64() * 1000.0,
        " ms",
    );
    Ok(())
}

impl Rows {
    fn value(&self, row: u64) -> Bytes {
        self.values.borrow_mut()[row as usize % VALUE_BYTES.len()].lend(
            row,
            0,
            Bytes::copy_from_slice,
        )
    }

    /// In random order.
    async fn load(&self, member: &Member) -> Result<()> {
        let (order, next) = (Shuffle::new(self.count, 0), Cell::new(0));
        let write = async |_| -> Result<()> {
            let mut client = member.client()?;
            while let first = next.replace(next.get() + ROWS_PER_TXN)
                && first < self.count
            {
                let rows = (first..first + ROWS_PER_TXN).map(|nth| order.at(nth));
                client.txn(puts(rows.map(|row| (key('r', row), self.value(row))))).await?;
            }
            Ok(())
        };
        try_join_all((0..WRITERS).map(write)).await.map(drop)
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        for row in std::iter::repeat_with(|| fastrand::u64(..self.count)).take(10_000) {
            let kvs = client.range(key('r', row), Bytes::new()).await?.kvs;
            ensure!(kvs.iter().map(|kv| &kv.value).eq([&self.value(row)]), "row {row} is wrong");
        }
        Ok(())
    }

    /// In one request. It returns when each member's data is down to a hundredth.
    async fn delete(&self, members: [&Member; 2]) -> Result<()> {
        let data_bytes = |member: &Member| directory_bytes(&member.data_dir().join("data"));
        let (mut client, before) = (members[0].client()?, data_bytes(members[0])?);
        let request = DeleteRequest { key: "r".into(), range_end: "s".into(), prev_kv: false };
        let response: DeleteResponse = client.call("/etcdserverpb.KV/DeleteRange", request).await?;
        ensure!(response.deleted as u64 == self.count, "{} keys were deleted", response.deleted);
        let request = CompactionRequest { revision: revision(response.header)? };
        client.call::<Done>("/etcdserverpb.KV/Compact", request).await?;
        for member in members {
            retry(PATIENCE, async || {
                ensure!(data_bytes(member)? < before / 100, "the space has not returned");
                Ok(())
            })
            .await?;
        }
        Ok(())
    }
}

async fn add(first: &Member, new: &mut Member) -> Result<()> {
    let request = MemberAddRequest { peer_urls: vec![new.peer_url.clone()], is_learner: false };
    first.client()?.call::<Done>("/etcdserverpb.Cluster/MemberAdd", request).await?;
    new.start(&roster([first, new]), "existing")?;
    new.wait(PATIENCE).await
}

/// A hash reads every byte.
async fn check_hashes(members: [&Member; 2]) -> Result<()> {
    let revision = members[0].client()?.put(key('p', 0), Bytes::new()).await?;
    let hash = async |member: &Member| -> Result<u32> {
        member.wait(PATIENCE).await?;
        let path = "/etcdserverpb.Maintenance/HashKV";
        Ok(member.client()?.call::<HashResponse>(path, HashRequest { revision }).await?.hash)
    };
    let (first, second) = tokio::try_join!(hash(members[0]), hash(members[1]))?;
    ensure!(first == second, "the members' data differs");
    Ok(())
}

fn disk_mib(member: &Member) -> Result<f64> {
    let [data, log] = ["data", "log"].map(|name| directory_bytes(&member.data_dir().join(name)));
    Ok((data? + log?) as f64 / MIB)
}
