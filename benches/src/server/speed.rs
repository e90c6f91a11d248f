//! The server beside etcd: throughput, latency, and the pause after a leader's death.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use rustix::process::Signal;

use super::client::key;
use super::member::{Member, cluster, lead_first, roster};
use super::retry;
use super::workloads::{Measured, Values, Workload, measure};
use crate::output::{figure, print, table, verdict};
use crate::system::hardware;
use crate::timing::{median, parse_seconds};

/// A client gives up on a write after this long, and sends it again.
const WRITE_TIME: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The `mvcc-lsm-server` binary
    #[arg(long, value_name = "FILE")]
    server: PathBuf,
    /// The `etcd` binary
    #[arg(long, value_name = "FILE", default_value = "etcd")]
    etcd: PathBuf,
    /// What to run [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    workloads: Vec<Workload>,
    /// The sizes of the clusters
    #[arg(long, value_delimiter = ',', default_value = "1,3", value_parser = clap::value_parser!(u8).range(1..))]
    members: Vec<u8>,
    /// The numbers of clients
    #[arg(long, value_delimiter = ',', default_value = "1,64", value_parser = clap::value_parser!(u16).range(1..))]
    clients: Vec<u16>,
    /// How often each is measured
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each measurement takes
    #[arg(long, default_value_t = 1.5, value_parser = parse_seconds)]
    seconds: f64,
    /// How often the leader is killed, in clusters of three or more
    #[arg(long, default_value_t = 5)]
    kills: u32,
}

pub async fn run(args: &Args, dir: &Path) -> Result<()> {
    let workloads =
        if args.workloads.is_empty() { Workload::value_variants() } else { &args.workloads };
    let (values, mut rows, mut notes) = (Values::new(), Vec::new(), String::new());
    for size in args.members.iter().map(|&size| usize::from(size)) {
        let mut clusters =
            [cluster(&args.server, size, dir).await?, cluster(&args.etcd, size, dir).await?];
        for members in &clusters {
            values.load(&mut members[0].client()?).await?;
        }
        for (&clients, &workload) in
            args.clients.iter().flat_map(|it| std::iter::repeat(it).zip(workloads))
        {
            let (mut rounds, duration) =
                ([Vec::new(), Vec::new()], Duration::from_secs_f64(args.seconds));
            for side in (0..args.rounds as usize).flat_map(|round| [round % 2, 1 - round % 2]) {
                lead_first(&mut clusters[side]).await?;
                rounds[side].push(
                    measure(&clusters[side], &values, (workload, clients.into()), duration).await?,
                );
            }
            let row = compare(workload, size, clients, &rounds);
            eprintln!("{}", row.join(" | "));
            rows.push(row);
        }
        for (members, name) in
            clusters.iter_mut().zip(["ours", "etcd"]).filter(|_| size >= 3 && args.kills > 0)
        {
            let mut pauses = Vec::new();
            for _ in 0..args.kills {
                pauses.push(figure(kill_leader(members).await?.as_secs_f64()));
            }
            notes += &format!(
                "Seconds from a leader's death to the next write, {size} members, {name}: {}.\n",
                pauses.join(", ")
            );
        }
    }
    let header = [
        "Workload",
        "Members",
        "Clients",
        "Ours, /s",
        "etcd, /s",
        "Ratio",
        "Our p99, ms",
        "etcd's p99, ms",
        "",
    ];
    print(&table(&header, 1, &rows))?;
    print(&format!(
        "{notes}Medians; rounds: {}, of {} s.\nHardware: {}.",
        args.rounds,
        args.seconds,
        hardware()?
    ))
}

/// One client is to be no slower than with etcd. Many are to be twice as fast, with a p99 that is no worse.
fn compare(
    workload: Workload,
    size: usize,
    clients: u16,
    rounds: &[Vec<Measured>; 2],
) -> Vec<String> {
    let medians = |of: fn(&Measured) -> f64| {
        rounds.each_ref().map(|it| median(it.iter().map(of)).unwrap_or(f64::NAN))
    };
    let ([ours, etcd], [our_p99, etcd_p99]) =
        (medians(|it| it.per_second), medians(|it| it.p99_ms));
    let is_met =
        if clients == 1 { ours >= etcd } else { ours >= 2.0 * etcd && our_p99 <= etcd_p99 };
    vec![
        workload.title().to_owned(),
        size.to_string(),
        clients.to_string(),
        figure(ours),
        figure(etcd),
        format!("{:.2}×", ours / etcd),
        figure(our_p99),
        figure(etcd_p99),
        verdict(Some(is_met)),
    ]
}

/// How long it takes until a write succeeds. The member is then started again.
async fn kill_leader(members: &mut [Member]) -> Result<Duration> {
    lead_first(members).await?;
    let mut client = members[1].client()?;
    client.put(key('f', 0), "before".into()).await?;
    let start = Instant::now();
    members[0].stop(Signal::KILL)?;
    retry(Duration::from_secs(60), async || {
        let write = tokio::time::timeout(WRITE_TIME, client.put(key('f', 0), "after".into()));
        write.await.map_err(|_| anyhow!("no answer"))?
    })
    .await?;
    let (pause, roster) = (start.elapsed(), roster(&*members));
    members[0].start(&roster, "existing")?;
    Ok(pause)
}
