//! The same random requests, sent to etcd and to us. `COMPARE_SEEDS` says how many runs to make.

mod draw;
mod watches;

use std::collections::BTreeSet;

use prost::Message;

use crate::client::{Client, put};
use crate::etcd::*;
use crate::process::{Member, roster};
use draw::Draw;
use watches::Watches;

const ROUNDS: usize = 12;
const REQUESTS_PER_ROUND: usize = 150;

struct Pair {
    /// etcd, and then ours.
    clients: [Client; 2],
    draw: Draw,
    seed: u64,
    compactions: Vec<Revision>,
    refusals: BTreeSet<String>,
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn answers_revisions_errors_and_events_are_those_of_etcd() {
    let seeds = std::env::var("COMPARE_SEEDS").map_or(3, |count| count.parse().unwrap());
    let (mut refusals, mut events) = (BTreeSet::new(), 0);
    for seed in 0..seeds {
        let mut etcd = Member::new("etcd");
        (etcd.program, etcd.flags) = ("etcd", vec!["--initial-cluster".into(), roster([&etcd])]);
        let members = [etcd.started().await, Member::new("ours").started().await];
        let draw = Draw { rng: fastrand::Rng::with_seed(seed), latest: 1 };
        let mut pair = Pair {
            clients: members.each_ref().map(Member::client),
            draw,
            seed,
            compactions: Vec::new(),
            refusals,
        };
        for _ in 0..ROUNDS {
            events += pair.round().await;
        }
        refusals = pair.refusals;
    }
    println!(
        "{} requests, {events} events, and these refusals: {refusals:#?}",
        seeds as usize * ROUNDS * REQUESTS_PER_ROUND
    );
    assert!(refusals.len() >= 9 && events > 1000);
}

impl Pair {
    /// Compacts only between watches, since what etcd gives to one that is catching up depends on when.
    async fn round(&mut self) -> usize {
        let mut watches = Watches::open(&self.clients).await;
        for _ in 0..REQUESTS_PER_ROUND {
            if self.draw.one_in(12) {
                let create = self.draw.watch();
                // etcd loses the deletes of the compacted revision, at a time of its own. We keep them.
                if !self.compactions.contains(&create.start_revision) {
                    watches.create(create).await;
                }
            }
            self.request().await;
        }
        self.both::<PutResponse>("KV/Put", put("end", ""), |it| &mut it.header).await;
        let events = watches.compare(self.draw.latest).await;
        for _ in 0..3 {
            let revision = self.draw.revision();
            self.compactions.push(revision);
            self.both::<Done>("KV/Compact", CompactionRequest { revision }, |it| &mut it.header)
                .await;
        }
        events
    }

    async fn request(&mut self) {
        let draw = &mut self.draw;
        let (id, may_delete) = (draw.lease(), draw.one_in(2));
        match draw.rng.u32(..100) {
            0..25 => {
                let request = draw.put(true);
                self.both::<PutResponse>("KV/Put", request, |it| &mut it.header).await;
            }
            25..30 => {
                let request = draw.delete();
                self.both::<DeleteResponse>("KV/DeleteRange", request, |it| &mut it.header).await;
            }
            30..55 => {
                let request = draw.range();
                self.both::<RangeResponse>("KV/Range", request, |it| &mut it.header).await;
            }
            55..90 => {
                let request = draw.txn(2, may_delete);
                self.both::<TxnResponse>("KV/Txn", request, |it| &mut it.header).await;
            }
            90..95 => {
                let ttl = if draw.one_in(10) { i64::MAX } else { 1000 };
                self.both::<LeaseResponse>("Lease/LeaseGrant", GrantRequest { id, ttl }, |it| {
                    &mut it.header
                })
                .await;
            }
            95..97 => {
                self.both::<Done>("Lease/LeaseRevoke", LeaseRef { id }, |it| &mut it.header).await
            }
            97 => {
                self.both::<LeasesResponse>("Lease/LeaseLeases", (), |it| {
                    it.leases.sort_by_key(|lease| lease.id);
                    &mut it.header
                })
                .await;
            }
            _ => {
                self.both::<TimeToLiveResponse>(
                    "Lease/LeaseTimeToLive",
                    TimeToLiveRequest { id, keys: true },
                    |it| {
                        it.keys.sort();
                        it.ttl = it.ttl.min(800);
                        &mut it.header
                    },
                )
                .await;
            }
        }
    }

    /// `header` also evens out what the protocol leaves open.
    async fn both<Out>(
        &mut self,
        method: &str,
        request: impl Message + Clone + std::fmt::Debug + 'static,
        header: fn(&mut Out) -> &mut Option<Header>,
    ) where
        Out: Message + Default + PartialEq + std::fmt::Debug + 'static,
    {
        let [etcd, ours] =
            self.clients.each_ref().map(|client| client.call::<Out>(method, request.clone()));
        let [etcd, ours] = <[_; 2]>::from(tokio::join!(etcd, ours)).map(|answer| {
            let mut response =
                answer.map_err(|status| (status.code(), status.message().to_owned()))?;
            let header = header(&mut response);
            self.draw.latest = self.draw.latest.max(header.unwrap().revision);
            *header = Header::at(header.unwrap().revision);
            Ok::<_, (_, String)>(response)
        });
        assert!(
            etcd == ours,
            "seed {}: {method} {request:?}\netcd: {etcd:?}\nours: {ours:?}",
            self.seed
        );
        self.refusals.extend(etcd.err().map(|(_, text)| text));
    }
}
