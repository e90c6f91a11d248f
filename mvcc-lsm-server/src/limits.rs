//! The bounds on what a client may ask for. The book lists them.

use std::time::Duration;

pub const REQUEST_BYTES: usize = 3 << 19;
/// A longer message is refused by its length, before it is read.
pub const MESSAGE_BYTES: usize = 2 << 20;
pub const RESPONSE_BYTES: usize = 64 << 20;
/// While a connection has yet to take this much, its further reads wait.
pub const UNSENT_BYTES: usize = 16 << 20;
/// What a key counts for in a response, on top of its bytes. It is about what it takes in memory.
pub const BYTES_PER_KEY: usize = 128;
/// The engine's own limit, less the lease that is put before a key in an index.
pub const KEY_BYTES: usize = mini_mvcc_lsm::MAX_KEY_BYTES - size_of::<i64>();

/// For the longest list of a transaction, together with those of the transactions around it.
pub const TXN_OPERATIONS: usize = 128;
/// For all operations and compares of a transaction, at any depth.
pub const TXN_TOTAL: usize = 4096;

/// Connections never take the last of the process's descriptors. The two databases need some 300.
pub const SPARE_DESCRIPTORS: u64 = 512;
/// On each address of the peer port. A member makes two to each other.
pub const PEER_CONNECTIONS: usize = 4 * MEMBERS;
/// On one of those connections. It is far more than a member's limits let it make.
pub const PEER_CALLS: usize = 1 << 18;
pub const PEER_ANSWER_BYTES: usize = 2 * RESPONSE_BYTES;
/// Long reads that are worked on at once. Further ones wait their turn.
pub const RANGE_READS: usize = 16;

pub const WATCHERS: usize = 1 << 16;
/// Once this much waits for a stream, its watchers go on from the disk when it reads again.
pub const WATCH_QUEUE_BYTES: usize = 1 << 20;

pub const PROPOSALS: usize = 4096;
pub const PROPOSAL_BYTES: usize = 128 << 20;
pub const REQUEST_TIME: Duration = Duration::from_secs(7);

/// In seconds. A shorter lease could end during an election, and is granted for this long.
pub const LEAST_TTL: i64 = 2;
pub const MOST_TTL: i64 = 9_000_000_000;
pub const RENEWALS_PER_STREAM: usize = 256;

/// These keep the list of members far smaller than any message.
pub const MEMBERS: usize = 64;
pub const URL_BYTES_PER_MEMBER: usize = 4096;
