//! Installing a leader's snapshot without going back on an acknowledgement.
//!
//! If the log disagrees with a snapshot, openraft first cuts it back to what it knows to be committed, and it
//! knows little after a restart. Were the install then interrupted, the member would lack entries that it had
//! acknowledged, and would be taken for an older copy of itself.

use openraft::raft::AppendEntriesRequest;

use super::{LogId, Raft, Snapshot, Vote};

/// `acknowledged` is the last entry that this member has acknowledged to the leader with `vote`. Returns the
/// member's own vote.
pub async fn install_snapshot(
    raft: &Raft,
    vote: Vote,
    acknowledged: Option<LogId>,
    snapshot: Snapshot,
) -> anyhow::Result<Vote> {
    // What a snapshot covers is committed. A log that matches beyond the snapshot is not cut.
    if acknowledged.is_some() && acknowledged <= snapshot.meta.last_log_id {
        let heartbeat = AppendEntriesRequest {
            vote,
            prev_log_id: acknowledged,
            entries: Vec::new(),
            leader_commit: acknowledged,
        };
        // The snapshot mends a conflict, and is itself refused if there is a higher vote.
        raft.append_entries(heartbeat).await?;
    }
    Ok(raft.install_full_snapshot(vote, snapshot).await?.vote)
}
