//! The KV service.

use tonic::Code;

use super::{ClientService, check_size};
use crate::error::{self, Error, Refusal, Result};
use crate::etcd::{
    AlarmKind, CompactionRequest, DeleteRequest, DeleteResponse, Done, PutRequest, PutResponse,
    RangeRequest, RangeResponse, Response, TxnRequest, TxnResponse,
};
use crate::kv::{self, Budget, Reader, Txn, Writer};
use crate::node::Node;
use crate::record::{Action, Reply};

const SHORT_READ_KEYS: usize = 256;
const SHORT_READ_BYTES: usize = 256 << 10;

impl ClientService {
    pub(super) async fn range(&self, request: RangeRequest) -> Result<RangeResponse> {
        kv::check_range(&request)?;
        self.prepare_read(request.serializable).await?;
        self.unsent.wait_for_room().await;
        // Going to another thread would take longer than a short read.
        match read(&self.node, &request, SHORT_READ_KEYS, Budget(SHORT_READ_BYTES)) {
            Err(Error::Refused(Refusal { code: Code::ResourceExhausted, .. })) => {
                self.read_ranges(move |node| read(node, &request, usize::MAX, Budget::default()))
                    .await
            }
            outcome => outcome,
        }
    }

    pub(super) async fn put(&self, request: PutRequest) -> Result<PutResponse> {
        kv::check_put(&request)?;
        check_size(&request)?;
        let reply = self.node.propose(Action::Put(request)).await?;
        match (self.node.header(reply.revision), only_response(reply)) {
            (header, Some(Response::Put(response))) => Ok(PutResponse { header, ..response }),
            _ => Err(unexpected()),
        }
    }

    pub(super) async fn delete(&self, request: DeleteRequest) -> Result<DeleteResponse> {
        kv::check_delete(&request)?;
        let reply = self.node.propose(Action::Delete(request)).await?;
        match (self.node.header(reply.revision), only_response(reply)) {
            (header, Some(Response::Delete(response))) => Ok(DeleteResponse { header, ..response }),
            _ => Err(unexpected()),
        }
    }

    pub(super) async fn txn(&self, request: TxnRequest) -> Result<TxnResponse> {
        let txn = Txn::parse(request.clone())?;
        let response = if txn.is_read_only() {
            self.prepare_read(txn.is_serializable()).await?;
            self.read_ranges(move |node| {
                let compacted = node.store.compacted();
                txn.run(&mut Writer::new(&node.store.data()), compacted, &|_| false)
            })
            .await?
        } else {
            check_size(&request)?;
            self.unsent.wait_for_room().await;
            self.node.propose(Action::Txn(request)).await?.txn.ok_or_else(unexpected)?
        };
        Ok(TxnResponse {
            header: response.header.and_then(|it| self.node.header(it.revision)),
            ..response
        })
    }

    pub(super) async fn compact(&self, request: CompactionRequest) -> Result<Done> {
        let reply = self.node.propose(Action::Compact(request.revision)).await?;
        Ok(Done { header: self.node.header(reply.revision) })
    }

    async fn prepare_read(&self, is_serializable: bool) -> Result<()> {
        if !is_serializable {
            self.node.linearize().await?;
        }
        if self.node.store.control().has_alarm(AlarmKind::Corrupt) {
            Err(error::CORRUPT.into())
        } else {
            Ok(())
        }
    }
}

fn read(
    node: &Node,
    request: &RangeRequest,
    most_keys: usize,
    mut budget: Budget,
) -> Result<RangeResponse> {
    let (data, compacted) = (node.store.data(), node.store.compacted());
    let mut present = Reader::latest(&data);
    present.most_keys = most_keys;
    let response = kv::range(&data, &present, compacted, request, &mut budget)?;
    Ok(RangeResponse { header: node.header(present.revision()), ..response })
}

fn only_response(reply: Reply) -> Option<Response> {
    reply.txn?.responses.pop()?.response
}

fn unexpected() -> Error {
    Error::Damaged("the leader's reply does not fit the request".into())
}
