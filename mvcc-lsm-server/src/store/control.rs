//! The state that takes no revision, as it is held in memory.

use std::collections::{BTreeMap, BTreeSet};

use super::Leases;
use crate::etcd::{Alarm, AlarmKind, LeaseId, MemberId, Revision};
use crate::record::{AppliedMembership, Attributes, Item, Row};

pub struct Control {
    pub membership: AppliedMembership,
    /// No revision below this can be read. It is -1 until the first compaction, as in etcd.
    pub compacted: Revision,
    pub leases: Leases,
    /// Of the members that have started.
    pub attributes: BTreeMap<MemberId, Attributes>,
    pub removed: BTreeSet<MemberId>,
    pub alarms: Vec<Alarm>,
    /// The incarnation of the first member that started, or 0 until then. Clusters that were founded with the
    /// same flags on the same data have the same ids, and differ only in this.
    pub founding: u64,
}

impl Default for Control {
    fn default() -> Self {
        let (membership, leases, attributes, removed, alarms) = Default::default();
        Self { membership, compacted: -1, leases, attributes, removed, alarms, founding: 0 }
    }
}

impl Control {
    pub(super) fn take(&mut self, row: &Row) {
        let is_set = !row.is_removed;
        match row.item.clone() {
            Some(Item::Membership(membership)) => self.membership = membership,
            Some(Item::Compacted(revision)) => self.compacted = revision,
            Some(Item::Lease(lease)) if is_set => self.leases.grant(lease),
            Some(Item::Lease(lease)) => self.leases.remove(lease.id),
            Some(Item::Attributes(member)) if is_set => {
                _ = self.attributes.insert(member.id, member)
            }
            Some(Item::Attributes(member)) => _ = self.attributes.remove(&member.id),
            Some(Item::RemovedMember(id)) if is_set => _ = self.removed.insert(id),
            Some(Item::RemovedMember(id)) => _ = self.removed.remove(&id),
            Some(Item::Alarm(alarm)) => {
                self.alarms.retain(|other| *other != alarm);
                self.alarms.extend(is_set.then_some(alarm));
            }
            Some(Item::Founding(id)) => self.founding = if is_set { id } else { 0 },
            None => {}
        }
    }

    pub fn has_alarm(&self, kind: AlarmKind) -> bool {
        self.alarms.iter().any(|alarm| alarm.kind() == kind)
    }

    /// 0 for a member that has not started yet.
    pub fn incarnation_of(&self, member: MemberId) -> u64 {
        self.attributes.get(&member).map_or(0, |attributes| attributes.incarnation)
    }
}

/// The key of a row in the keyspace of the state.
pub(super) fn key(row: &Row) -> Vec<u8> {
    match &row.item {
        Some(Item::Membership(_)) => "membership".to_owned(),
        Some(Item::Compacted(_)) => "compacted".to_owned(),
        Some(Item::Lease(lease)) => lease_key(lease.id),
        Some(Item::Attributes(member)) => format!("member/{:x}", member.id),
        Some(Item::RemovedMember(id)) => format!("removed/{id:x}"),
        Some(Item::Alarm(alarm)) => format!("alarm/{:x}/{}", alarm.member_id, alarm.kind),
        Some(Item::Founding(_)) => "founding".to_owned(),
        None => String::new(),
    }
    .into_bytes()
}

pub(super) fn lease_key(id: LeaseId) -> String {
    format!("lease/{id:x}")
}
