//! Starting and stopping members. Both programs take the same flags, and keep their defaults.

use std::fs::File;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::client::{Client, key};
use super::retry;
use crate::system::{peak_memory_of, scratch};

const START_TIME: Duration = Duration::from_secs(60);

/// Its process is killed when it is dropped.
pub struct Member {
    program: PathBuf,
    name: String,
    pub client_url: String,
    pub peer_url: String,
    folder: TempDir,
    process: Option<Child>,
}

impl Member {
    pub fn new(program: &Path, name: String, dir: &Path) -> Result<Self> {
        Ok(Self {
            program: program.to_owned(),
            name,
            client_url: free_url()?,
            peer_url: free_url()?,
            folder: scratch(dir)?,
            process: None,
        })
    }

    /// `state` is `new` or `existing`.
    pub fn start(&mut self, roster: &str, state: &str) -> Result<()> {
        let log =
            File::options().create(true).append(true).open(self.folder.path().join("stderr"))?;
        let mut command = Command::new(&self.program);
        command.args(["--name", &self.name, "--data-dir"]).arg(self.data_dir());
        for flag in ["--listen-client-urls", "--advertise-client-urls"] {
            command.args([flag, &self.client_url]);
        }
        for flag in ["--listen-peer-urls", "--initial-advertise-peer-urls"] {
            command.args([flag, &self.peer_url]);
        }
        command.args(["--initial-cluster", roster, "--initial-cluster-state", state]);
        let process = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn();
        self.process =
            Some(process.with_context(|| format!("starting {}", self.program.display()))?);
        Ok(())
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("member")
    }

    pub fn client(&self) -> Result<Client> {
        Client::new(&self.client_url)
    }

    /// Returns once it answers a linearizable read.
    pub async fn wait(&self, patience: Duration) -> Result<()> {
        let read = retry(patience, async || self.client()?.range(key('-', 0), "".into()).await);
        let log = || std::fs::read_to_string(self.folder.path().join("stderr")).unwrap_or_default();
        read.await.map(drop).with_context(log)
    }

    pub fn stop(&mut self, signal: Signal) -> Result<()> {
        let mut process = self.process.take().context("the member is not running")?;
        kill_process(Pid::from_child(&process), signal)?;
        let status = process.wait()?;
        ensure!(status.success() || signal == Signal::KILL, "the member has ended with {status}");
        Ok(())
    }

    /// In MiB.
    pub fn peak_memory(&self) -> Result<f64> {
        peak_memory_of(self.process.as_ref().context("the member is not running")?.id())
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if self.process.is_some()
            && let Err(error) = self.stop(Signal::KILL)
        {
            eprintln!("warning: cannot stop {}: {error}", self.name);
        }
    }
}

/// Below the ports that the system gives to outgoing connections.
fn free_url() -> Result<String> {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(10_000..30_000)).take(100);
    let port = ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    Ok(format!("http://127.0.0.1:{}", port.context("no port is free")?))
}

/// The value of `--initial-cluster`.
pub fn roster<'a>(members: impl IntoIterator<Item = &'a Member>) -> String {
    Vec::from_iter(members.into_iter().map(|it| format!("{}={}", it.name, it.peer_url))).join(",")
}

/// Its leader comes first.
pub async fn cluster(program: &Path, size: usize, dir: &Path) -> Result<Vec<Member>> {
    let members = (0..size).map(|nth| Member::new(program, format!("m{nth}"), dir));
    let mut members = members.collect::<Result<Vec<_>>>()?;
    let roster = roster(&members);
    members.iter_mut().try_for_each(|member| member.start(&roster, "new"))?;
    lead_first(&mut members).await?;
    Ok(members)
}

/// Waits until all are ready, and puts the leader first.
pub async fn lead_first(members: &mut [Member]) -> Result<()> {
    for member in &*members {
        member.wait(START_TIME).await?;
    }
    for nth in 0..members.len() {
        let status = members[nth].client()?.status().await?;
        if status.header.is_some_and(|header| header.member_id == status.leader) {
            members.swap(0, nth);
            return Ok(());
        }
    }
    bail!("no member leads")
}
