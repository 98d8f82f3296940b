//! Closes connections that have gone silent.
//!
//! Silence alone proves nothing: behind a slow command every connection is silent, and closing them
//! would fail writes that a direct client would have waited for. So a connection is given up only
//! when the server answers a new one, or cannot be reached at all.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::connection::Role;
use super::{Connection, Credentials, Failure, Login, Shard};
use crate::clock::Time;
use crate::metrics::{ConnectionKind, FlushCause, UpstreamError};
use crate::resp::Frame;

const INTERVAL: Duration = Duration::from_millis(250);
/// Losing the link or the control connection fails no request, so they are given up sooner.
const LEAST_LINK_PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn run(shard: &Shard) {
    let context = &shard.context;
    loop {
        sleep(INTERVAL).await;
        let config = context.config.load_full();
        let silent_since = |connection: &Connection| {
            let patience = match connection.role {
                Role::Link | Role::Control => {
                    config.cache.max_staleness.saturating_mul(2).max(LEAST_LINK_PATIENCE)
                }
                Role::Data => config.upstream.timeout,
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

/// The server takes a new connection, and is busy, paused or silent on that one too.
async fn is_stalled(shard: &Shard, patience: Duration) -> bool {
    if shard.context.dialer.connect(shard.destination()).await.is_err() {
        return false;
    }
    let probe = async {
        let mut wire =
            shard.dial(ConnectionKind::Control, &Login::of(Credentials::Proxy), &[]).await.ok()?;
        // No such script exists, but unlike PING this waits while writes are paused.
        wire.call(["EVALSHA", &"0".repeat(40), "0"]).await.ok()
    };
    let answer = timeout(patience.min(LEAST_LINK_PATIENCE).mul_f64(0.9), probe).await;
    answer.map_or(true, |reply| reply.is_some_and(|reply| Frame(&reply).fails_with("BUSY")))
}
