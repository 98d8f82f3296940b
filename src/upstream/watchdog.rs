//! Closes connections that have gone silent.
//!
//! Silence alone proves nothing: behind a slow command every connection is silent, and closing them
//! would fail writes that a direct client would have waited for. So a connection is given up only
//! when the server answers a new one, or cannot be reached at all.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::connection::Role;
use super::{Connection, Failure, Shard};
use crate::clock::Time;
use crate::metrics::{ConnectionKind, FlushCause, UpstreamError};

const INTERVAL: Duration = Duration::from_millis(250);
/// Losing the link fails no request, so it is given up sooner.
const LEAST_LINK_PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn run(shard: &Shard) {
    let context = &shard.context;
    loop {
        sleep(INTERVAL).await;
        let config = context.config.load_full();
        let silent_since = |connection: &Connection| {
            let patience = match connection.role {
                Role::Link => config.cache.max_staleness.saturating_mul(2).max(LEAST_LINK_PATIENCE),
                _ => config.upstream.timeout,
            };
            connection
                .owed_since()
                .filter(|&since| since + patience < Time::now() && connection.failure().is_none())
        };
        let mut suspects = Vec::new();
        for connection in shard.connections() {
            connection.queue.lock().limit = config.limits.max_in_flight;
            suspects.extend(silent_since(&connection).map(|since| (connection, since)));
        }
        if suspects.is_empty() || is_stalled(shard, config.upstream.timeout).await {
            continue;
        }
        // A server that has just come out of a slow command may have answered the newcomer first.
        sleep(INTERVAL).await;
        for (connection, _) in
            suspects.iter().filter(|(connection, since)| connection.owed_since() == Some(*since))
        {
            tracing::warn!(shard = %shard.address, role = ?connection.role, "closing a connection that stopped answering");
            context.metrics.upstream_errors[UpstreamError::Silent].inc();
            if connection.current_source().is_some() {
                context.metrics.flushes[FlushCause::ConnectionLost].inc();
            }
            connection.close(Failure::Lost);
            context.refresh.notify_one();
        }
    }
}

/// The server takes a new connection and does not answer on that one either.
async fn is_stalled(shard: &Shard, patience: Duration) -> bool {
    let dialer = &shard.context.dialer;
    let Ok(tcp) = dialer.connect(shard.destination()).await else { return false };
    let ping = async {
        dialer.wire(tcp, &shard.address, ConnectionKind::Control).await?.call(["PING"]).await
    };
    timeout(patience.min(LEAST_LINK_PATIENCE), ping).await.is_err()
}
