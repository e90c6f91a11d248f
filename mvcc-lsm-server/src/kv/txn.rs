//! Transactions: which are well formed, and what they do.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use bytes::Bytes;
use prost::Message;
use tonic::Code;

use super::range::{check_revision, range};
use super::{Reader, Writer};
use crate::error::{self, Refusal, Result};
use crate::etcd::{
    Compare, CompareTarget, DeleteRequest, Header, LeaseId, Operand, PutRequest, RangeRequest,
    Relation, Request, RequestOp, Response, ResponseOp, Revision, TxnRequest, TxnResponse,
};
use crate::keys::Keys;
use crate::limits;
use crate::record::Version;

/// A well-formed transaction.
pub struct Txn {
    compares: Vec<Compare>,
    success: Vec<Operation>,
    failure: Vec<Operation>,
}

enum Operation {
    Range(RangeRequest),
    Put(PutRequest),
    Delete(DeleteRequest),
    Txn(Txn),
}

impl Txn {
    pub fn parse(request: TxnRequest) -> Result<Self, Refusal> {
        let txn = Self::parse_within(request, limits::TXN_OPERATIONS, &mut { limits::TXN_TOTAL })?;
        Writes::of(&txn.success)?;
        Writes::of(&txn.failure)?;
        Ok(txn)
    }

    /// A transaction of one write.
    pub fn of(request: Request) -> Result<Self, Refusal> {
        Self::parse(TxnRequest {
            success: vec![RequestOp { request: Some(request) }],
            ..TxnRequest::default()
        })
    }

    fn parse_within(request: TxnRequest, most: usize, total: &mut usize) -> Result<Self, Refusal> {
        let TxnRequest { compare: compares, success, failure } = request;
        let lengths = [compares.len(), success.len(), failure.len()];
        let longest = lengths.into_iter().fold(0, usize::max);
        let most = most.checked_sub(longest).ok_or(error::TOO_MANY_OPERATIONS)?;
        *total = total.checked_sub(lengths.iter().sum()).ok_or(error::TOO_MANY_OPERATIONS)?;
        compares.iter().try_for_each(|compare| check_key(&compare.key))?;
        let mut parse = |operation: RequestOp| match operation
            .request
            .ok_or(error::KEY_NOT_FOUND)?
        {
            Request::Range(range) => check_range(&range).map(|()| Operation::Range(range)),
            Request::Put(put) => check_put(&put).map(|()| Operation::Put(put)),
            Request::Delete(delete) => check_delete(&delete).map(|()| Operation::Delete(delete)),
            Request::Txn(bytes) => {
                let nested = TxnRequest::decode(bytes).map_err(Refusal::malformed)?;
                Self::parse_within(nested, most, total).map(Operation::Txn)
            }
        };
        let success = success.into_iter().map(&mut parse).collect::<Result<_, _>>()?;
        Ok(Self {
            compares,
            success,
            failure: failure.into_iter().map(parse).collect::<Result<_, _>>()?,
        })
    }

    fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.success.iter().chain(&self.failure)
    }

    pub fn is_read_only(&self) -> bool {
        self.operations().all(|operation| matches!(operation, Operation::Range(_)))
    }

    /// Whether it only reads, and accepts stale data.
    pub fn is_serializable(&self) -> bool {
        self.operations()
            .all(|operation| matches!(operation, Operation::Range(range) if range.serializable))
    }

    pub fn may_put(&self) -> bool {
        self.operations().any(|operation| match operation {
            Operation::Txn(nested) => nested.may_put(),
            other => matches!(other, Operation::Put(_)),
        })
    }

    /// All compares, those of nested transactions too, are judged before anything is written. After an
    /// error `writer` has to be dropped.
    pub fn run(
        &self,
        writer: &mut Writer<'_>,
        compacted: Revision,
        has_lease: &dyn Fn(LeaseId) -> bool,
    ) -> Result<TxnResponse> {
        let (branch, reader) = (self.choose(&writer.reader)?, &writer.reader);
        branch.each(&mut |operation| match operation {
            Operation::Put(put)
                if (put.ignore_value || put.ignore_lease) && reader.get(&put.key)?.is_none() =>
            {
                Err(error::KEY_NOT_FOUND.into())
            }
            Operation::Put(put) if put.lease != 0 && !has_lease(put.lease) => {
                Err(error::LEASE_NOT_FOUND.into())
            }
            _ => Ok(()),
        })?;
        branch.each(&mut |operation| match operation {
            Operation::Range(range) if range.revision != 0 => {
                check_revision(range.revision, reader, compacted)
            }
            _ => Ok(()),
        })?;
        let response = branch.run(writer, compacted)?;
        Ok(TxnResponse { header: Header::at(writer.reader.revision()), ..response })
    }

    fn choose(&self, reader: &Reader) -> Result<Branch<'_>> {
        let mut succeeded = true;
        for compare in &self.compares {
            succeeded = succeeded && holds(compare, reader)?;
        }
        let operations = if succeeded { &self.success } else { &self.failure };
        let steps = operations.iter().map(|operation| match operation {
            Operation::Txn(nested) => nested.choose(reader).map(|branch| (operation, Some(branch))),
            _ => Ok((operation, None)),
        });
        Ok(Branch { succeeded, steps: steps.collect::<Result<_>>()? })
    }
}

/// The operations that the compares have chosen. A nested transaction comes with its own choice.
struct Branch<'a> {
    succeeded: bool,
    steps: Vec<(&'a Operation, Option<Branch<'a>>)>,
}

impl Branch<'_> {
    fn each(&self, visit: &mut dyn FnMut(&Operation) -> Result<()>) -> Result<()> {
        self.steps.iter().try_for_each(|step| match step {
            (_, Some(nested)) => nested.each(visit),
            (operation, None) => visit(operation),
        })
    }

    fn run(&self, writer: &mut Writer<'_>, compacted: Revision) -> Result<TxnResponse> {
        let mut responses = Vec::with_capacity(self.steps.len());
        for (operation, nested) in &self.steps {
            let response = match operation {
                Operation::Range(request) => Some(Response::Range(range(
                    writer.data,
                    &writer.reader,
                    compacted,
                    request,
                    &mut writer.budget,
                )?)),
                Operation::Put(request) => Some(Response::Put(writer.put(request)?)),
                Operation::Delete(request) => Some(Response::Delete(writer.delete(request)?)),
                Operation::Txn(_) => {
                    let nested =
                        nested.as_ref().map(|branch| branch.run(writer, compacted)).transpose()?;
                    nested.map(|response| Response::Txn(response.encode_to_vec().into()))
                }
            };
            responses.push(ResponseOp { response });
        }
        Ok(TxnResponse { header: Some(Header::default()), succeeded: self.succeeded, responses })
    }
}

/// A compare holds for a range if it does for each key there. An absent key has 0 for each number, and fails
/// any compare of its value.
fn holds(compare: &Compare, reader: &Reader) -> Result<bool> {
    let is_wanted = |order: std::cmp::Ordering| match compare.relation() {
        Relation::Equal => order.is_eq(),
        Relation::NotEqual => order.is_ne(),
        Relation::Greater => order.is_gt(),
        Relation::Less => order.is_lt(),
    };
    let holds_for = |version: Version| {
        let (found, wanted) = match (compare.target(), &compare.operand) {
            (CompareTarget::Value, _) => return false,
            (CompareTarget::Version, Some(Operand::Version(wanted))) => (version.version, *wanted),
            (CompareTarget::Create, Some(Operand::Create(wanted))) => {
                (version.create_revision, *wanted)
            }
            (CompareTarget::Mod, Some(Operand::Mod(wanted))) => (version.mod_revision, *wanted),
            (CompareTarget::Lease, Some(Operand::Lease(wanted))) => (version.lease, *wanted),
            (CompareTarget::Version, _) => (version.version, 0),
            (CompareTarget::Create, _) => (version.create_revision, 0),
            (CompareTarget::Mod, _) => (version.mod_revision, 0),
            (CompareTarget::Lease, _) => (version.lease, 0),
        };
        is_wanted(found.cmp(&wanted))
    };
    let mut verdict = None;
    reader.each(&Keys::new(&compare.key, &compare.range_end), |row| {
        let holds = match (compare.target(), &compare.operand) {
            (CompareTarget::Value, Some(Operand::Value(wanted))) => {
                is_wanted(row.value()?.cmp(wanted))
            }
            (CompareTarget::Value, _) => is_wanted(row.value()?.len().cmp(&0)),
            _ => holds_for(row.version),
        };
        verdict = Some(holds);
        Ok(if holds { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    Ok(verdict.unwrap_or_else(|| holds_for(Version::default())))
}

/// What some operations may write.
#[derive(Default)]
struct Writes<'a> {
    puts: BTreeSet<&'a Bytes>,
    deletes: Vec<&'a DeleteRequest>,
}

impl<'a> Writes<'a> {
    /// Refuses two writes of one key just where etcd does. It lets through a put beside a delete with an open
    /// end, and a nested put before a nested delete.
    fn of(operations: &'a [Operation]) -> Result<Self, Refusal> {
        let mut writes = Self::default();
        for operation in operations {
            if let Operation::Delete(delete) = operation {
                writes.deletes.push(delete);
            }
        }
        for operation in operations {
            if let Operation::Txn(nested) = operation {
                let (success, failure) = (Self::of(&nested.success)?, Self::of(&nested.failure)?);
                success.puts.union(&failure.puts).try_for_each(|key| writes.add_put(key))?;
                writes.deletes.extend(success.deletes.into_iter().chain(failure.deletes));
            }
        }
        for operation in operations {
            if let Operation::Put(put) = operation {
                writes.add_put(&put.key)?;
            }
        }
        Ok(writes)
    }

    fn add_put(&mut self, key: &'a Bytes) -> Result<(), Refusal> {
        let covers = |delete: &&DeleteRequest| match &delete.range_end {
            end if end.is_empty() => delete.key == key,
            end => (&delete.key..end).contains(&key),
        };
        if self.deletes.iter().any(covers) || !self.puts.insert(key) {
            Err(error::DUPLICATE_KEY)
        } else {
            Ok(())
        }
    }
}

pub fn check_range(request: &RangeRequest) -> Result<(), Refusal> {
    check_key(&request.key)
}

pub fn check_put(request: &PutRequest) -> Result<(), Refusal> {
    check_key(&request.key)?;
    match request {
        PutRequest { ignore_value: true, value, .. } if !value.is_empty() => {
            Err(error::VALUE_PROVIDED)
        }
        PutRequest { ignore_lease: true, lease, .. } if *lease != 0 => Err(error::LEASE_PROVIDED),
        _ => check_length(&request.key),
    }
}

pub fn check_delete(request: &DeleteRequest) -> Result<(), Refusal> {
    check_key(&request.key).and(check_length(&request.key)).and(check_length(&request.range_end))
}

fn check_key(key: &[u8]) -> Result<(), Refusal> {
    if key.is_empty() { Err(error::EMPTY_KEY) } else { Ok(()) }
}

pub fn check_length(key: &[u8]) -> Result<(), Refusal> {
    let (length, most) = (key.len(), limits::KEY_BYTES);
    if length > most {
        return Err(Refusal::new(
            Code::InvalidArgument,
            format!("a key has {length} bytes; the limit is {most}"),
        ));
    }
    Ok(())
}
