//! Where a table's segments go: to its [`Output`], on this thread or on one of its own.
//!
//! Compressing is about half of the work, so a second thread nearly doubles the speed of a caller
//! that has nothing else running beside it.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};
use std::thread::JoinHandle;

use super::commit_index::Commits;
use super::output::{Draft, Output};
use super::{Table, TableMeta};
use crate::base::error::{Error, IoContext, Result};
use crate::fs::Process;

const QUEUED_SEGMENTS: usize = 16;
const THREAD_NAME: &str = "mvcc-lsm-ingest";

pub(super) enum Sink {
    Here(Box<Output>),
    Beside(WriterThread),
}

enum Order {
    Write(Draft),
    Finish(Box<TableMeta>, Commits),
}

/// Dropping it abandons the table, and waits for the thread to let go of the file.
pub(super) struct WriterThread {
    orders: Option<SyncSender<Order>>,
    /// Emptied drafts, each with the size that the table had then.
    done: Receiver<(Draft, u64)>,
    thread: Option<JoinHandle<Result<Option<Arc<Table>>>>>,
    size: u64,
    started_by: Process,
}

/// A table that is whole, or will be.
pub(super) enum Finishing {
    Done(Arc<Table>),
    Beside(WriterThread),
}

impl Sink {
    pub(super) fn beside(mut output: Output) -> Result<Self> {
        let ((orders, inbox), (outbox, done)) = (sync_channel(QUEUED_SEGMENTS), channel());
        let work = move || {
            for order in inbox {
                match order {
                    Order::Finish(meta, commits) => return output.finish(*meta, commits).map(Some),
                    Order::Write(mut draft) => {
                        output.write_segment(&mut draft)?;
                        if outbox.send((draft, output.size())).is_err() {
                            break;
                        }
                    }
                }
            }
            Ok(None)
        };
        let thread = std::thread::Builder::new().name(THREAD_NAME.to_owned()).spawn(work);
        let thread = thread.context("start the thread", Path::new(THREAD_NAME))?;
        let (orders, thread, started_by) = (Some(orders), Some(thread), Process::current());
        Ok(Self::Beside(WriterThread { orders, done, thread, size: 0, started_by }))
    }

    /// The size of the table, as far as it is known yet.
    #[inline]
    pub(super) fn size(&self) -> u64 {
        match self {
            Self::Here(output) => output.size(),
            Self::Beside(helper) => helper.size,
        }
    }

    /// Takes the draft's content, and leaves it empty.
    pub(super) fn write_segment(&mut self, draft: &mut Draft) -> Result<()> {
        match self {
            Self::Here(output) => output.write_segment(draft),
            Self::Beside(helper) => {
                let (empty, size) =
                    helper.done.try_recv().unwrap_or((Draft::default(), helper.size));
                helper.size = size;
                helper.send(Order::Write(std::mem::replace(draft, empty)))
            }
        }
    }

    pub(super) fn finish(self, meta: TableMeta, commits: Commits) -> Result<Finishing> {
        match self {
            Self::Here(output) => output.finish(meta, commits).map(Finishing::Done),
            Self::Beside(mut helper) => helper
                .send(Order::Finish(Box::new(meta), commits))
                .map(|()| Finishing::Beside(helper)),
        }
    }
}

impl Finishing {
    pub(super) fn wait(self) -> Result<Arc<Table>> {
        match self {
            Self::Done(table) => Ok(table),
            Self::Beside(mut helper) => helper.join()?.ok_or_else(ended_early),
        }
    }
}

impl WriterThread {
    fn send(&mut self, order: Order) -> Result<()> {
        if self.orders.as_ref().is_some_and(|orders| orders.send(order).is_ok()) {
            return Ok(());
        }
        self.join().and(Err(ended_early()))
    }

    fn join(&mut self) -> Result<Option<Arc<Table>>> {
        self.orders = None;
        self.thread.take().map_or(Ok(None), |thread| thread.join().map_err(|_| ended_early())?)
    }
}

impl Drop for WriterThread {
    fn drop(&mut self) {
        if self.started_by.is_parent_of_caller() {
            std::mem::forget((self.orders.take(), self.thread.take()));
        } else if let Err(error) = self.join() {
            tracing::debug!(%error, "an abandoned table had failed anyway");
        }
    }
}

fn ended_early() -> Error {
    Error::Panicked { message: "the thread that writes a table ended early".to_owned() }
}
