//! A thousand watchers, and waiting until they have seen a revision.

use std::cell::RefCell;
use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::oneshot;

use super::client::Responses;
use super::etcd::{Revision, WatchAction, WatchCreate, WatchRequest, WatchResponse};
use super::member::Member;

pub const WATCHERS: u64 = 1000;
const CONNECTIONS: u64 = 10;

/// For each revision that is not done with, how many events have come, and who waits for them.
#[derive(Default)]
pub struct Arrivals(RefCell<HashMap<Revision, Arrival>>);

#[derive(Default)]
struct Arrival {
    events: u64,
    waiter: Option<(u64, oneshot::Sender<()>)>,
}

impl Arrivals {
    pub async fn wait_for(&self, revision: Revision, events: u64) -> Result<()> {
        let (sender, arrived) = oneshot::channel();
        self.update(revision, |arrival| arrival.waiter = Some((events, sender)));
        Ok(arrived.await?)
    }

    fn update(&self, revision: Revision, change: impl FnOnce(&mut Arrival)) {
        let mut all = self.0.borrow_mut();
        let arrival = all.entry(revision).or_default();
        change(arrival);
        if let Some((_, waiter)) = arrival.waiter.take_if(|(due, _)| *due == arrival.events) {
            all.remove(&revision);
            // It is gone only if the run has failed.
            _ = waiter.send(());
        }
    }

    /// Counts events until a stream fails, or a watcher gets one out of order.
    pub async fn count(&self, streams: Vec<Responses>) -> Result<()> {
        let read = async |mut stream: Responses| -> Result<()> {
            let mut last = HashMap::new();
            loop {
                let response =
                    stream.next::<WatchResponse>().await?.context("a watch has ended")?;
                ensure!(!response.canceled, "a watcher was cancelled: {}", response.cancel_reason);
                for revision in
                    response.events.iter().flat_map(|it| &it.kv).map(|kv| kv.mod_revision)
                {
                    let previous = last.insert(response.watch_id, revision);
                    ensure!(previous < Some(revision), "a watcher has gone back to {revision}");
                    self.update(revision, |arrival| arrival.events += 1);
                }
            }
        };
        try_join_all(streams.into_iter().map(read)).await.map(drop)
    }
}

/// Creates the watchers, spread over the members.
pub async fn create(members: &[Member], key_of: impl Fn(u64) -> Bytes) -> Result<Vec<Responses>> {
    let mut streams = Vec::new();
    for (connection, member) in (0..CONNECTIONS).zip(members.iter().cycle()) {
        let create = |nth| WatchCreate { key: key_of(nth), ..WatchCreate::default() };
        let requests = (connection..WATCHERS).step_by(CONNECTIONS as usize);
        let requests =
            requests.map(|nth| WatchRequest { action: Some(WatchAction::Create(create(nth))) });
        let mut client = member.client()?;
        // So that the member has all earlier writes, and the watchers get none of them.
        client.range(key_of(0), Bytes::new()).await?;
        let mut stream = client.watch(requests.collect()).await?;
        for _ in 0..WATCHERS / CONNECTIONS {
            ensure!(
                stream.next::<WatchResponse>().await?.is_some_and(|it| it.created),
                "a watcher was not created"
            );
        }
        streams.push(stream);
    }
    Ok(streams)
}
