//! What lies between the members. It can lose all that goes from one to another, in one direction only.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};

use crate::etcd::{MemberId, MemberRef};
use crate::process::{Member, free_port};

const GREETING_BYTES: u64 = 16;
const HEADER_BYTES: usize = 12;

/// Who sends, and to whom.
type Direction = (MemberId, MemberId);

#[derive(Clone, Default)]
pub struct Network {
    cuts: Arc<Mutex<HashSet<Direction>>>,
    /// How many messages have met a cut.
    pub held: Arc<AtomicUsize>,
}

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
    pub fn member(&self, name: &str) -> Member {
        let (mut member, hidden, network) = (Member::new(name), free_port(), self.clone());
        let address = member.peer_url.trim_start_matches("http://").to_owned();
        // It listens only while the member does, so that callers also find themselves refused.
        let becomes = async move |is_up| {
            while TcpStream::connect(("127.0.0.1", hidden)).await.is_ok() != is_up {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::spawn(async move {
            while tokio::time::timeout(Duration::from_secs(120), becomes(true)).await.is_ok() {
                let listener = TcpListener::bind(&address).await.unwrap();
                let accept = async {
                    while let Ok((caller, _)) = listener.accept().await {
                        tokio::spawn(network.clone().connect(caller, hidden));
                    }
                };
                tokio::select! { () = accept => {}, () = becomes(false) => {} }
            }
        });
        member.hidden_peer_url = Some(format!("http://127.0.0.1:{hidden}"));
        member
    }

    pub fn cut(&self, from: MemberId, to: MemberId) {
        self.cuts.lock().insert((from, to));
    }

    pub fn heal(&self) {
        self.cuts.lock().clear();
    }

    async fn connect(self, mut caller: TcpStream, port: u16) -> Result<()> {
        let mut called = TcpStream::connect(("127.0.0.1", port)).await?;
        [&caller, &called].iter().try_for_each(|stream| stream.set_nodelay(true))?;
        tokio::io::copy(&mut (&mut caller).take(GREETING_BYTES), &mut called).await?;
        let ((calls, to_caller), (answers, to_called)) = (caller.split(), called.split());
        let direction = OnceLock::new();
        let of_call = |call: &[u8]| {
            if let Envelope { from: Some(from), to: Some(to) } = Envelope::decode(call).unwrap() {
                direction.get_or_init(|| (from.id, to.id));
            }
            direction.get().copied()
        };
        let of_answer = |_: &[u8]| direction.get().map(|&(from, to)| (to, from));
        // An end that has hung up takes no more, but what it has sent may still arrive.
        let (calls, answers) = tokio::join!(
            self.pass(calls, to_called, of_call),
            self.pass(answers, to_caller, of_answer)
        );
        calls.and(answers)
    }

    /// A message that meets a cut is held until that heals. Then it arrives late, or else is lost with all after it.
    async fn pass(
        &self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        direction_of: impl Fn(&[u8]) -> Option<Direction>,
    ) -> Result<()> {
        let passed: Result<()> = async {
            loop {
                let length = from.read_u32().await?;
                let mut frame = length.to_be_bytes().to_vec();
                frame.resize(HEADER_BYTES + length as usize, 0);
                from.read_exact(&mut frame[4..]).await?;
                let (direction, mut was_held) = (direction_of(&frame[HEADER_BYTES..]), false);
                while direction.is_some_and(|it| self.cuts.lock().contains(&it)) {
                    self.held.fetch_add(usize::from(!was_held), Ordering::Relaxed);
                    was_held = true;
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                ensure!(!was_held || fastrand::bool(), "lost");
                to.write_all(&frame).await?;
            }
        }
        .await;
        to.shutdown().await?;
        passed
    }
}
