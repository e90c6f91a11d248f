//! What each entry does.
//!
//! The result depends on the entry and the state alone. A refusal is a result like any other, and changes
//! nothing. Any other error is this member's own, and stops it.

use std::collections::BTreeSet;
use std::time::{Duration, UNIX_EPOCH};

use mini_mvcc_lsm::Error::TooLarge;
use prost::Message;
use tonic::Code;

use super::{Store, Unstored};
use crate::error::{self, Error, Refusal, Result};
use crate::etcd::{
    Alarm, AlarmAction, AlarmKind, AlarmRequest, DeleteRequest, GrantRequest, LeaseId, MemberId,
    Request, Revision,
};
use crate::kv::{Data, EventLog, Txn, Writer};
use crate::limits;
use crate::record::{
    Action, AppliedMembership, Attributes, Command, Item, Lease, LogId, Membership, Payload,
    Position, Reply,
};

impl Store {
    pub fn apply(&self, id: LogId, payload: Payload) -> Result<Result<Reply, Refusal>> {
        let (unstored, data) = (&mut *self.unstored.lock(), self.data());
        let mut entry = Applying { store: self, data: &data, unstored, id, time_ms: 0 };
        let outcome = match payload {
            Payload::Blank(()) => Ok(Reply::default()),
            Payload::Membership(membership) => {
                entry.set_membership(membership).map(|()| Reply::default())
            }
            Payload::Command(command) => entry.run(command),
        };
        let result = match outcome {
            Ok(reply) => Ok(Reply { index: id.index, revision: data.revision(), ..reply }),
            Err(Error::Refused(refusal)) => Err(refusal),
            Err(Error::Engine(error @ TooLarge { .. })) => {
                Err(Refusal::new(Code::ResourceExhausted, error.to_string()))
            }
            Err(error) => return Err(error),
        };
        unstored.position = Position { applied: Some(id), revision: data.revision() };
        self.applied.send_replace(Some(id));
        Ok(result)
    }

    /// Makes this the first state of a new cluster, whatever cluster the data comes from. Its position is one
    /// that the log does not reach back to, so members that join later begin with a snapshot.
    pub fn found_cluster(&self, membership: Membership) -> Result<LogId> {
        let (unstored, data) = (&mut *self.unstored.lock(), self.data());
        let last = unstored.position.applied.unwrap_or_default();
        let id = LogId { term: last.term + 1, index: last.index + 1 };
        let old: Vec<_> = {
            let control = self.control();
            let members = control.attributes.values().cloned().map(Item::Attributes);
            let removed = control.removed.iter().copied().map(Item::RemovedMember);
            let alarms = control.alarms.iter().copied().map(Item::Alarm);
            members.chain(removed).chain(alarms).chain([Item::Founding(0)]).collect()
        };
        old.into_iter().try_for_each(|item| self.unset(unstored, item))?;
        self.set(
            unstored,
            Item::Membership(AppliedMembership { id: Some(id), membership: Some(membership) }),
        );
        // A backup that the command took lacks what was pending.
        let floor = data.db.oldest_ts() as Revision;
        if floor > self.compacted().max(0) {
            self.set(unstored, Item::Compacted(floor));
        }
        unstored.position.applied = Some(id);
        self.applied.send_replace(Some(id));
        Ok(id)
    }
}

struct Applying<'a> {
    store: &'a Store,
    data: &'a Data,
    unstored: &'a mut Unstored,
    id: LogId,
    time_ms: u64,
}

impl Applying<'_> {
    fn run(&mut self, command: Command) -> Result<Reply> {
        self.time_ms = command.time_ms;
        let unknown =
            || Error::Damaged("the log has a command that this version does not know".into());
        let nothing = |()| Reply::default();
        match command.action.ok_or_else(unknown)? {
            Action::Put(put) if put.lease != 0 && self.lease(put.lease).is_none() => {
                Err(error::LEASE_NOT_FOUND.into())
            }
            Action::Put(put) => self.transact(&Txn::of(Request::Put(put))?),
            Action::Delete(delete) => self.transact(&Txn::of(Request::Delete(delete))?),
            Action::Txn(txn) => self.transact(&Txn::parse(txn)?),
            Action::Compact(revision) => self.compact(revision).map(nothing),
            Action::Grant(request) => self.grant(request),
            Action::Revoke(id) => {
                self.revoke(self.lease(id).ok_or(error::LEASE_NOT_FOUND)?).map(nothing)
            }
            Action::Expire(expiry) => {
                let is_meant = |lease: &Lease| {
                    (lease.granted_at, self.id.term) == (expiry.granted_at, expiry.term)
                };
                self.revoke(
                    self.lease(expiry.lease).filter(is_meant).ok_or(error::LEASE_NOT_FOUND)?,
                )
                .map(nothing)
            }
            Action::Publish(attributes) => self.publish(attributes).map(nothing),
            Action::Alarm(request) => self.alarm(request),
        }
    }

    fn lease(&self, id: LeaseId) -> Option<Lease> {
        self.store.control().leases.get(id)
    }

    fn check_alarms(&self, needs_space: bool) -> Result<(), Refusal> {
        match self.store.control() {
            control if control.has_alarm(AlarmKind::Corrupt) => Err(error::CORRUPT),
            control if needs_space && control.has_alarm(AlarmKind::NoSpace) => Err(error::NO_SPACE),
            _ => Ok(()),
        }
    }

    fn transact(&mut self, txn: &Txn) -> Result<Reply> {
        self.check_alarms(txn.may_put())?;
        let mut writer = Writer::new(self.data);
        let response =
            txn.run(&mut writer, self.store.compacted(), &|id| self.lease(id).is_some())?;
        self.commit(writer, None)?;
        Ok(Reply { txn: Some(response), ..Reply::default() })
    }

    /// Stores the writes, if there are any, together with all that is pending and the end of a lease.
    fn commit(&mut self, writer: Writer<'_>, ended: Option<Lease>) -> Result<()> {
        let Some((mut batch, changes)) = writer.finish() else { return Ok(()) };
        for (key, row) in &self.unstored.rows {
            if let Some(Item::Compacted(revision)) = row.item {
                EventLog::trim(self.data, &mut batch, revision);
            }
            let mut state = batch.on(&self.data.state);
            _ = if row.is_removed {
                state.delete(key)
            } else {
                state.put(key, row.encode_to_vec())
            };
        }
        if let Some(lease) = ended {
            batch.on(&self.data.state).delete(super::control::lease_key(lease.id));
        }
        let position = Position { applied: Some(self.id), revision: self.data.revision() + 1 };
        batch.on(&self.data.state).put(Data::POSITION, position.encode_to_vec());
        batch.time(UNIX_EPOCH + Duration::from_millis(self.time_ms));
        self.data.db.write(batch)?;
        self.unstored.rows.clear();
        self.store.watchers.publish(position.revision, &changes);
        Ok(())
    }

    fn compact(&mut self, revision: Revision) -> Result<()> {
        self.check_alarms(false)?;
        if revision <= self.store.compacted() {
            return Err(error::COMPACTED.into());
        }
        if revision > self.data.revision() {
            return Err(error::FUTURE_REVISION.into());
        }
        self.store.set(self.unstored, Item::Compacted(revision));
        Ok(())
    }

    fn grant(&mut self, GrantRequest { id, ttl }: GrantRequest) -> Result<Reply> {
        self.check_alarms(true)?;
        if ttl > limits::MOST_TTL {
            return Err(error::TTL_TOO_LARGE.into());
        }
        if self.lease(id).is_some() {
            return Err(error::LEASE_EXISTS.into());
        }
        let ttl = ttl.max(limits::LEAST_TTL);
        self.store.set(self.unstored, Item::Lease(Lease { id, ttl, granted_at: self.id.index }));
        Ok(Reply { ttl, ..Reply::default() })
    }

    fn revoke(&mut self, lease: Lease) -> Result<()> {
        self.check_alarms(false)?;
        let mut writer = Writer::new(self.data);
        for key in self.data.keys_of(lease.id) {
            writer.delete(&DeleteRequest { key: key?, ..DeleteRequest::default() })?;
        }
        self.commit(writer, Some(lease))?;
        self.store.unset(self.unstored, Item::Lease(lease))
    }

    fn publish(&mut self, attributes: Attributes) -> Result<()> {
        let known = self.store.control().incarnation_of(attributes.id);
        if !member_ids(&self.store.control().membership).contains(&attributes.id) {
            return Err(error::MEMBER_NOT_FOUND.into());
        }
        if ![0, attributes.incarnation].contains(&known) {
            return Err(Refusal::new(Code::FailedPrecondition, error::WIPED).into());
        }
        if self.store.control().founding == 0 {
            self.store.set(self.unstored, Item::Founding(attributes.incarnation));
        }
        self.store.set(self.unstored, Item::Attributes(attributes));
        Ok(())
    }

    fn alarm(&mut self, request: AlarmRequest) -> Result<Reply> {
        let alarm = Alarm { member_id: request.member_id, kind: request.kind };
        let mut alarms = self.store.control().alarms.clone();
        match request.action() {
            AlarmAction::Get => {
                alarms.retain(|it| [AlarmKind::None, it.kind()].contains(&request.kind()))
            }
            AlarmAction::Activate if request.kind() == AlarmKind::None => alarms.clear(),
            AlarmAction::Activate => {
                self.store.set(self.unstored, Item::Alarm(alarm));
                alarms = vec![alarm];
            }
            AlarmAction::Deactivate => {
                self.store.unset(self.unstored, Item::Alarm(alarm))?;
                alarms.retain(|it| *it == alarm);
            }
        }
        alarms.sort_by_key(|alarm| (alarm.kind, alarm.member_id));
        Ok(Reply { alarms, ..Reply::default() })
    }

    fn set_membership(&mut self, membership: Membership) -> Result<()> {
        let new = AppliedMembership { id: Some(self.id), membership: Some(membership) };
        let before = member_ids(&self.store.control().membership);
        for &id in before.difference(&member_ids(&new)) {
            self.store.set(self.unstored, Item::RemovedMember(id));
            self.store.unset(
                self.unstored,
                Item::Attributes(Attributes { id, ..Attributes::default() }),
            )?;
        }
        self.store.set(self.unstored, Item::Membership(new));
        Ok(())
    }
}

fn member_ids(applied: &AppliedMembership) -> BTreeSet<MemberId> {
    applied.membership.iter().flat_map(|membership| &membership.peers).map(|peer| peer.id).collect()
}
