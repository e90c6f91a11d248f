//! A replicated server on mini-mvcc-lsm that speaks etcd's v3 protocol.

// The layers, from the bottom up. A module uses only the layers before its own, and its own layer
// without cycles.

// Messages and rules.
mod error;
mod etcd;
mod keys;
mod limits;
mod record;

// One member's state, and its connections.
mod kv;
mod net;
mod store;
mod watchers;

// Agreement between the members.
mod node;
mod peers;
mod raft;

// The program.
#[cfg(test)]
mod power_cuts;
mod serve;
mod start;

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use clap::Parser;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tracing::level_filters::LevelFilter;
use tracing::{Instrument, Level};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

use start::Args;

fn main() -> ExitCode {
    let args = Args::parse();
    let outcome = report_to_stderr(args.log_level)
        .and_then(|()| tokio::runtime::Runtime::new()?.block_on(run(args)));
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // There is nowhere else to report to.
    _ = writeln!(std::io::stderr(), "error: {error:#}");
    ExitCode::FAILURE
}

/// All members of the process stop on a signal, and when one of them fails.
async fn run(args: Args) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // With a handler, a limit on the size of files fails a write as a full disk does, and ends no process.
    let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let (members, stop) = (args.members()?, watch::Sender::new(false));
    let any_has_run = Arc::new(AtomicBool::new(false));
    let (stopping, has_run) = (stop.clone(), any_has_run.clone());
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        if !stopping.send_replace(true) && !has_run.load(Ordering::SeqCst) {
            // An import may have long to go. The next start clears what it leaves.
            tracing::error!("interrupted before any member was running");
            std::process::exit(1);
        }
    });
    let is_one = members.len() == 1;
    let run_member = |args: Args| {
        let span = if is_one {
            tracing::Span::none()
        } else {
            tracing::info_span!("", member = args.name)
        };
        // A member first asks for this when it is running.
        let stopped = async {
            any_has_run.store(true, Ordering::SeqCst);
            _ = stop.subscribe().wait_for(|&stop| stop).await;
        };
        start::run(args, stopped)
            .instrument(span)
            .inspect(|outcome| stop.send_modify(|stop| *stop |= outcome.is_err()))
    };
    join_all(members.into_iter().map(run_member)).await.into_iter().collect()
}

fn report_to_stderr(level: Level) -> Result<()> {
    // openraft reports every failed call as an error, several times a second while a member is down.
    let of_raft = if level >= Level::DEBUG { LevelFilter::INFO } else { LevelFilter::OFF };
    let of_engine = if level == Level::INFO { Level::WARN } else { level };
    let targets = Targets::new()
        .with_target("mvcc_lsm_server", level)
        .with_target("mini_mvcc_lsm", of_engine)
        .with_target("openraft", of_raft);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    Ok(tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(targets).with(lines),
    )?)
}
