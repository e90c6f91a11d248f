//! The flags. They have etcd's names.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum};

use crate::net::{TlsFiles, Url};
use crate::node::Compaction;

/// A replicated key-value server that etcd's clients can use.
///
/// With no flags it runs one member, for clients on this machine only.
#[derive(Clone, Parser)]
#[command(version, name = "mvcc-lsm-server")]
pub struct Args {
    /// This member's name
    #[arg(long, default_value = "default", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub name: String,
    /// Where it keeps its data and its log [default: NAME.mvcc-lsm]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Where it listens for clients
    #[arg(
        long,
        value_name = "URLS",
        value_delimiter = ',',
        default_value = "http://127.0.0.1:2379"
    )]
    pub listen_client_urls: Vec<Url>,
    /// Where clients can reach it [default: where it listens]
    #[arg(long, value_name = "URLS", value_delimiter = ',')]
    pub advertise_client_urls: Vec<Url>,
    /// Where it listens for the other members
    #[arg(
        long,
        value_name = "URLS",
        value_delimiter = ',',
        default_value = "http://127.0.0.1:2380"
    )]
    pub listen_peer_urls: Vec<Url>,
    /// How often the leader calls each member. A round trip between members must take less
    #[arg(long, value_name = "MS", default_value_t = 150, value_parser = clap::value_parser!(u64).range(10..10_000))]
    pub heartbeat_interval: u64,
    /// A member stands for election about twice this long after it last heard from its leader
    #[arg(long, value_name = "MS", default_value_t = 800, value_parser = clap::value_parser!(u64).range(50..50_000))]
    pub election_timeout: u64,
    /// Run this many members in one process, to try a cluster out. Each has ports 10 above the one before, and a
    /// folder in the data directory
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=9))]
    #[arg(conflicts_with_all = ["name", "initial_cluster", "initial_cluster_state", "advertise_client_urls", "initial_advertise_peer_urls"])]
    pub local_cluster: Option<u16>,

    /// Where the other members can reach it [default: where it listens]
    #[arg(long, value_name = "URLS", value_delimiter = ',', help_heading = FIRST_START)]
    pub initial_advertise_peer_urls: Vec<Url>,
    /// Every member, this one included [default: this one alone]
    #[arg(long, value_name = "NAME=URL,...", value_delimiter = ',', value_parser = named_url, help_heading = FIRST_START)]
    pub initial_cluster: Vec<(String, Url)>,
    /// Whether to found a cluster, or to join one that has added this member
    #[arg(long, value_name = "STATE", value_enum, default_value = "new", help_heading = FIRST_START)]
    pub initial_cluster_state: ClusterState,
    /// Tells this cluster from another that has the same addresses [default: etcd-cluster]
    #[arg(long, value_name = "TEXT", help_heading = FIRST_START)]
    pub initial_cluster_token: Option<String>,
    /// Found the cluster on a snapshot of this server, a backup of its data, or an embedded database
    #[arg(long, value_name = "PATH", help_heading = FIRST_START)]
    pub from: Option<PathBuf>,

    /// How much history to keep: hours, a duration such as 30m, or a number of revisions. 0 keeps all
    #[arg(long, value_name = "AMOUNT", default_value = "0", help_heading = SIZE)]
    auto_compaction_retention: String,
    /// Whether that amount is a time or a number of revisions
    #[arg(long, value_name = "MODE", value_enum, default_value = "periodic", help_heading = SIZE)]
    auto_compaction_mode: CompactionMode,
    /// Cut the Raft log after this many entries, unless 128 MiB come first
    #[arg(long, value_name = "ENTRIES", default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..), help_heading = SIZE)]
    pub snapshot_count: u64,
    /// The memory for cached blocks of the data
    #[arg(long, value_name = "MIB", default_value_t = 256, help_heading = SIZE)]
    pub cache_mib: usize,

    /// The certificate that it shows to clients
    #[arg(long, value_name = "PEM", requires = "key_file", help_heading = TLS)]
    cert_file: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "PEM", requires = "cert_file", help_heading = TLS)]
    key_file: Option<PathBuf>,
    /// Serve only clients that have a certificate from this authority
    #[arg(long, value_name = "PEM", requires = "cert_file", help_heading = TLS)]
    trusted_ca_file: Option<PathBuf>,
    /// Says the same as --trusted-ca-file, which it needs
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", help_heading = TLS)]
    client_cert_auth: Option<bool>,
    /// The certificate that it shows to the other members, as a server and as a client
    #[arg(long, value_name = "PEM", requires = "peer_key_file", help_heading = TLS)]
    peer_cert_file: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "PEM", requires = "peer_cert_file", help_heading = TLS)]
    peer_key_file: Option<PathBuf>,
    /// The authority of all members' certificates
    #[arg(long, value_name = "PEM", requires = "peer_cert_file", help_heading = TLS)]
    peer_trusted_ca_file: Option<PathBuf>,
    /// Says the same as --peer-trusted-ca-file, which it needs
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", help_heading = TLS)]
    peer_client_cert_auth: Option<bool>,
    /// Listen beyond loopback even without TLS and client certificates
    #[arg(long, help_heading = TLS)]
    pub insecure: bool,

    /// How much to report on stderr: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: tracing::Level,
}

const FIRST_START: &str = "At the first start";
const SIZE: &str = "Size";
const TLS: &str = "TLS";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ClusterState {
    New,
    Existing,
}

#[derive(Clone, Copy, ValueEnum)]
enum CompactionMode {
    Periodic,
    Revision,
}

impl Args {
    /// The flags of each member that this process runs.
    pub fn members(self) -> Result<Vec<Self>> {
        let Some(count) = self.local_cluster else { return Ok(vec![self]) };
        let shifted = |urls: &[Url], nth: u16| -> Result<Vec<_>> {
            let shift = |url: &Url| {
                let port = url.port.checked_add(10 * nth).filter(|_| url.port != 0);
                Ok(Url {
                    port: port.with_context(|| {
                        format!("a cluster cannot count its ports up from {url}")
                    })?,
                    ..url.clone()
                })
            };
            urls.iter().map(shift).collect()
        };
        let (folder, mut members) =
            (self.data_dir.clone().unwrap_or("cluster.mvcc-lsm".into()), Vec::new());
        for nth in 0..count {
            let name = format!("member-{}", nth + 1);
            members.push(Self {
                data_dir: Some(folder.join(&name)),
                listen_client_urls: shifted(&self.listen_client_urls, nth)?,
                listen_peer_urls: shifted(&self.listen_peer_urls, nth)?,
                name,
                ..self.clone()
            });
        }
        let all: Vec<_> = members
            .iter()
            .flat_map(|it| it.listen_peer_urls.iter().map(|url| (it.name.clone(), url.clone())))
            .collect();
        Ok(members
            .into_iter()
            .map(|member| Self { initial_cluster: all.clone(), ..member })
            .collect())
    }

    pub fn data_dir(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(|| format!("{}.mvcc-lsm", self.name).into())
    }

    pub fn compaction(&self) -> Result<Option<Compaction>> {
        let text = &self.auto_compaction_retention;
        let keep = match (self.auto_compaction_mode, text.parse::<u32>()) {
            (_, Ok(0)) => return Ok(None),
            (CompactionMode::Revision, Ok(count)) => Some(Compaction::Revisions(count.into())),
            (CompactionMode::Revision, Err(_)) => None,
            (CompactionMode::Periodic, Ok(hours)) => {
                Some(Compaction::Age(Duration::from_secs(3600) * hours))
            }
            (CompactionMode::Periodic, Err(_)) => {
                match text.parse::<jiff::SignedDuration>().map(Duration::try_from) {
                    Ok(Ok(Duration::ZERO)) => return Ok(None),
                    Ok(Ok(age)) => Some(Compaction::Age(age)),
                    _ => None,
                }
            }
        };
        ensure!(
            keep.is_some(),
            "--auto-compaction-retention takes a whole number, or in periodic mode a duration such as 1h30m, and not {text:?}"
        );
        Ok(keep)
    }

    pub fn client_tls(&self) -> Result<Option<TlsFiles>> {
        tls(
            "",
            [&self.cert_file, &self.key_file, &self.trusted_ca_file],
            self.client_cert_auth,
            &self.listen_client_urls,
        )
    }

    pub fn peer_tls(&self) -> Result<Option<TlsFiles>> {
        tls(
            "peer-",
            [&self.peer_cert_file, &self.peer_key_file, &self.peer_trusted_ca_file],
            self.peer_client_cert_auth,
            &self.listen_peer_urls,
        )
    }
}

fn tls(
    prefix: &str,
    files: [&Option<PathBuf>; 3],
    needs_certificates: Option<bool>,
    urls: &[Url],
) -> Result<Option<TlsFiles>> {
    let [certificate, key, authority] = files.map(Option::clone);
    ensure!(
        needs_certificates != Some(true) || authority.is_some(),
        "--{prefix}client-cert-auth needs --{prefix}trusted-ca-file"
    );
    match (certificate.zip(key), urls.iter().find(|url| url.uses_tls)) {
        (Some((certificate, key)), Some(_)) => Ok(Some(TlsFiles { certificate, key, authority })),
        (Some(_), None) => {
            bail!("--{prefix}cert-file would have no effect; listen on an https URL")
        }
        (None, Some(url)) => bail!("{url} needs --{prefix}cert-file and --{prefix}key-file"),
        (None, None) => Ok(None),
    }
}

fn named_url(text: &str) -> Result<(String, Url), String> {
    let (name, url) = text.split_once('=').ok_or("it is not of the form NAME=URL")?;
    Ok((name.trim().to_owned(), url.parse()?))
}
