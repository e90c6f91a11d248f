//! Several members.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use tonic::Code;

use crate::client::{Client, everything, put};
use crate::etcd::{self, *};
use crate::fixtures::copy;
use crate::one_member::{load, noise};
use crate::process::{Member, eventually, lead_first, roster, three};

/// Sends it again after any failure, which does no harm to the last write of a key.
async fn put_anyhow(client: &Client, key: &str) -> Revision {
    eventually("a write", async || client.put(put(key, "")).await.ok()).await
}

async fn assert_equal(members: &[&Member], revision: Revision) {
    let hash = members[0].client().hash(revision).await;
    for member in members {
        assert_eq!(member.client().hash(revision).await, hash, "{}", member.name);
    }
}

async fn add(client: &Client, others: &[Member], is_learner: bool) -> (MemberId, Member) {
    let new = Member::new("new");
    let request = MemberAddRequest { peer_urls: vec![new.peer_url.clone()], is_learner };
    let added: MemberAddResponse = client.call("Cluster/MemberAdd", request).await.unwrap();
    let roster = roster(others.iter().chain([&new]));
    (
        added.member.unwrap().id,
        new.with(&["--initial-cluster", &roster, "--initial-cluster-state", "existing"]),
    )
}

async fn members(client: &Client) -> Vec<etcd::Member> {
    client
        .call::<MembersResponse>("Cluster/MemberList", MemberListRequest { linearizable: true })
        .await
        .unwrap()
        .members
}

#[tokio::test]
async fn any_member_takes_any_request_and_the_others_outlive_the_leader() {
    let mut all = three(&[]).await;
    lead_first(&mut all).await;
    let [leader, second, third] = &mut all;
    let mut watch = third.client().watch(0).await;
    assert_eq!(second.client().put(put("a", "1")).await.unwrap(), 2);
    assert_eq!(third.client().rows(0).await, "a=1");

    leader.kill();
    let last = put_anyhow(&second.client(), "b").await;
    let expected =
        ["2+a".to_owned()].into_iter().chain((3..=last).map(|revision| format!("{revision}+b")));
    assert_eq!(watch.events_up_to(last).await, Vec::from_iter(expected));
    leader.start();
    leader.healthy().await;
    assert_equal(&all.each_ref(), last).await;
}

#[tokio::test]
async fn a_leader_without_a_majority_answers_no_linearizable_read() {
    let mut all = three(&[]).await;
    lead_first(&mut all).await;
    let client = all[0].client();
    client.put(put("a", "1")).await.unwrap();
    all[1..].iter().for_each(|member| member.signal(Signal::STOP));
    let (read, write) = tokio::join!(client.range(everything()), client.put(put("b", "")));
    assert_eq!(
        (read.unwrap_err().code(), write.unwrap_err().code()),
        (Code::Unavailable, Code::Unavailable)
    );
    assert_eq!(
        client.range(RangeRequest { serializable: true, ..everything() }).await.unwrap().count,
        1
    );
    assert!(all[0].page("/health").contains("503"));
    all[1..].iter().for_each(|member| member.signal(Signal::CONT));
    put_anyhow(&client, "c").await;
}

#[tokio::test]
async fn writes_that_were_given_up_still_count_against_the_limit_on_proposals() {
    let mut members = three(&[]).await;
    lead_first(&mut members).await;
    members[1..].iter_mut().for_each(Member::kill);
    let (client, mut writes) = (members[0].client(), tokio::task::JoinSet::new());
    let write = async move || {
        let write = client.put(PutRequest { value: vec![0; 1_500_000].into(), ..put("k", "") });
        tokio::time::timeout(std::time::Duration::from_millis(100), write).await.ok()?.err()
    };
    // Never so many at once that those which are waited for could reach the limit.
    let refusal = eventually("a refusal", async || {
        (0..30).for_each(|_| {
            _ = writes.spawn({
                let write = write.clone();
                async move { write().await }
            })
        });
        std::mem::take(&mut writes).join_all().await.into_iter().flatten().next()
    });
    assert_eq!(refusal.await.message(), "etcdserver: too many requests");
}

#[tokio::test]
async fn a_new_leader_gives_every_lease_its_whole_time_again() {
    let mut all = three(&[]).await;
    lead_first(&mut all).await;
    let client = all[1].client();
    client.grant(7, 5).await;
    client.put(PutRequest { lease: 7, ..put("a", "") }).await.unwrap();
    let mut watch = client.watch(0).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    all[0].kill();
    let killed = Instant::now();
    assert_eq!(watch.events_up_to(3).await, ["3-a"]);
    assert!(killed.elapsed() >= Duration::from_secs(5));
}

#[tokio::test]
async fn a_member_that_the_log_has_left_behind_catches_up_by_a_snapshot() {
    let mut all = three(&["--snapshot-count", "2"]).await;
    lead_first(&mut all).await;
    let client = all[0].client();
    let mut watch = all[2].client().watch(0).await;
    all[2].kill();
    for _ in 0..12 {
        load(&client, 30, || noise(10_000)).await;
        tokio::time::sleep(Duration::from_millis(120)).await;
    }
    client.grant(7, 1000).await;
    assert!(watch.responses.message().await.is_err());
    all[2].start();
    all[2].healthy().await;
    assert!(all[2].log().contains("installing a snapshot"));
    let last = all[2].client().put(PutRequest { lease: 7, ..put("z", "") }).await.unwrap();
    assert_equal(&all.each_ref(), last).await;
    assert_eq!(all[2].client().watch(1).await.events_up_to(last).await.len(), 12 * 30 + 1);
}

#[tokio::test]
async fn one_member_grows_to_two_and_hands_over_to_the_newcomer() {
    let mut old = [Member::new("old").started().await];
    let (client, old_id) = (old[0].client(), old[0].client().id().await);
    let (id, new) = add(&client, &old, false).await;
    // It has no vote until it runs, so the cluster keeps its majority.
    client.put(put("a", "1")).await.unwrap();
    let new = new.started().await;
    eventually("a vote", async || {
        client.call::<Done>("Maintenance/MoveLeader", MemberRef { id }).await.ok()
    })
    .await;
    assert_eq!(client.status().await.leader, id);

    new.client()
        .call::<MembersResponse>("Cluster/MemberRemove", MemberRef { id: old_id })
        .await
        .unwrap();
    assert!(old[0].exit().await.success());
    assert_eq!(
        (new.client().put(put("b", "2")).await.unwrap(), new.client().rows(0).await),
        (3, "a=1 b=2".into())
    );
    assert_eq!(Vec::from_iter(members(&new.client()).await.into_iter().map(|it| it.name)), ["new"]);
    let last = new.client().call::<MembersResponse>("Cluster/MemberRemove", MemberRef { id }).await;
    assert_eq!(last.unwrap_err().code(), Code::FailedPrecondition);
}

#[tokio::test]
async fn a_learner_is_promoted_only_once_it_has_caught_up_and_a_leader_can_be_removed() {
    let mut all = three(&[]).await;
    lead_first(&mut all).await;
    let client = all[1].client();
    let (id, new) = add(&client, &all, true).await;
    let promote =
        async || client.call::<MembersResponse>("Cluster/MemberPromote", MemberRef { id }).await;
    assert!(promote().await.unwrap_err().message().ends_with("in sync with leader"));
    let taken = MemberUpdateRequest { id, peer_urls: vec![all[0].peer_url.clone()] };
    assert!(
        client
            .call::<MembersResponse>("Cluster/MemberUpdate", taken)
            .await
            .unwrap_err()
            .message()
            .ends_with("already exists")
    );
    let new = new.started().await;
    assert!(new.client().status().await.is_learner);
    assert!(
        eventually("a promotion", async || promote().await.ok())
            .await
            .members
            .iter()
            .all(|it| !it.is_learner)
    );

    let leader = all[0].client().id().await;
    client.call::<MembersResponse>("Cluster/MemberRemove", MemberRef { id: leader }).await.unwrap();
    assert!(all[0].exit().await.success());
    all[2].kill();
    assert_equal(&[&all[1], &new], put_anyhow(&client, "a").await).await;
}

#[tokio::test]
async fn a_member_that_has_lost_its_data_cannot_rejoin_as_itself() {
    let mut all = three(&[]).await;
    all[0].kill();
    std::fs::remove_dir_all(all[0].data_dir()).unwrap();
    assert!(all[0].refusal().await.contains("add it again as a new member"));

    // Nor if the others cannot be asked when it starts.
    all[1..].iter_mut().for_each(Member::kill);
    all[0].start();
    eventually("its start", async || {
        all[0]
            .log()
            .contains("member=")
            .then_some(())
            .filter(|()| !all[0].page("/version").is_empty())
    })
    .await;
    all[1..].iter_mut().for_each(Member::start);
    assert_eq!(all[0].exit().await.code(), Some(1));
    assert!(all[0].log().trim_end().ends_with("add it again as a new member"));
    put_anyhow(&all[1].client(), "a").await;
}

#[tokio::test]
async fn a_member_that_is_started_on_an_older_copy_of_its_data_says_so() {
    // The leader has to stay the same, however slow the machine is.
    let mut all = three(&["--election-timeout", "5000"]).await;
    lead_first(&mut all).await;
    let (directory, older) = (all[2].data_dir(), all[2].folder.path().join("older"));
    all[2].stop().await;
    copy(&directory, &older);
    all[2].start();
    all[2].healthy().await;
    put_anyhow(&all[2].client(), "a").await;
    all[2].stop().await;
    std::fs::remove_dir_all(&directory).and_then(|()| std::fs::rename(&older, &directory)).unwrap();
    assert!(all[2].refusal().await.contains("an older copy"));
    put_anyhow(&all[0].client(), "b").await;
    all.iter_mut().for_each(Member::kill);
    assert!(all[2].refusal().await.contains("an older copy"));
}

#[tokio::test]
async fn a_copy_of_a_running_member_does_not_draw_its_clients() {
    let mut all = three(&[]).await;
    lead_first(&mut all).await;
    let mut twin = Member::new(&all[2].name);
    all[2].stop().await;
    copy(&all[2].data_dir(), &twin.data_dir());
    all[2].start();
    all[2].healthy().await;
    twin.start();
    eventually("a warning", async || twin.log().contains("no leader has called").then_some(()))
        .await;
    let listed = members(&all[0].client()).await;
    assert!(listed.iter().any(|member| member.client_urls == [all[2].client_url.clone()]));
}

#[tokio::test]
async fn a_member_that_is_left_from_an_earlier_founding_stops_no_one() {
    let mut all = three(&[]).await;
    // The leftover takes one of the new members for removed, and the other for wiped.
    let id = all[0].client().id().await;
    eventually("a removal", async || {
        _ = all[2].client().call::<Done>("Cluster/MemberRemove", MemberRef { id }).await;
        all[0].log().contains("has been removed").then_some(())
    })
    .await;
    assert!(all[0].exit().await.success());
    put_anyhow(&all[2].client(), "old").await;
    all[2].stop().await;
    all[1].kill();
    for member in &mut all[..2] {
        std::fs::remove_dir_all(member.data_dir()).unwrap();
        member.start();
    }
    all[0].healthy().await;
    all[1].healthy().await;
    put_anyhow(&all[0].client(), "new").await;
    all[2].start();
    let has_noticed = |member: &Member| member.log().contains("another founding");
    eventually("warnings", async || all.iter().all(has_noticed).then_some(())).await;
    put_anyhow(&all[1].client(), "newer").await;
    assert_eq!(all[0].client().rows(0).await, "new= newer=");
    assert!(all[2].page("/health").contains("503"));
}

#[tokio::test]
async fn the_peer_port_refuses_a_member_of_another_cluster() {
    let [first, stranger] = [Member::new("a"), Member::new("b")];
    let roster = roster([&first, &stranger]);
    let mut members = [
        first.with(&["--initial-cluster", &roster]),
        stranger.with(&["--initial-cluster", &roster, "--initial-cluster-token", "other"]),
    ];
    members.iter_mut().for_each(Member::start);
    eventually("a warning", async || {
        members[0].log().contains("belongs to another cluster").then_some(())
    })
    .await;
    assert!(members.iter().all(|member| !member.page("/health").contains("200")));
}

#[tokio::test]
async fn the_peer_port_turns_away_what_is_no_member_and_serves_on() {
    let members = three(&[]).await;
    let frame = |length: u32, body: &[u8]| {
        [b"mvcc-lsm peer 1\n", &length.to_be_bytes()[..], &[1; 8], body].concat()
    };
    let strangers = [
        (b"GET /health HTTP/1.1\r\nhost: a\r\n\r\n".to_vec(), "Clients have a port of their own"),
        (frame(u32::MAX, b""), ""),
        (frame(3, &[0xff; 3]), ""),
        (frame(9, b"cut"), ""),
        (frame(2, &[8, 2]), "belongs to another cluster"),
    ];
    let mut connections = Vec::new();
    for (member, (input, text)) in members.iter().cycle().zip(strangers) {
        let mut stream =
            std::net::TcpStream::connect(member.peer_url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        std::io::Write::write_all(&mut stream, &input).unwrap();
        connections.push((stream, text));
    }
    let revision = put_anyhow(&members[0].client(), "a").await;
    for (mut stream, text) in connections {
        let mut answer = Vec::new();
        std::io::Read::read_to_end(&mut stream, &mut answer).unwrap();
        assert!(String::from_utf8_lossy(&answer).contains(text), "{text}");
    }
    assert_equal(&members.each_ref(), revision).await;
}

#[tokio::test]
async fn strangers_that_crowd_the_peer_port_give_way_to_the_next_caller() {
    let member = Member::new("a").started().await;
    let connect =
        || std::net::TcpStream::connect(member.peer_url.trim_start_matches("http://")).unwrap();
    let _crowd: Vec<_> = (0..300).map(|_| connect()).collect();
    let (mut caller, mut answer) = (connect(), [0; 12]);
    std::io::Write::write_all(&mut caller, b"GET / HTTP/1.0\r\n\r\n").unwrap();
    std::io::Read::read_exact(&mut caller, &mut answer).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 400");
}

#[tokio::test]
async fn a_leader_that_is_told_to_stop_hands_over_first() {
    let mut all = three(&[]).await;
    lead_first(&mut all).await;
    let old = all[0].client().id().await;
    all[0].stop().await;
    assert!(all[0].log().contains("handed over the leadership"));
    assert_ne!(all[1].client().status().await.leader, old);
    assert_eq!(all[1].client().put(put("a", "")).await.unwrap(), 2);
}

#[tokio::test]
async fn the_leader_finds_a_member_at_its_new_address() {
    let mut all = three(&[]).await;
    lead_first(&mut all).await;
    let (client, id, url) =
        (all[0].client(), all[2].client().id().await, Member::new("").peer_url.clone());
    let term = client.status().await.raft_term;
    client
        .call::<MembersResponse>(
            "Cluster/MemberUpdate",
            MemberUpdateRequest { id, peer_urls: vec![url.clone()] },
        )
        .await
        .unwrap();
    all[2].kill();
    all[2].peer_url = url;
    all[2].start();
    all[2].healthy().await;
    assert_eq!(client.status().await.raft_term, term);
}

#[tokio::test]
async fn time_without_a_majority_does_not_count_against_a_lease() {
    let mut all = three(&[]).await;
    lead_first(&mut all).await;
    let client = all[0].client();
    client.grant(7, 3).await;
    client.put(PutRequest { lease: 7, ..put("a", "") }).await.unwrap();
    let mut watch = client.watch(0).await;
    all[1..].iter_mut().for_each(Member::kill);
    tokio::time::sleep(Duration::from_secs(4)).await;
    let back = Instant::now();
    all[1..].iter_mut().for_each(Member::start);
    assert_eq!(watch.events_up_to(3).await, ["3-a"]);
    assert!(back.elapsed() >= Duration::from_secs(3));
}

#[tokio::test]
async fn one_process_runs_a_cluster_to_try_out() {
    let is_free = |port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut ports =
        std::iter::repeat_with(crate::process::free_port).map(|port| port % 2000 + 8000);
    let port = ports.find(|port| [0, 1, 10, 11, 20, 21].iter().all(|n| is_free(port + n))).unwrap();
    let url = |nth| format!("http://127.0.0.1:{}", port + nth);
    let mut all = Member::new("").with(&["--local-cluster", "3"]);
    (all.client_url, all.peer_url) = (url(0), url(1));
    let mut all = all.started().await;
    let revision = put_anyhow(&Client::new(&url(10)), "a").await;
    all.stop().await;

    all.flags[1] = "1".into();
    assert!(all.refusal().await.contains("a --local-cluster of 3"));
    all.flags[1] = "3".into();
    let _all = all.started().await;
    let third = Client::new(&url(20));
    assert_eq!(members(&third).await.len(), 3);
    assert_eq!(third.range(everything()).await.unwrap().kvs[0].mod_revision, revision);
}
