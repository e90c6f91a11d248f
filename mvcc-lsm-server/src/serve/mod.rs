//! The two ports: etcd's services for clients, and our own for the other members.

mod cluster;
mod election;
mod health;
mod kv;
mod lease;
mod maintenance;
mod peer;
mod responses;
mod subscription;
mod watch;

use std::sync::Arc;

use futures_util::FutureExt;
use prost::Message;
use tokio::sync::Semaphore;
use tonic::Status;

pub use maintenance::{DIGEST_BYTES, SECTOR_BYTES};
pub use peer::PeerService;

use crate::error::{self, Error, Result};
use crate::limits;
use crate::net::{self, Admission, Incoming, Outgoing, Socket, Unsent};
use crate::node::Node;

#[derive(Clone)]
pub struct ClientService {
    node: Arc<Node>,
    /// What is left of the limit on watchers.
    watchers: Arc<Semaphore>,
    range_reads: Arc<Semaphore>,
    /// Each connection has its own.
    unsent: Unsent,
}

impl ClientService {
    pub fn new(node: Arc<Node>) -> Self {
        let [watchers, range_reads] =
            [limits::WATCHERS, limits::RANGE_READS].map(|most| Arc::new(Semaphore::new(most)));
        Self { node, watchers, range_reads, unsent: Unsent::default() }
    }

    pub async fn serve(self, socket: impl Socket, admission: Admission) -> anyhow::Result<()> {
        admission.grant();
        let service = Self { unsent: Unsent::default(), ..self };
        net::serve_http(socket, move |request| service.clone().handle(request)).await
    }

    async fn handle(self, request: Incoming) -> Outgoing {
        let uri = request.uri().clone();
        let mut packages = ["/etcdserverpb.", "/v3lockpb.", "/v3electionpb."].into_iter();
        let Some(method) = packages.find_map(|package| uri.path().strip_prefix(package)) else {
            return Box::pin(self.serve_http(&request)).await;
        };
        let needs_leader = request.headers().get("hasleader").is_some_and(|value| value == "true");
        if let Err(refusal) = self.admit(method, needs_leader).await {
            return Status::from(refusal).into_http();
        }
        // Boxed, or every call would take the memory of the largest.
        macro_rules! unary {
            ($handler:ident) => {
                net::unary(request, limits::MESSAGE_BYTES, &self.unsent, async |it| {
                    Ok(self.$handler(it).await?)
                })
                .boxed()
            };
        }
        match method {
            "KV/Range" => unary!(range),
            "KV/Put" => unary!(put),
            "KV/DeleteRange" => unary!(delete),
            "KV/Txn" => unary!(txn),
            "KV/Compact" => unary!(compact),
            "Watch/Watch" => net::bidirectional(request, limits::MESSAGE_BYTES, |it| {
                self.watch(it, needs_leader)
            })
            .boxed(),
            "Lease/LeaseGrant" => unary!(grant),
            "Lease/LeaseRevoke" => unary!(revoke),
            "Lease/LeaseKeepAlive" => {
                net::bidirectional(request, limits::MESSAGE_BYTES, |it| self.keep_alive(it)).boxed()
            }
            "Lease/LeaseTimeToLive" => unary!(time_to_live),
            "Lease/LeaseLeases" => unary!(leases),
            "Cluster/MemberList" => unary!(list_members),
            "Cluster/MemberAdd" => unary!(add_member),
            "Cluster/MemberRemove" => unary!(remove_member),
            "Cluster/MemberUpdate" => unary!(update_member),
            "Cluster/MemberPromote" => unary!(promote_member),
            "Maintenance/Status" => unary!(status),
            "Maintenance/Hash" | "Maintenance/HashKV" => unary!(hash),
            "Maintenance/Alarm" => unary!(alarm),
            "Maintenance/Defragment" => unary!(defragment),
            "Maintenance/MoveLeader" => unary!(move_leader),
            "Maintenance/Snapshot" => {
                net::server_streaming(request, limits::MESSAGE_BYTES, async |()| {
                    Ok(self.snapshot().await?)
                })
                .boxed()
            }
            "Lock/Lock" => unary!(lock),
            "Lock/Unlock" => unary!(unlock),
            "Election/Campaign" => unary!(campaign),
            "Election/Proclaim" => unary!(proclaim),
            "Election/Resign" => unary!(resign),
            "Election/Leader" => unary!(leader),
            "Election/Observe" => {
                net::server_streaming(request, limits::MESSAGE_BYTES, async |it| {
                    Ok(self.observe(it).await?)
                })
                .boxed()
            }
            _ => return unimplemented(uri.path()),
        }
        .await
    }

    async fn admit(&self, method: &str, needs_leader: bool) -> Result<(), error::Refusal> {
        // An operator needs these most when the cluster is down.
        if !matches!(method, "Maintenance/Status" | "Maintenance/Snapshot" | "Cluster/MemberList") {
            self.node.wait_until_ready().await?;
        }
        if needs_leader && !self.node.hears_leader() { Err(error::NO_LEADER) } else { Ok(()) }
    }

    /// Few run at once, since each may gather a whole response.
    async fn read_ranges<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Node) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = loop {
            self.unsent.wait_for_room().await;
            let turn =
                self.range_reads.clone().acquire_owned().await.map_err(|_| error::STOPPED)?;
            if self.unsent.has_room() {
                break turn;
            }
        };
        self.blocking(move |node| {
            let _turn = turn;
            read(node)
        })
        .await
    }

    /// Does work that may take long on a thread of its own.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Node) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let node = self.node.clone();
        tokio::task::spawn_blocking(move || work(&node))
            .await
            .map_err(|panic| Error::Io(panic.into()))?
    }
}

fn unimplemented(path: &str) -> Outgoing {
    Status::unimplemented(format!("this server does not have {path}")).into_http()
}

fn check_size(request: &impl Message) -> Result<()> {
    if request.encoded_len() > limits::REQUEST_BYTES {
        Err(error::REQUEST_TOO_LARGE.into())
    } else {
        Ok(())
    }
}
