//! From the command line to a running member, and its end.

mod args;
mod restore;
mod set_up;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;
use mini_mvcc_lsm::Options;
use tokio::task::{JoinSet, block_in_place};

pub use args::Args;

use crate::net::{Listener, TlsFiles, Url, most_clients};
use crate::node::{Duties, Node};
use crate::peers::{Network, Peers};
use crate::raft::{self, Log, Raft, StateMachine};
use crate::serve::{ClientService, PeerService};
use crate::store::{Directory, Store};
use crate::{error, limits};

/// Runs one member until `stop` comes, or it is no member any more.
pub async fn run(args: Args, stop: impl Future<Output = ()>) -> Result<()> {
    let (compaction, client_tls, peer_tls) =
        (args.compaction()?, args.client_tls()?, args.peer_tls()?);
    let (heartbeat, election) = (args.heartbeat_interval, args.election_timeout);
    ensure!(
        election >= 2 * heartbeat,
        "--election-timeout is {election}, but must be at least twice --heartbeat-interval"
    );
    let config = Arc::new(raft::config(heartbeat, election).validate()?);
    let clients = bind(&args.listen_client_urls, client_tls.as_ref(), args.insecure).await?;
    let peers = bind(&args.listen_peer_urls, peer_tls.as_ref(), args.insecure).await?;
    let client_urls = advertised(&args.advertise_client_urls, &clients, "--advertise-client-urls")?;
    let peer_urls =
        advertised(&args.initial_advertise_peer_urls, &peers, "--initial-advertise-peer-urls")?;
    let peer_tls = peer_tls.as_ref().map(TlsFiles::client).transpose()?;

    let path = args.data_dir();
    let log_options =
        Options::new().memtable_bytes(16 << 20).cache_bytes(8 << 20).open_timeout(Duration::ZERO);
    let data_options = Options::new().cache_bytes(args.cache_mib.saturating_mul(1 << 20));
    let opening = || format!("cannot open {}", path.display());
    set_up::check_folder(&path)?;
    let directory =
        Arc::new(block_in_place(|| Directory::open(&path, log_options)).with_context(opening)?);
    ensure!(!directory.is_set_back()?, error::SET_BACK);
    let identity = match directory.identity()? {
        Some(identity) => set_up::check(&args, identity)?,
        None => {
            set_up::create(&args, &peer_urls, &directory, &data_options, peer_tls.clone()).await?
        }
    };
    let store = Arc::new(
        block_in_place(|| Store::open(directory.clone(), data_options)).with_context(opening)?,
    );
    let (member, cluster) =
        (format!("{:x}", identity.member_id), format!("{:x}", identity.cluster_id));
    tracing::info!(name = identity.name, member, cluster, data = %path.display(), "starting");

    let (log, others) =
        (Log::open(directory)?, Arc::new(Peers::new(identity.clone(), store.clone(), peer_tls)));
    let raft = Raft::new(
        identity.member_id,
        config,
        Network(others.clone()),
        log.clone(),
        StateMachine(store.clone()),
    )
    .await?;
    if raft.voter_ids().eq([identity.member_id]) {
        raft.trigger().elect(false).await?;
    }
    let node = Arc::new(Node::new(identity, store, raft, others));
    let client_urls = client_urls.iter().map(Url::to_string).collect();
    serve(
        node,
        (clients, peers),
        Duties { log, log_entries: args.snapshot_count, compaction, client_urls },
        stop,
    )
    .await
}

async fn serve(
    node: Arc<Node>,
    (clients, peers): (Vec<Listener>, Vec<Listener>),
    duties: Duties,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let (mut serving, mut work) = (JoinSet::new(), JoinSet::new());
    let (for_clients, for_peers) =
        (ClientService::new(node.clone()), PeerService::new(node.clone()));
    let most_clients = most_clients(clients.len());
    for (listener, service) in clients.into_iter().zip(std::iter::repeat(for_clients)) {
        serving.spawn(
            listener.serve(most_clients, move |socket, admission| service.serve(socket, admission)),
        );
    }
    for (listener, service) in peers.into_iter().zip(std::iter::repeat(for_peers)) {
        serving.spawn(listener.serve(limits::PEER_CONNECTIONS, move |socket, admission| {
            service.serve(socket, admission)
        }));
    }
    // These two wake for every request, so each has a task of its own.
    let [reading, proposing, working] = [(); 3].map(|()| node.clone());
    serving.spawn(async move { reading.run_read_rounds().await });
    serving.spawn(async move { proposing.run_proposals().await });
    work.spawn(async move { working.run(duties).await });
    let expelled = tokio::select! {
        () = stop => None,
        reason = work.join_next() => reason.transpose()?,
        Some(Err(failure)) = serving.join_next() => Some(failure.to_string()),
    };
    node.step_aside().await;
    // For the last responses to leave.
    tokio::time::sleep(Duration::from_millis(if expelled.is_some() { 500 } else { 50 })).await;
    tokio::join!(serving.shutdown(), work.shutdown());
    let was_running = node.check_running();
    node.raft.shutdown().await?;
    was_running.map_err(error::Error::from)?;
    block_in_place(|| node.store.close())?;
    if let Some(reason) = expelled.as_ref().filter(|&reason| reason != error::REMOVED) {
        bail!("{reason}");
    }
    tracing::info!(reason = expelled, "stopped");
    Ok(())
}

async fn bind(urls: &[Url], tls: Option<&TlsFiles>, is_insecure: bool) -> Result<Vec<Listener>> {
    try_join_all(urls.iter().map(|url| Listener::bind(url, tls, is_insecure))).await
}

/// The URLs that were given, or else those that it listens on.
fn advertised(given: &[Url], listeners: &[Listener], flag: &str) -> Result<Vec<Url>> {
    let urls = if given.is_empty() {
        listeners.iter().map(|it| it.url.clone()).collect()
    } else {
        given.to_vec()
    };
    match urls
        .iter()
        .find(|url| url.host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_unspecified()))
    {
        Some(url) => bail!("no one can reach {url}; give this machine's address in {flag}"),
        None => Ok(urls),
    }
}
