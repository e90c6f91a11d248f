//! The Watch service.
//!
//! One task serves all watchers of a stream and sends its responses in order, so progress never overtakes an
//! event. While the client does not read, the task waits, and its queue takes a bounded amount.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use prost::Message;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::block_in_place;
use tonic::{Status, Streaming};

use super::ClientService;
use super::responses::{Sender, responses_of};
use crate::error::{self, Error, Refusal, Result};
use crate::etcd::{
    Event, Revision, WatchAction, WatchCancel, WatchCreate, WatchRequest, WatchResponse,
};
use crate::keys::Keys;
use crate::kv::{self, Budget, Reader};
use crate::limits;
use crate::net::Responses;
use crate::watchers::{Notice, Queue, Serial, new_serial};

/// The id in a response that is about no one watcher.
const NO_ID: i64 = -1;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(600);
/// The events of several revisions share a response up to this size. Several responses are on their way to a
/// client that does not read.
const SHARED_BYTES: usize = 128 << 10;

impl ClientService {
    pub(super) fn watch(
        &self,
        requests: Streaming<WatchRequest>,
        needs_leader: bool,
    ) -> Responses<WatchResponse> {
        responses_of(|responses| {
            let (queue, watchers, serials, behind) = Default::default();
            let service = self.clone();
            Stream {
                service,
                responses,
                queue,
                watchers,
                serials,
                behind,
                next_id: 0,
                owes_progress: false,
            }
            .run(requests, needs_leader)
        })
    }
}

struct Stream {
    service: ClientService,
    responses: Sender<WatchResponse>,
    queue: Arc<Queue>,
    watchers: HashMap<Serial, Watcher>,
    /// By the id that the client knows.
    serials: HashMap<i64, Serial>,
    /// The watchers that read from the disk, each with the first revision that it lacks.
    behind: BTreeMap<Serial, Revision>,
    next_id: i64,
    owes_progress: bool,
}

struct Watcher {
    id: i64,
    keys: Keys,
    request: WatchCreate,
    /// When it last got a response.
    heard_at: Instant,
    _room: OwnedSemaphorePermit,
}

impl Stream {
    async fn run(
        mut self,
        mut requests: Streaming<WatchRequest>,
        needs_leader: bool,
    ) -> Result<(), Status> {
        let (mut ticks, mut has_requests, mut leader_seen) =
            (tokio::time::interval(2 * self.service.node.election_time()), true, Instant::now());
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                request = requests.message(), if has_requests => match request? {
                    Some(request) => self.take(request).await?,
                    None => has_requests = false,
                },
                () = self.queue.is_filled.notified() => {}
                () = std::future::ready(()), if !self.behind.is_empty() => self.catch_up().await?,
                _ = ticks.tick() => {
                    // Its client had better go to a member that still learns of new events.
                    let node = &self.service.node;
                    node.check_running()?;
                    if !needs_leader || node.hears_leader() {
                        leader_seen = Instant::now();
                    } else if leader_seen.elapsed() > 3 * self.service.node.election_time() {
                        return Err(error::NO_LEADER.into());
                    }
                    self.notify_idle().await?;
                }
            }
            self.deliver().await?;
            self.responses.flush().await?;
        }
    }

    async fn take(&mut self, request: WatchRequest) -> Result<(), Status> {
        match request.action {
            Some(WatchAction::Create(create)) => self.create(create).await,
            Some(WatchAction::Cancel(WatchCancel { watch_id })) => {
                match self.serials.remove(&watch_id) {
                    Some(serial) => {
                        self.remove(serial);
                        self.responses
                            .send(WatchResponse {
                                canceled: true,
                                ..self.response(watch_id, self.latest())
                            })
                            .await
                    }
                    None => Ok(()),
                }
            }
            Some(WatchAction::Progress(())) => {
                self.owes_progress = true;
                Ok(())
            }
            None => Ok(()),
        }
    }

    async fn create(&mut self, mut request: WatchCreate) -> Result<(), Status> {
        if request.key.is_empty() {
            request.key = vec![0].into();
        }
        let (keys, latest) = (Keys::new(&request.key, &request.range_end), self.latest());
        let created = WatchResponse { created: true, ..self.response(NO_ID, latest) };
        let room = match self.service.watchers.clone().try_acquire_owned() {
            _ if keys.range().is_empty() => Err("mvcc: watcher range is empty".to_owned()),
            _ if request.watch_id != 0 && self.serials.contains_key(&request.watch_id) => {
                Err("mvcc: duplicate watch ID provided on the WatchStream".to_owned())
            }
            _ if request.key.len().max(request.range_end.len()) > limits::KEY_BYTES => {
                Err(format!("a key has more than {} bytes", limits::KEY_BYTES))
            }
            room => room
                .map_err(|_| format!("this member has its limit of {} watchers", limits::WATCHERS)),
        };
        let room = match room {
            Ok(room) => room,
            Err(cancel_reason) => {
                return self
                    .responses
                    .send(WatchResponse { canceled: true, cancel_reason, ..created })
                    .await;
            }
        };
        let mut id = request.watch_id;
        if id == 0 {
            id = (self.next_id..).find(|id| !self.serials.contains_key(id)).unwrap_or_default();
            self.next_id = id + 1;
        }
        let serial = new_serial();
        let first = if request.start_revision == 0 { latest + 1 } else { request.start_revision };
        self.serials.insert(id, serial);
        self.watchers
            .insert(serial, Watcher { id, keys, request, heard_at: Instant::now(), _room: room });
        self.resume(serial, first);
        self.responses.send(WatchResponse { watch_id: id, ..created }).await
    }

    /// Has a watcher go on from `first`, by the queue if it can.
    fn resume(&mut self, serial: Serial, first: Revision) {
        let Some(watcher) = self.watchers.get(&serial) else { return };
        if self.service.node.store.watchers.register(serial, &watcher.keys, first, &self.queue)
            >= first
        {
            self.behind.insert(serial, first);
        }
    }

    /// Ends a watcher unasked. As in etcd, its id stays taken until the client cancels it too.
    async fn cancel(&mut self, serial: Serial, response: WatchResponse) -> Result<(), Status> {
        let Some(watch_id) = self.remove(serial) else { return Ok(()) };
        self.responses.send(WatchResponse { watch_id, canceled: true, ..response }).await
    }

    fn remove(&mut self, serial: Serial) -> Option<i64> {
        let watcher = self.watchers.remove(&serial)?;
        self.service.node.store.watchers.remove(serial, &watcher.keys);
        self.behind.remove(&serial);
        Some(watcher.id)
    }

    /// Sends what is in the queue, and returns the revision that every watcher which is not behind has reached.
    async fn deliver(&mut self) -> Result<Revision, Status> {
        let (notices, revision) = self.service.node.store.watchers.drain(&self.queue);
        let mut events = BTreeMap::<Serial, Vec<Arc<[Event]>>>::new();
        for (serial, notice) in
            notices.into_iter().filter(|(serial, _)| self.watchers.contains_key(serial))
        {
            match notice {
                Notice::Events(shared) => events.entry(serial).or_default().push(shared),
                Notice::Behind(first) => _ = self.behind.insert(serial, first),
            }
        }
        for (serial, events) in events {
            self.send_events(
                serial,
                Vec::from_iter(events.iter().flat_map(|it| it.iter()).cloned()),
                None,
            )
            .await?;
        }
        if self.behind.is_empty() && std::mem::take(&mut self.owes_progress) {
            self.responses.send(self.response(NO_ID, revision)).await?;
        }
        Ok(revision)
    }

    /// Gives one read from the disk to the watcher that is furthest behind.
    async fn catch_up(&mut self) -> Result<(), Status> {
        let Some((serial, first)) =
            self.behind.iter().map(|(&serial, &first)| (serial, first)).min_by_key(|it| it.1)
        else {
            return Ok(());
        };
        self.behind.remove(&serial);
        let (Some(watcher), store) = (self.watchers.get(&serial), &self.service.node.store) else {
            return Ok(());
        };
        let (latest, data) = (self.latest(), store.data());
        let read = block_in_place(|| kv::read_events(&data, &watcher.keys, first, latest));
        // Asked afterwards, since a compaction may have taken events away during the read.
        let compact_revision = store.compacted();
        match read {
            _ if first < compact_revision => {
                self.cancel(serial, WatchResponse { compact_revision, ..self.response(NO_ID, 0) })
                    .await
            }
            Ok((events, next)) => {
                self.resume(serial, next);
                self.send_events(serial, events, Some(latest)).await
            }
            Err(error) => self.fail(serial, error).await,
        }
    }

    /// `events` are those of whole revisions. A response has the revision of its last event, unless it is `latest`.
    async fn send_events(
        &mut self,
        serial: Serial,
        mut events: Vec<Event>,
        latest: Option<Revision>,
    ) -> Result<(), Status> {
        let Some(watcher) = self.watchers.get_mut(&serial) else { return Ok(()) };
        let (id, WatchCreate { prev_kv, fragment, .. }) = (watcher.id, &watcher.request);
        let (prev_kv, fragment) = (*prev_kv, *fragment);
        events.retain(|event| !watcher.request.filters.contains(&event.kind));
        watcher.heard_at = if events.is_empty() { watcher.heard_at } else { Instant::now() };

        let (mut events, mut part, mut bytes) = (events.into_iter().peekable(), Vec::new(), 0);
        let mut budget = Budget::default();
        while let Some(mut event) = events.next() {
            if prev_kv && let Err(error) = self.add_previous(&mut event, &mut budget) {
                return self.fail(serial, error).await;
            }
            let revision = revision_of(&event);
            let goes_on = events.peek().is_some_and(|next| revision_of(next) == revision);
            bytes += event.encoded_len();
            part.push(event);
            if events.peek().is_none() || bytes >= SHARED_BYTES && (fragment || !goes_on) {
                let response = self.response(id, latest.unwrap_or(revision));
                self.responses
                    .add(WatchResponse {
                        events: std::mem::take(&mut part),
                        fragment: goes_on,
                        ..response
                    })
                    .await?;
                (bytes, budget) = Default::default();
            }
        }
        Ok(())
    }

    /// There is none for a key that this revision has created, or if the one before has been compacted.
    fn add_previous(&self, event: &mut Event, budget: &mut Budget) -> Result<()> {
        let (store, before) = (&self.service.node.store, revision_of(event) - 1);
        let Some(kv) = event
            .kv
            .as_ref()
            .filter(|kv| kv.create_revision <= before && before >= store.compacted())
        else {
            return Ok(());
        };
        event.prev_kv =
            match Reader::at(&store.data(), before).and_then(|reader| reader.get(&kv.key)) {
                Err(Error::Engine(mini_mvcc_lsm::Error::TooOld { .. })) => None,
                previous => previous?,
            };
        event.prev_kv.iter().try_for_each(|previous| budget.spend_on(previous))
    }

    /// A refusal ends one watcher. This member's own trouble ends the stream, which its client then opens again.
    async fn fail(&mut self, serial: Serial, error: Error) -> Result<(), Status> {
        let Error::Refused(Refusal { text, .. }) = error else {
            return Err(Status::unavailable(error.to_string()));
        };
        self.cancel(
            serial,
            WatchResponse {
                cancel_reason: text.into_owned(),
                ..self.response(NO_ID, self.latest())
            },
        )
        .await
    }

    /// Tells the watchers that have asked for it, and have had no event for long, how far they are.
    async fn notify_idle(&mut self) -> Result<(), Status> {
        let (revision, mut idle) = (self.deliver().await?, Vec::new());
        for (serial, watcher) in &mut self.watchers {
            let has_started = watcher.request.start_revision <= revision + 1;
            if watcher.request.progress_notify
                && has_started
                && watcher.heard_at.elapsed() >= PROGRESS_INTERVAL
                && !self.behind.contains_key(serial)
            {
                watcher.heard_at = Instant::now();
                idle.push(watcher.id);
            }
        }
        for id in idle {
            self.responses.send(self.response(id, revision)).await?;
        }
        Ok(())
    }

    fn latest(&self) -> Revision {
        self.service.node.store.watchers.revision()
    }

    fn response(&self, watch_id: i64, revision: Revision) -> WatchResponse {
        WatchResponse {
            header: self.service.node.header(revision),
            watch_id,
            ..WatchResponse::default()
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        for (&serial, watcher) in &self.watchers {
            self.service.node.store.watchers.remove(serial, &watcher.keys);
        }
    }
}

fn revision_of(event: &Event) -> Revision {
    event.kv.as_ref().map_or(0, |kv| kv.mod_revision)
}
