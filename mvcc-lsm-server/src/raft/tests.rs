//! openraft's own tests of a log and a state machine.

use std::sync::Arc;

use mini_mvcc_lsm::Options;
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::{Log, StateMachine, Types};
use crate::store::{Directory, Store};

struct Builder;

impl StoreBuilder<Types, Log, StateMachine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, Log, StateMachine), StorageError<Types>> {
        let folder = TempDir::new().unwrap();
        let directory = Arc::new(Directory::open(folder.path(), Options::new()).unwrap());
        let store = Store::open(directory.clone(), Options::new()).unwrap();
        Ok((folder, Log::open(directory).unwrap(), StateMachine(Arc::new(store))))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_and_the_state_machine_pass_openrafts_storage_suite() {
    Suite::test_all(Builder).await.unwrap();
}
