//! This member's calls on the others.

mod network;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::sync::watch;

pub use network::{Network, Transfers};

use crate::etcd::MemberId;
use crate::net::{CallError, Client};
use crate::record::{
    Address, Answer, Call, Cluster, FORMAT, Identity, Peer, PeerRequest, PeerResponse,
};
use crate::store::Store;

pub struct Peers {
    identity: Identity,
    store: Arc<Store>,
    tls: Option<Arc<ClientConfig>>,
    /// By member, and by whether it carries bulk data, which heartbeats must not wait behind.
    clients: Mutex<HashMap<(MemberId, bool), Connection>>,
    /// Why this member has to stop, once it knows.
    pub expelled: watch::Sender<Option<String>>,
    pub transfers: Transfers,
    acknowledged: network::Acknowledged,
}

struct Connection {
    urls: Vec<String>,
    client: Arc<Client>,
}

impl Peers {
    pub fn new(identity: Identity, store: Arc<Store>, tls: Option<Arc<ClientConfig>>) -> Self {
        let (clients, expelled, transfers, acknowledged) = Default::default();
        Self { identity, store, tls, clients, expelled, transfers, acknowledged }
    }

    /// It waits for as long as the connection lasts.
    pub async fn call(
        &self,
        member: MemberId,
        peer: &Peer,
        call: Call,
    ) -> Result<Answer, CallError> {
        let is_bulk = matches!(&call, Call::Snapshot(_))
            || matches!(&call, Call::Append(it) if !it.entries.is_empty());
        let (founding, incarnation) = {
            let control = self.store.control();
            (control.founding, control.incarnation_of(member))
        };
        let request = PeerRequest {
            founding,
            format: FORMAT,
            cluster_id: self.identity.cluster_id,
            from: Some(Address {
                member: self.identity.member_id,
                incarnation: self.identity.incarnation,
            }),
            to: Some(Address { member, incarnation }),
            call: Some(call),
        };
        let response: PeerResponse = self.client(member, peer, is_bulk).call(request).await?;
        match response.answer {
            Some(Answer::Expelled(reason)) => {
                self.expel(&reason);
                Err(CallError::NotSent(anyhow::Error::msg(reason)))
            }
            Some(Answer::Failed(cause)) => Err(CallError::Failed(cause)),
            answer => {
                answer.ok_or_else(|| CallError::Failed("the answer is of an unknown kind".into()))
            }
        }
    }

    /// Has this member stop.
    pub fn expel(&self, reason: &str) {
        self.expelled.send_replace(Some(reason.to_owned()));
    }

    fn client(&self, member: MemberId, peer: &Peer, is_bulk: bool) -> Arc<Client> {
        // Raft goes on naming the address that it began with. A new one counts once it has been agreed on.
        let (mut clients, control) = (self.clients.lock(), self.store.control());
        let mut agreed = control.membership.membership.iter().flat_map(|it| &it.peers);
        let peer =
            agreed.find(|it| it.id == member).and_then(|it| it.peer.as_ref()).unwrap_or(peer);
        if let Some(known) = clients.get(&(member, is_bulk)).filter(|known| known.urls == peer.urls)
        {
            return known.client.clone();
        }
        clients.retain(|(id, _), _| !control.removed.contains(id));
        // They were checked when the member was added.
        let urls = peer.urls.iter().filter_map(|url| url.parse().ok()).collect();
        let client = Arc::new(Client::new(urls, self.tls.clone()));
        clients.insert(
            (member, is_bulk),
            Connection { urls: peer.urls.clone(), client: client.clone() },
        );
        client
    }
}

/// Asks a member about its cluster, for one that has none yet.
pub async fn describe(client: Client, patience: Duration) -> anyhow::Result<Cluster> {
    let request =
        PeerRequest { format: FORMAT, call: Some(Call::Describe(())), ..PeerRequest::default() };
    match tokio::time::timeout(patience, client.call::<PeerResponse>(request)).await??.answer {
        Some(Answer::Cluster(cluster)) => Ok(cluster),
        Some(Answer::Failed(cause)) => anyhow::bail!(cause),
        _ => anyhow::bail!("it gave no list of members"),
    }
}
