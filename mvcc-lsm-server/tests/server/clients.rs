//! The programs in `tests/clients`, which use etcd's client libraries unchanged.
//!
//! Each runs against etcd first, which shows that what it expects is right.

use std::process::Command;

use crate::process::{Member, roster};

const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients");

async fn passes_against_etcd_and_us(folder: &str, program: &str, arguments: &[&str]) {
    let mut etcd = Member::new("etcd");
    (etcd.program, etcd.flags) = ("etcd", vec!["--initial-cluster".into(), roster([&etcd])]);
    for member in [etcd, Member::new("ours")] {
        let member = member.started().await;
        let output = Command::new(program)
            .current_dir(format!("{CLIENTS}/{folder}"))
            .args(arguments)
            .arg(&member.client_url)
            .output()
            .expect(program);
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success(), "against {}:\n{stdout}{stderr}", member.name);
    }
}

#[tokio::test]
#[ignore = "needs etcd and protoc"]
async fn the_rust_library_works() {
    passes_against_etcd_and_us("rust", env!("CARGO"), &["run", "--locked", "--quiet", "--"]).await;
}

#[tokio::test]
#[ignore = "needs etcd, node, and `npm ci` in tests/clients/javascript"]
async fn the_javascript_library_works() {
    passes_against_etcd_and_us("javascript", "node", &["check.js"]).await;
}
