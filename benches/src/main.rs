//! The benchmarks of mini-mvcc-lsm. `README.md` gives the commands and the methods.

mod compaction;
mod engines;
mod features;
mod findings;
mod peers;
mod scale;
#[cfg(feature = "server")]
mod server;
mod steps;
mod timing;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Parser, Subcommand};
use mvcc_lsm_benches::{output, system};

/// Benchmarks of mini-mvcc-lsm. Tables go to stdout and progress to stderr.
#[derive(Debug, Parser)]
struct Cli {
    /// Where the databases are made, and so which disk is measured
    #[arg(long, global = true, default_value_os_t = std::env::temp_dir())]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Compare with RocksDB, fjall and SurrealKV
    Peers(peers::Args),
    /// Print saved results of `peers` as one table
    Merge(peers::MergeArgs),
    /// Measure and plot both compaction strategies under several loads and histories
    Compaction(compaction::Args),
    /// Hold keyspaces, transactions, history and ingest against their targets
    Features(features::Args),
    /// Hold a large database with a small cache against its targets
    Scale(scale::Args),
    /// Compare the server with etcd
    #[cfg(feature = "server")]
    Server(server::speed::Args),
    /// Load the server past etcd's ceiling, restart it, add a member, and delete all
    #[cfg(feature = "server")]
    ServerSize(server::size::Args),
    /// Run each public call at a usual size and at ten times that, and compare time and memory
    #[command(disable_help_flag = true)]
    Growth {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// One job of `peers`, in a process of its own
    #[command(hide = true)]
    Job { order: String },
}

fn main() -> anyhow::Result<()> {
    let Cli { dir, command } = Cli::parse();
    if cfg!(debug_assertions) && !matches!(command, Command::Job { .. } | Command::Merge(_)) {
        eprintln!("warning: this is a debug build; measure with `--release`");
    }
    match command {
        Command::Peers(args) => peers::run(&args, &dir),
        Command::Merge(args) => peers::merge(&args),
        Command::Compaction(args) => compaction::run(&args, &dir),
        Command::Features(args) => features::run(&args, &dir),
        Command::Scale(args) => scale::run(&args, &dir),
        #[cfg(feature = "server")]
        Command::Server(args) => server::block_on(server::speed::run(&args, &dir)),
        #[cfg(feature = "server")]
        Command::ServerSize(args) => server::block_on(server::size::run(&args, &dir)),
        Command::Growth { args } => growth(&args, &dir),
        Command::Job { order } => peers::jobs::run(&order),
    }
}

/// `growth` counts every allocation, which would slow the other benchmarks. So it is a program of
/// its own, built beside this one.
fn growth(args: &[OsString], dir: &Path) -> anyhow::Result<()> {
    let program = std::env::current_exe()?.with_file_name("mvcc-lsm-growth");
    Err(std::process::Command::new(&program).arg("--dir").arg(dir).args(args).exec()).with_context(
        || {
            format!(
                "starting {}, which `cargo build -p mvcc-lsm-benches` builds",
                program.display()
            )
        },
    )
}
