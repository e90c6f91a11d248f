//! The same watchers on both servers. How events are split into responses is left open.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::client::{Client, Watch};
use crate::etcd::*;

/// Longer than the interval at which etcd serves the watchers that are catching up.
const QUIET: Duration = Duration::from_millis(350);

pub struct Watches([Side; 2]);

struct Side {
    stream: Watch,
    /// For each id, its events, and the revision of the compaction that has ended it.
    seen: BTreeMap<i64, (Vec<Event>, Revision)>,
}

impl Watches {
    pub async fn open([etcd, ours]: &[Client; 2]) -> Self {
        Self(
            [etcd.watch(0).await, ours.watch(0).await]
                .map(|stream| Side { stream, seen: BTreeMap::new() }),
        )
    }

    pub async fn create(&mut self, create: WatchCreate) {
        let mut answers = Vec::new();
        for side in &mut self.0 {
            side.stream.send(WatchAction::Create(create.clone()));
            answers.push(loop {
                match side.stream.next().await {
                    response if response.created => {
                        break WatchResponse {
                            header: Header::at(response.header.unwrap().revision),
                            ..response
                        };
                    }
                    response => side.take(response),
                }
            });
        }
        assert_eq!(answers[0], answers[1], "{create:?}");
    }

    /// Returns how many events each side had.
    pub async fn compare(mut self, last: Revision) -> usize {
        let [etcd, ours] = &mut self.0;
        tokio::join!(etcd.read_on(last), ours.read_on(last));
        assert!(
            etcd.seen.keys().eq(ours.seen.keys()),
            "{:?} and {:?}",
            etcd.seen.keys(),
            ours.seen.keys()
        );
        etcd.seen.iter().zip(&ours.seen).for_each(|(etcd, ours)| assert_eq!(etcd, ours));
        ours.seen.values().map(|(events, _)| events.len()).sum()
    }
}

impl Side {
    fn take(&mut self, response: WatchResponse) {
        assert_eq!(response.canceled, response.compact_revision != 0, "{response:?}");
        let (events, compacted) = self.seen.entry(response.watch_id).or_default();
        events.extend(response.events);
        *compacted = response.compact_revision;
    }

    async fn read_on(&mut self, last: Revision) {
        let has_last = |(events, _): &(Vec<Event>, _)| {
            events.iter().flat_map(|it| &it.kv).any(|kv| kv.mod_revision == last)
        };
        while !self.seen.get(&0).is_some_and(has_last) {
            let response = self.stream.next().await;
            self.take(response);
        }
        while let Ok(response) = tokio::time::timeout(QUIET, self.stream.next()).await {
            self.take(response);
        }
    }
}
