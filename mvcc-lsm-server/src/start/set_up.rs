//! A member's first start: founding a cluster, or joining one.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use mini_mvcc_lsm::Options;
use rustls::ClientConfig;
use sha2::{Digest, Sha256};
use tokio::task::block_in_place;

use super::args::{Args, ClusterState};
use super::restore::restore;
use crate::error::WIPED;
use crate::kv::Reader;
use crate::net::{Client, Url};
use crate::peers::describe;
use crate::raft::Log;
use crate::record::{Cluster, FORMAT, Identity, Membership, Peer, PeerEntry, Voters};
use crate::store::{Directory, MARK, Store};

/// The peer URLs of each member, by name.
type Named<'a> = BTreeMap<&'a str, Vec<String>>;

/// Refuses a folder that belongs to something else.
pub(super) fn check_folder(path: &Path) -> Result<()> {
    let shown = path.display();
    let is_a_database = path.join("MANIFEST").exists();
    ensure!(
        !is_a_database || !path.join(MARK).exists(),
        "{shown} lies inside a member's directory; give the folder above it as --data-dir"
    );
    ensure!(
        !is_a_database,
        "{shown} is an embedded database; give another --data-dir, and this one as --from"
    );
    ensure!(
        !path.join("member/wal").exists(),
        "{shown} is etcd's own data; give another --data-dir, and copy the keys with `etcdctl make-mirror`"
    );
    Ok(())
}

/// Fails unless the flags fit a directory that has been used before.
pub(super) fn check(args: &Args, identity: Identity) -> Result<Identity> {
    let (path, Identity { format, name, cluster_token, .. }) = (args.data_dir(), &identity);
    let path = path.display();
    ensure!(*format == FORMAT, "{path} has the format {format}, which this version does not know");
    ensure!(*name == args.name, "{path} belongs to the member {name:?}, not to {:?}", args.name);
    if let Some(token) = args.initial_cluster_token.as_ref().filter(|_| !cluster_token.is_empty()) {
        ensure!(
            token == cluster_token,
            "{path} belongs to the cluster {cluster_token:?}, not to {token:?}"
        );
    }
    let founders = identity.peers.len();
    ensure!(
        args.local_cluster.is_none_or(|count| usize::from(count) == founders),
        "{path} belongs to a --local-cluster of {founders}; give that number, or a new --data-dir"
    );
    ensure!(
        args.from.is_none(),
        "{path} has data already; leave out --from to go on with that, or give a new --data-dir"
    );
    Ok(identity)
}

pub(super) async fn create(
    args: &Args,
    own_urls: &[Url],
    directory: &Arc<Directory>,
    options: &Options,
    tls: Option<Arc<ClientConfig>>,
) -> Result<Identity> {
    let members = initial_members(args, own_urls)?;
    let is_new = args.initial_cluster_state == ClusterState::New;
    ensure!(
        is_new || args.from.is_none(),
        "a member that joins gets its data from the cluster; leave out --from"
    );
    // Founders start at about the same time, and do not answer until they are set up.
    let patience = Duration::from_millis(if is_new { 300 } else { 5000 });
    let others = args.initial_cluster.iter().filter(|(name, _)| *name != args.name);
    let asked = others.map(async |(_, url)| {
        describe(Client::new(vec![url.clone()], tls.clone()), patience)
            .await
            .with_context(|| url.to_string())
    });
    let (clusters, failures): (Vec<_>, Vec<_>) =
        join_all(asked).await.into_iter().partition(Result::is_ok);
    let (clusters, own_urls) =
        (Vec::from_iter(clusters.into_iter().flatten()), &members[&*args.name]);
    if !is_new && clusters.is_empty() {
        let causes: String = failures
            .iter()
            .filter_map(|it| it.as_ref().err())
            .map(|cause| format!("\n  {cause:#}"))
            .collect();
        bail!("no other member of --initial-cluster answers{causes}");
    }
    let joined = find_place(&clusters, own_urls)?;
    directory.begin_set_up()?;
    let identity = match joined {
        _ if is_new => block_in_place(|| found(args, &members, directory, options))?,
        Some(identity) => Identity {
            cluster_token: args.initial_cluster_token.clone().unwrap_or_default(),
            ..identity
        },
        None => bail!(
            "the cluster has no member at {}; add it first, with `etcdctl member add`",
            own_urls.join(",")
        ),
    };
    let identity = Identity {
        format: FORMAT,
        name: args.name.clone(),
        incarnation: fastrand::u64(1..),
        ..identity
    };
    directory.save_identity(&identity)?;
    Ok(identity)
}

fn initial_members<'a>(args: &'a Args, own_urls: &[Url]) -> Result<Named<'a>> {
    let sorted = |urls: &mut dyn Iterator<Item = &Url>| {
        Vec::from_iter(urls.map(Url::to_string).collect::<BTreeSet<_>>())
    };
    let own_urls = sorted(&mut own_urls.iter());
    let mut members = Named::new();
    for (name, url) in &args.initial_cluster {
        ensure!(
            args.initial_cluster.iter().all(|other| other.1 != *url || other.0 == *name),
            "--initial-cluster gives {url} to two members"
        );
        members.insert(
            name,
            sorted(&mut args.initial_cluster.iter().filter(|it| it.0 == *name).map(|it| &it.1)),
        );
    }
    match members.get(&*args.name) {
        None if members.is_empty() => Ok([(&*args.name, own_urls)].into()),
        None => bail!("--initial-cluster has no member {:?}; give this one's --name", args.name),
        Some(listed) if *listed == own_urls => Ok(members),
        Some(listed) => bail!(
            "--initial-cluster has {:?} at {}, but it advertises {}; mend that, or --initial-advertise-peer-urls",
            args.name,
            listed.join(","),
            own_urls.join(",")
        ),
    }
}

/// What the running members know of one at `own_urls`. It fails if that one has run before.
fn find_place(clusters: &[Cluster], own_urls: &[String]) -> Result<Option<Identity>> {
    let mut places = Vec::new();
    for cluster in clusters {
        let Some(own) = cluster.members.iter().find(|member| member.peer_urls == own_urls) else {
            continue;
        };
        let peers = cluster.members.iter().map(|it| PeerEntry {
            id: it.id,
            peer: Some(Peer { urls: it.peer_urls.clone(), is_learner: it.is_learner }),
        });
        let identity = Identity {
            cluster_id: cluster.id,
            member_id: own.id,
            peers: peers.collect(),
            ..Identity::default()
        };
        places.push((!own.name.is_empty(), identity));
    }
    // One that lags may still list the member that this one replaces.
    match places.into_iter().min_by_key(|(has_run, _)| *has_run) {
        Some((true, _)) => bail!(WIPED),
        place => Ok(place.map(|(_, identity)| identity)),
    }
}

/// Every founder works out the same ids and the same first state, without asking the others.
fn found(
    args: &Args,
    members: &Named<'_>,
    directory: &Arc<Directory>,
    options: &Options,
) -> Result<Identity> {
    let token = args.initial_cluster_token.as_deref().unwrap_or("etcd-cluster");
    let id_of = |urls: &[String]| id_from(&format!("{token:?} {urls:?}"));
    let peers =
        members.values().map(|urls| (id_of(urls), Peer { urls: urls.clone(), is_learner: false }));
    let peers: BTreeMap<_, _> = peers.collect();
    let ids: Vec<_> = peers.keys().copied().collect();
    let peers: Vec<_> =
        peers.into_iter().map(|(id, peer)| PeerEntry { id, peer: Some(peer) }).collect();

    let store = match &args.from {
        Some(source) => restore(source, directory, options)
            .with_context(|| format!("cannot start from {}", source.display()))?,
        None => Store::open(directory.clone(), options.clone())?,
    };
    let first = store.found_cluster(Membership {
        voters: vec![Voters { ids: ids.clone() }],
        peers: peers.clone(),
    })?;
    store.persist()?;
    Log::begin_after(directory, first)?;
    let data = store.data();
    // Founders that were given different data must not take each other for one cluster.
    let content = (
        first.term,
        first.index,
        data.revision(),
        store.compacted(),
        Reader::latest(&data).hash()?,
    );
    data.db.close()?;
    Ok(Identity {
        cluster_id: id_from(&format!("{ids:?} {content:?}")),
        member_id: id_of(&members[&*args.name]),
        cluster_token: token.to_owned(),
        peers,
        ..Identity::default()
    })
}

/// Never 0, which stands for no one.
fn id_from(text: &str) -> u64 {
    Sha256::digest(text).iter().take(8).fold(0, |id, &byte| id << 8 | u64::from(byte)).max(1)
}
