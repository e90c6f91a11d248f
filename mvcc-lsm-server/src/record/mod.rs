//! All that is stored, or sent between members.
//!
//! These are Protocol Buffers of our own, so that a new version of openraft changes no stored byte. A
//! field's number and meaning are fixed once they are released.

mod command;
mod data;
mod peer;
mod raft;

pub use command::*;
pub use data::*;
pub use peer::*;
pub use raft::*;

/// Of the data directory, of snapshots and of the peer protocol. A server refuses any other. It is counted
/// with the engine's formats, the first of which had no server.
pub const FORMAT: u32 = 2;
