//! Linearizable reads.
//!
//! The leader confirms with a majority that it still leads, and names the index that it had committed. A member
//! that has applied the log that far may answer. One such round serves all reads that came before it began.

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{Node, in_time};
use crate::error::{self, Refusal};
use crate::record::Task;

/// The reads that wait for the next round.
#[derive(Default)]
pub(super) struct Waiting {
    reads: Mutex<Vec<oneshot::Sender<Result<u64, Refusal>>>>,
    has_any: Notify,
}

impl Node {
    /// Returns once this member has applied every write that was acknowledged before the call.
    pub async fn linearize(&self) -> Result<(), Refusal> {
        let (sender, index) = oneshot::channel();
        self.reads.reads.lock().push(sender);
        self.reads.has_any.notify_one();
        in_time(async {
            self.store.wait_until_applied(index.await.map_err(|_| error::STOPPED)??).await;
            Ok(())
        })
        .await
    }

    pub async fn run_read_rounds(&self) {
        loop {
            self.reads.has_any.notified().await;
            let reads = std::mem::take(&mut *self.reads.reads.lock());
            if reads.is_empty() {
                continue;
            }
            let index = self.ask_leader(Task::ReadIndex(())).await.map(|reply| reply.index);
            // A read that has been given up has no receiver.
            reads.into_iter().for_each(|read| _ = read.send(index.clone()));
        }
    }
}
