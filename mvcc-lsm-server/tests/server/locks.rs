//! The Lock service, when its callers give up or their member is cut off.

use std::time::Duration;

use tokio::time::timeout;
use tonic::Status;

use crate::client::{Client, bytes, everything};
use crate::etcd::*;
use crate::process::{Member, eventually, three};

async fn lock(client: Client, lease: LeaseId) -> Result<LockResponse, Status> {
    client
        .call("Lock/Lock", CampaignRequest { name: bytes("l"), lease, ..Default::default() })
        .await
}

#[tokio::test]
async fn calls_that_are_given_up_leave_no_key_and_take_no_lock_from_its_holder() {
    let member = Member::new("a").started().await;
    let client = member.client();
    client.grant(1, 600).await;
    lock(client.clone(), 1).await.unwrap();
    for lease in 2..100 {
        client.grant(lease, 600).await;
        let patience = Duration::from_micros(30 * lease as u64);
        _ = timeout(patience, lock(client.clone(), 1)).await;
        assert!(timeout(patience, lock(client.clone(), lease)).await.is_err());
    }
    eventually("the withdrawals", async || (client.rows(0).await == "l/1=").then_some(())).await;
}

#[tokio::test]
async fn a_waiter_is_told_when_its_member_has_lost_the_others() {
    let mut members = three(&[]).await;
    let client = members[0].client();
    for lease in [1, 2] {
        client.grant(lease, 600).await;
    }
    lock(client.clone(), 1).await.unwrap();
    let waiter = tokio::spawn(lock(client.clone(), 2));
    eventually("a second key", async || {
        (client.range(everything()).await.ok()?.count == 2).then_some(())
    })
    .await;
    members[1..].iter_mut().for_each(Member::kill);
    let refusal = timeout(Duration::from_secs(60), waiter).await.unwrap().unwrap().unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::Unavailable);
}
