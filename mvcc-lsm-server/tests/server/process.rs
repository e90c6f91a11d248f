//! Starting and stopping members.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tempfile::TempDir;

use crate::client::Client;

const PATIENCE: Duration = Duration::from_secs(60);

/// One that no other test is given, and below those that the system gives to outgoing connections.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next =
        || 10_000 + (std::process::id() * 97 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000;
    std::iter::repeat_with(|| next() as u16)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = attempt().await {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "{what} did not come");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

/// Its process is killed when it is dropped.
pub struct Member {
    pub program: &'static str,
    pub name: String,
    pub client_url: String,
    pub peer_url: String,
    /// Where it listens for peers, if that is behind a proxy.
    pub hidden_peer_url: Option<String>,
    pub flags: Vec<String>,
    /// The arguments of a `ulimit` that it runs under.
    pub ulimit: Option<&'static str>,
    pub folder: TempDir,
    process: Option<Child>,
}

impl Member {
    pub fn new(name: &str) -> Self {
        let [client_url, peer_url] = [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port()));
        let (program, folder) = (env!("CARGO_BIN_EXE_mvcc-lsm-server"), TempDir::new().unwrap());
        Self {
            program,
            name: name.to_owned(),
            client_url,
            peer_url,
            hidden_peer_url: None,
            flags: Vec::new(),
            ulimit: None,
            folder,
            process: None,
        }
    }

    pub fn with(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|flag| flag.to_string()));
        self
    }

    pub async fn started(mut self) -> Self {
        self.start();
        self.healthy().await;
        self
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("member")
    }

    pub fn start(&mut self) {
        assert!(self.process.is_none());
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.folder.path().join("stderr"))
            .unwrap();
        let mut command = Command::new(if self.ulimit.is_some() { "sh" } else { self.program });
        if let Some(limit) = self.ulimit {
            command.args(["-c", &format!(r#"ulimit {limit} && exec "$0" "$@""#), self.program]);
        }
        command.arg("--data-dir").arg(self.data_dir());
        command.args(["--listen-client-urls", &self.client_url]);
        command
            .args(["--listen-peer-urls", self.hidden_peer_url.as_ref().unwrap_or(&self.peer_url)]);
        // The members of a local cluster name themselves.
        if !self.name.is_empty() {
            command.args(["--name", &self.name, "--advertise-client-urls", &self.client_url]);
            command.args(["--initial-advertise-peer-urls", &self.peer_url]);
        }
        command.args(&self.flags).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        self.process = Some(command.spawn().expect(self.program));
    }

    /// Threads go on for a while after `STOP` has been sent, so that one is waited for.
    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_child(self.process.as_ref().unwrap());
        kill_process(pid, signal).unwrap();
        if signal == Signal::STOP {
            assert!(waitpid(Some(pid), WaitOptions::UNTRACED).unwrap().unwrap().1.stopped());
        }
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).unwrap();
        }
    }

    pub async fn exit(&mut self) -> ExitStatus {
        let status =
            eventually("the exit", async || self.process.as_mut().unwrap().try_wait().unwrap())
                .await;
        self.process = None;
        status
    }

    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.exit().await.success());
    }

    /// Starts it, and gives the error with which it exits.
    pub async fn refusal(&mut self) -> String {
        self.start();
        assert_eq!(self.exit().await.code(), Some(1));
        self.log().rsplit_once("error: ").unwrap().1.to_owned()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("stderr")).unwrap_or_default()
    }

    pub fn client(&self) -> Client {
        Client::new(&self.client_url)
    }

    /// The whole response, or nothing if there is none.
    pub fn page(&self, path: &str) -> String {
        let fetch = || {
            let (mut stream, mut page) =
                (TcpStream::connect(self.client_url.trim_start_matches("http://"))?, String::new());
            stream.set_read_timeout(Some(Duration::from_secs(5)))?;
            write!(stream, "GET {path} HTTP/1.0\r\n\r\n")?;
            stream.read_to_string(&mut page).map(|_| page)
        };
        fetch().unwrap_or_default()
    }

    pub async fn healthy(&self) {
        eventually("health", async || {
            self.page("/health").contains(r#""health":"true""#).then_some(())
        })
        .await;
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- {}\n{}",
                self.name,
                &log[log.ceil_char_boundary(log.len().saturating_sub(3000))..]
            );
        }
    }
}

/// The value of `--initial-cluster`.
pub fn roster<'a>(members: impl IntoIterator<Item = &'a Member>) -> String {
    Vec::from_iter(members.into_iter().map(|it| format!("{}={}", it.name, it.peer_url))).join(",")
}

pub async fn three(flags: &[&str]) -> [Member; 3] {
    let members = ["a", "b", "c"].map(|name| Member::new(name).with(flags));
    let roster = roster(&members);
    let mut members = members.map(|member| member.with(&["--initial-cluster", &roster]));
    members.iter_mut().for_each(Member::start);
    for member in &members {
        member.healthy().await;
    }
    members
}

/// Puts the leader first.
pub async fn lead_first(members: &mut [Member]) {
    let leader = eventually("a leader", async || {
        members.iter().position(|it| it.page("/metrics").contains("\netcd_server_is_leader 1"))
    })
    .await;
    members.swap(0, leader);
}
