//! What lies between the members. It can lose all that goes from one to another, in one direction only.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use prost::Message;
use tokio::net::TcpListener;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use crate::etcd::{MemberId, MemberRef};
use crate::process::{Member, free_port};

#[derive(Clone, Default)]
pub struct Network(Arc<Mutex<HashSet<(MemberId, MemberId)>>>);

/// As much of a call as says who makes it on whom.
#[derive(Message)]
struct Envelope {
    #[prost(message, optional, tag = "3")]
    from: Option<MemberRef>,
    #[prost(message, optional, tag = "4")]
    to: Option<MemberRef>,
}

impl Network {
    /// A member whose peers reach it only through this.
    pub async fn member(&self, name: &str) -> Member {
        let (mut member, hidden) = (Member::new(name), format!("http://127.0.0.1:{}", free_port()));
        let listener =
            TcpListener::bind(member.peer_url.trim_start_matches("http://")).await.unwrap();
        let (network, target) =
            (self.clone(), Endpoint::from_shared(hidden.clone()).unwrap().connect_lazy());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let (network, target) = (network.clone(), target.clone());
                let service = hyper::service::service_fn(move |call| {
                    network.clone().pass(call, target.clone())
                });
                tokio::spawn(
                    http2::Builder::new(TokioExecutor::new())
                        .serve_connection(TokioIo::new(stream), service),
                );
            }
        });
        member.hidden_peer_url = Some(hidden);
        member
    }

    pub fn cut(&self, from: MemberId, to: MemberId) {
        self.0.lock().insert((from, to));
    }

    pub fn heal(&self) {
        self.0.lock().clear();
    }

    async fn pass(
        self,
        call: http::Request<hyper::body::Incoming>,
        target: Channel,
    ) -> anyhow::Result<http::Response<Body>> {
        let (head, body) = call.into_parts();
        let body = body.collect().await?.to_bytes();
        let Envelope { from, to } = Envelope::decode(&body[5..])?;
        let (from, to) = (from.unwrap_or_default().id, to.unwrap_or_default().id);
        self.cross(from, to).await?;
        let answer =
            target.oneshot(http::Request::from_parts(head, Body::new(Full::new(body)))).await?;
        self.cross(to, from).await.map(|()| answer)
    }

    /// A message that meets a cut is held until that heals. Then it is lost, or else arrives late.
    async fn cross(&self, from: MemberId, to: MemberId) -> anyhow::Result<()> {
        let mut was_held = false;
        while self.0.lock().contains(&(from, to)) {
            was_held = true;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        anyhow::ensure!(!was_held || fastrand::bool(), "lost");
        Ok(())
    }
}
