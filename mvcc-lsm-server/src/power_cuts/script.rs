//! What a series of leaders might send to one member.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use openraft::EntryPayload;

use crate::etcd::{DeleteRequest, GrantRequest, MemberId, PutRequest};
use crate::raft::{Entry, LogId, Membership};
use crate::record::{Action, Command, Peer};

pub const LEADER: MemberId = 1;
pub const MEMBER: MemberId = 2;
const STEPS: usize = 70;

pub enum Step {
    /// The leader's whole log, of which it sends all from the index `first` on.
    Append {
        term: u64,
        log: Vec<Entry>,
        first: usize,
        committed: usize,
    },
    Vote {
        term: u64,
        last: LogId,
    },
    /// The member makes its state durable, and purges the log up to there.
    Purge,
}

/// Also returns the last leader's log.
pub fn draw(rng: &mut Rng) -> (Vec<Step>, Vec<Entry>) {
    let voters = BTreeSet::from([LEADER, MEMBER, 3]);
    let peers = BTreeMap::from_iter(voters.iter().map(|&id| (id, Peer::default())));
    let payload = EntryPayload::Membership(Membership::new(vec![voters], peers).unwrap());
    let mut log = vec![Entry { log_id: LogId::new_term_index(1, 0), payload }];
    let (mut term, mut committed) = (1, 0);
    let mut steps = vec![Step::Append { term, log: log.clone(), first: 0, committed }];
    for _ in 0..STEPS {
        if rng.u8(..8) == 0 {
            steps.push(Step::Purge);
        }
        if rng.u8(..8) == 0 {
            steps.push(Step::Vote { term: term + 1, last: log[log.len() - 1].log_id });
            // Half of the candidates lose to one that lacks some uncommitted entries.
            if rng.bool() {
                term += 1;
                log.truncate(rng.usize(committed + 1..=log.len()));
            }
            term += 1;
        }
        let first = log.len();
        for index in first..first + rng.usize(1..5) {
            let command =
                Command { time_ms: 1000 + index as u64, action: Some(action(rng, index)) };
            let log_id = LogId::new_term_index(term, index as u64);
            log.push(Entry { log_id, payload: EntryPayload::Normal(command) });
        }
        committed = rng.usize(committed..log.len());
        steps.push(Step::Append { term, log: log.clone(), first, committed });
    }
    (steps, log)
}

/// With so few leases, many puts fail on one that is granted a little later.
fn action(rng: &mut Rng, index: usize) -> Action {
    let (key, lease) = (vec![rng.u8(b'a'..b'k')].into(), rng.i64(1..4));
    match rng.u8(..16) {
        0 | 1 => Action::Grant(GrantRequest { id: lease, ttl: 100 }),
        2 | 3 => Action::Revoke(lease),
        4 => Action::Compact(index as i64 / 4),
        5 => Action::Delete(DeleteRequest { key, range_end: "f".into(), prev_kv: false }),
        kind => {
            let bytes = if rng.u8(..8) == 0 { 5000 } else { rng.usize(..200) };
            let value = std::iter::repeat_with(|| rng.u8(..)).take(bytes).collect();
            let lease = if kind < 11 { lease } else { 0 };
            Action::Put(PutRequest { key, value, lease, ..PutRequest::default() })
        }
    }
}
