//! Clients that go to any member, and write down all that they see.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::history::{Call, History, Operation, Seen};
use crate::client::{Client, Duplex, Watch, bytes, put, txn, watch_all};
use crate::etcd::*;

const PATIENCE: Duration = Duration::from_millis(1500);
const TTL: Duration = Duration::from_secs(2);

pub struct Clients {
    pub members: Mutex<Vec<Client>>,
    pub history: Mutex<History>,
    pub is_over: AtomicBool,
    start: Instant,
    values: AtomicU64,
}

impl Clients {
    pub fn new() -> Arc<Self> {
        let (members, history, is_over, values) = Default::default();
        Arc::new(Self { members, history, is_over, start: Instant::now(), values })
    }

    fn any(&self) -> Client {
        fastrand::choice(&*self.members.lock()).unwrap().clone()
    }

    fn unique(&self) -> u64 {
        self.values.fetch_add(1, Relaxed) + 1
    }

    /// Keys change as time passes, which keeps the history of each short enough to check.
    pub async fn read_and_write(self: Arc<Self>) {
        let mut last_read = None;
        while !self.is_over.load(Relaxed) {
            let (client, called) = (self.any(), self.start.elapsed());
            let (key, value) =
                (format!("{}/{}", called.as_secs() / 4, fastrand::u8(..2)), self.unique());
            let call = async {
                match (fastrand::u8(..4), last_read) {
                    (0, _) => (
                        Call::Put(value),
                        timeout(PATIENCE, client.put(put(&key, &value.to_string())))
                            .await
                            .ok()
                            .and_then(Result::ok),
                    ),
                    (1, Some(old)) => swap(&client, &key, old, value).await,
                    _ => {
                        let read = timeout(
                            PATIENCE,
                            client.range(RangeRequest {
                                key: bytes(&key),
                                ..RangeRequest::default()
                            }),
                        )
                        .await;
                        let read = read.ok().and_then(Result::ok);
                        last_read =
                            read.as_ref().and_then(|it| it.kvs.first()).map(|kv| number(&kv.value));
                        (Call::Get(last_read), read.map(|it| it.header.unwrap().revision))
                    }
                }
            };
            let (call, revision) = call.await;
            let returned = revision.map(|revision| (self.start.elapsed(), revision));
            self.history.lock().operations.push(Operation { key, call, called, returned });
            sleep(Duration::from_millis(if returned.is_some() { 8 } else { 50 })).await;
        }
    }

    /// Follows all keys, and goes to another member whenever its own is silent.
    pub async fn watch(self: Arc<Self>, nth: usize) {
        loop {
            let next = self.history.lock().watches[nth].last().map_or(1, |seen| seen.revision + 1);
            let Ok(Ok(mut watch)): Result<Result<Watch, _>, _> =
                timeout(PATIENCE, self.any().try_stream("Watch/Watch", watch_all(next))).await
            else {
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            // Long enough, at times, for its member to install a snapshot meanwhile.
            let patience = PATIENCE * fastrand::u32(1..5);
            while let Ok(Ok(Some(response))) = timeout(patience, watch.responses.message()).await {
                assert!(!response.canceled, "{response:?}");
                let seen = response.events.iter().map(|event| {
                    let kv = event.kv.as_ref().unwrap();
                    let (key, value) = (
                        String::from_utf8(kv.key.to_vec()).unwrap(),
                        (event.kind() == EventKind::Put).then(|| number(&kv.value)),
                    );
                    Seen { revision: kv.mod_revision, key, value, at: self.start.elapsed() }
                });
                self.history.lock().watches[nth].extend(seen);
            }
        }
    }

    /// Holds one lease after another, each for a while.
    pub async fn hold_leases(self: Arc<Self>) {
        while !self.is_over.load(Relaxed) {
            let (id, sent) = (self.unique() as LeaseId, self.start.elapsed());
            let key = format!("lease/{id}");
            let granted = timeout(PATIENCE, async {
                self.any()
                    .call::<LeaseResponse>(
                        "Lease/LeaseGrant",
                        GrantRequest { id, ttl: TTL.as_secs() as i64 },
                    )
                    .await?;
                self.history.lock().promised.insert(key.clone(), sent + TTL);
                self.any().put(PutRequest { lease: id, ..put(&key, "0") }).await
            });
            for _ in 0..if matches!(granted.await, Ok(Ok(_))) { fastrand::u8(..12) } else { 0 } {
                sleep(Duration::from_millis(300)).await;
                let sent = self.start.elapsed();
                let renewal = timeout(PATIENCE / 3, async {
                    let mut stream: Duplex<_, LeaseResponse> =
                        self.any().try_stream("Lease/LeaseKeepAlive", LeaseRef { id }).await?;
                    stream.responses.message().await
                });
                if matches!(renewal.await, Ok(Ok(Some(renewed))) if renewed.ttl > 0) {
                    self.history.lock().promised.insert(key.clone(), sent + TTL);
                }
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}

async fn swap(client: &Client, key: &str, old: u64, new: u64) -> (Call, Option<Revision>) {
    let operand = Some(Operand::Value(bytes(&old.to_string())));
    let compare = Compare {
        key: bytes(key),
        target: CompareTarget::Value.into(),
        operand,
        ..Compare::default()
    };
    let request =
        TxnRequest { compare: vec![compare], ..txn([Request::Put(put(key, &new.to_string()))]) };
    let response = timeout(PATIENCE, client.call::<TxnResponse>("KV/Txn", request))
        .await
        .ok()
        .and_then(Result::ok);
    let call = if response.as_ref().is_none_or(|it| it.succeeded) {
        Call::Swap(old, new)
    } else {
        Call::Differs(old)
    };
    (call, response.map(|it| it.header.unwrap().revision))
}

fn number(text: &[u8]) -> u64 {
    str::from_utf8(text).unwrap().parse().unwrap()
}
