//! The plain HTTP pages: `/health`, `/metrics` and `/version`.

use std::time::Duration;

use http::StatusCode;
use http::header::{CONTENT_TYPE, HeaderValue};
use tonic::body::Body;

use super::maintenance::ETCD_VERSION;
use super::{ClientService, unimplemented};
use crate::error::{self, Refusal, Result};
use crate::limits;
use crate::net::{Incoming, Outgoing};
use crate::raft::Log;

const JSON: &str = "application/json";
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

impl ClientService {
    pub(super) async fn serve_http(&self, request: &Incoming) -> Outgoing {
        let is_grpc = request
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"));
        let (status, kind, body) = match request.uri().path() {
            path if is_grpc => return unimplemented(path),
            "/health" => match self.check_health().await {
                Ok(()) => (StatusCode::OK, JSON, r#"{"health":"true"}"#.to_owned()),
                Err(reason) => {
                    let body =
                        serde_json::json!({ "health": "false", "reason": reason.to_string() });
                    (StatusCode::SERVICE_UNAVAILABLE, JSON, body.to_string())
                }
            },
            "/metrics" => match self.metrics().await {
                Ok(text) => (StatusCode::OK, TEXT, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
            },
            "/version" => (
                StatusCode::OK,
                JSON,
                serde_json::json!({ "etcdserver": ETCD_VERSION, "etcdcluster": "3.4.0" })
                    .to_string(),
            ),
            _ => (
                StatusCode::NOT_FOUND,
                TEXT,
                "this server has /health, /metrics and /version\n".to_owned(),
            ),
        };
        let mut response = Outgoing::new(Body::new(body));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        response
    }

    /// Healthy means that it can write, and that a linearizable read succeeds.
    async fn check_health(&self) -> Result<()> {
        let unhealthy = |reason: String| Refusal::new(tonic::Code::Unavailable, reason).into();
        self.node.check_running()?;
        let failure = self.blocking(|node| {
            Ok(node.store.data().db.stats().failure.or(node.store.directory.log.stats().failure))
        });
        if let Some(failure) = failure.await? {
            return Err(unhealthy(failure));
        }
        if let Some(alarm) = self.node.store.control().alarms.first() {
            return Err(unhealthy(format!("the alarm {:?} is raised", alarm.kind())));
        }
        let read = async { self.node.wait_until_ready().await.and(self.node.linearize().await) };
        Ok(tokio::time::timeout(Duration::from_secs(1), read)
            .await
            .map_err(|_| error::NO_LEADER)??)
    }

    /// Those that etcd has too go by its names.
    async fn metrics(&self) -> Result<String> {
        let (data, log) = self
            .blocking(|node| Ok((node.store.data().db.stats(), node.store.directory.log.stats())))
            .await?;
        let last = self.blocking(|node| Log::state(&node.store.directory)).await?.last_log_id;
        let (node, leader) = (&self.node, self.node.leader());
        let (leases, compacted) = (node.store.control().leases.ids().len(), node.store.compacted());
        let watchers = limits::WATCHERS - self.watchers.available_permits();
        #[rustfmt::skip]
        let all = [
            ("etcd_server_has_leader", "Whether a leader is known", leader.is_some().into()),
            ("etcd_server_is_leader", "Whether this member leads", (leader == Some(node.id())).into()),
            ("etcd_server_proposals_applied_total", "The index of the last applied entry", node.store.applied().map_or(0, |id| id.index)),
            ("etcd_debugging_mvcc_current_revision", "The latest revision", data.latest_ts),
            ("etcd_debugging_mvcc_compact_revision", "The oldest revision that can be read", compacted.max(0) as u64),
            ("etcd_debugging_mvcc_watcher_total", "Open watchers", watchers as u64),
            ("etcd_mvcc_db_total_size_in_bytes", "The size of the data on disk", data.disk_bytes),
            ("mvcc_lsm_raft_term", "The current term", node.term()),
            ("mvcc_lsm_log_last_term", "The term of the last entry in the Raft log", last.map_or(0, |id| id.leader_id.term)),
            ("mvcc_lsm_log_last_index", "The index of that entry", last.map_or(0, |id| id.index)),
            ("mvcc_lsm_leases", "Leases that have not ended", leases as u64),
            ("mvcc_lsm_log_bytes", "The size of the Raft log on disk", log.disk_bytes),
            ("mvcc_lsm_cache_bytes", "The memory of the block cache", data.cache_bytes),
            ("mvcc_lsm_memtable_bytes", "The memory of unflushed writes", data.memtable_bytes + log.memtable_bytes),
            ("mvcc_lsm_log_syncs", "Syncs of the Raft log", log.wal_syncs),
            ("mvcc_lsm_compaction_written_bytes", "What merges of tables have written", data.compaction_bytes_written),
        ];
        let lines = |(name, help, value): (&str, &str, u64)| {
            format!("# HELP {name} {help}.\n# TYPE {name} gauge\n{name} {value}\n")
        };
        Ok(all.map(lines).concat())
    }
}
