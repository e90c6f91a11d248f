//! etcd's own command as the client.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use tempfile::TempDir;

use crate::process::{Member, eventually, roster};

fn command(member: &Member, arguments: &str) -> Command {
    let mut command = Command::new("etcdctl");
    command
        .env("ETCDCTL_API", "3")
        .current_dir(member.folder.path())
        .args(["--endpoints", &member.client_url]);
    command.args(arguments.split(' ')).stdin(Stdio::null());
    command
}

fn attempt(member: &Member, arguments: &str) -> Result<String, String> {
    let output = command(member, arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn run(member: &Member, arguments: &str) -> String {
    attempt(member, arguments).expect(arguments)
}

/// A command that goes on until it is dropped.
struct Running(Child);

impl Running {
    fn start(member: &Member, arguments: &str) -> Self {
        Self(command(member, arguments).stdout(Stdio::piped()).spawn().unwrap())
    }

    fn lines(&mut self, count: usize) -> Vec<String> {
        let output = BufReader::new(self.0.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || output.lines().for_each(|line| _ = sender.send(line.unwrap())));
        (0..count).map(|_| lines.recv_timeout(Duration::from_secs(60)).unwrap()).collect()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

#[tokio::test]
#[ignore = "needs etcdctl"]
async fn its_everyday_commands_work() {
    let member = Member::new("a").started().await;
    assert_eq!(run(&member, "put colour red") + &run(&member, "put colour green"), "OK\nOK\n");
    assert_eq!(run(&member, "get colour --rev 2"), "colour\nred\n");
    assert_eq!(
        Running::start(&member, "watch colour --rev 3").lines(3),
        ["PUT", "colour", "green"]
    );
    assert!(run(&member, "member list").contains(&format!("started, a, {}", member.peer_url)));
    for arguments in [
        "endpoint health",
        "endpoint status",
        "endpoint hashkv",
        "alarm list",
        "defrag",
        "lease grant 60",
        "lease list",
        "compact 3",
    ] {
        run(&member, arguments);
    }
    assert!(attempt(&member, "get colour --rev 2").unwrap_err().contains("has been compacted"));

    run(&member, "snapshot save saved");
    let saved = member.folder.path().join("saved");
    let restored = Member::new("b").with(&["--from", saved.to_str().unwrap()]).started().await;
    assert_eq!(run(&restored, "get colour"), "colour\ngreen\n");
}

#[tokio::test]
#[ignore = "needs etcdctl"]
async fn a_lock_and_an_election_pass_on_when_their_holder_dies() {
    let member = Member::new("a").started().await;
    let mut holder = Running::start(&member, "lock --ttl 2 door");
    let held = holder.lines(1).remove(0);
    let mut waiter = Running::start(&member, "lock door");
    eventually("a waiter", async || {
        (run(&member, "get --prefix door/ --keys-only").matches("door/").count() == 2).then_some(())
    })
    .await;
    drop(holder);
    assert_ne!(waiter.lines(1).remove(0), held);
    assert_eq!(run(&member, &format!("get {held}")), "");

    let mut first = Running::start(&member, "elect chair first");
    assert_eq!(first.lines(2)[1], "first");
    assert_eq!(Running::start(&member, "elect --listen chair").lines(2)[1], "first");
}

/// An authority, and a certificate from it for loopback.
fn certify(folder: &Path, name: &str) {
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let authority =
        format!("req -x509 {key} -subj /CN={name}-ca -keyout {name}-ca.key -out {name}-ca.pem");
    let certificate = format!(
        "req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.pem -CA {name}-ca.pem -CAkey {name}-ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    );
    for arguments in [authority, certificate] {
        let output = Command::new("openssl")
            .current_dir(folder)
            .args(arguments.split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[tokio::test]
#[ignore = "needs etcdctl and openssl"]
async fn with_tls_only_known_certificates_are_served() {
    let folder = TempDir::new().unwrap();
    ["known", "unknown"].into_iter().for_each(|name| certify(folder.path(), name));
    let at = folder.path().display();
    let mut members = [("a", "known"), ("b", "known"), ("c", "unknown")].map(|(name, peer)| {
        let flags = format!(
            "--cert-file {at}/known.pem --key-file {at}/known.key --trusted-ca-file {at}/known-ca.pem --client-cert-auth \
             --peer-cert-file {at}/{peer}.pem --peer-key-file {at}/{peer}.key --peer-trusted-ca-file {at}/known-ca.pem"
        );
        let mut member = Member::new(name).with(&Vec::from_iter(flags.split(' ')));
        [&mut member.client_url, &mut member.peer_url].into_iter().for_each(|url| *url = url.replace("http", "https"));
        member
    });
    let roster = format!("--initial-cluster={}", roster(&members));
    for member in &mut members {
        member.flags.push(roster.clone());
        member.start();
    }
    let put = |member, name: &str| {
        let certificate = if name.is_empty() {
            String::new()
        } else {
            format!(" --cert {at}/{name}.pem --key {at}/{name}.key")
        };
        attempt(
            member,
            &format!(
                "put a 1 --dial-timeout 1s --command-timeout 1s --cacert {at}/known-ca.pem{certificate}"
            ),
        )
    };
    eventually("a write", async || put(&members[0], "known").ok()).await;
    assert!(put(&members[0], "unknown").is_err() && put(&members[0], "").is_err());
    assert!(put(&members[2], "known").is_err(), "a member with an unknown certificate has joined");
    eventually("another write", async || put(&members[1], "known").ok()).await;
}
