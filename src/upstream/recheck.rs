//! Looks, every `recheck_interval`, for the changes that the server does not announce: SWAPDB, ACL
//! edits and a primary that has become a replica.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::link::Problem;
use super::tracking::info_field;
use super::{Shard, Topology};
use crate::metrics::FlushCause;
use crate::resp::{Frame, encode};

/// However often writes are refused, the server is asked no more often than this.
const LEAST_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Recheck {
    counters: Option<Counters>,
    was_primary: bool,
    warned: bool,
}

/// How often the server has run the commands that matter.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Counters {
    swapdb: u64,
    acl: u64,
    config: u64,
    /// Rises with every recheck, unless the counters were reset.
    info: u64,
}

impl Recheck {
    /// A little early, so that the round trip fits in the interval too.
    pub async fn due(&self, shard: &Shard) {
        let interval = shard.context.config.load().upstream.recheck_interval.mul_f64(0.9);
        sleep(interval.min(LEAST_INTERVAL)).await;
        let _ =
            timeout(interval.saturating_sub(LEAST_INTERVAL), shard.recheck_now.notified()).await;
    }

    /// Fails if the shard must not be cached from.
    pub async fn run(&mut self, shard: &Arc<Shard>) -> Result<(), Problem> {
        let control = shard.control();
        let write_refused = shard.write_refused.swap(false, Relaxed);
        let hello = control.call(&encode::words(["HELLO", "2"]));
        let stats = control.call(&encode::words(["INFO", "commandstats"]));
        // A failure reads like a refusal: either way nothing was learnt.
        let [hello, stats] = [hello.await, stats.await]
            .map(|outcome| outcome.unwrap_or_else(|failure| failure.reply()));
        self.compare_counters(shard, Frame(&stats));
        self.check_role(shard, Frame(&hello), write_refused).await
    }

    fn compare_counters(&mut self, shard: &Shard, stats: Frame<'_>) {
        if stats.is_error() {
            // So that new clients, at least, are judged afresh.
            shard.context.access_changed();
            if !std::mem::replace(&mut self.warned, true) {
                let why = stats.string();
                tracing::warn!(shard = %shard.address, why, "without INFO, max_ttl is the bound for SWAPDB and ACL edits made elsewhere");
            }
            return;
        }
        let now = Counters::read(&stats.string());
        // With nothing to compare with, what was filled while INFO was denied is in doubt.
        let Some(before) = self.counters.replace(now) else { return shard.revoke_sources() };
        let was_reset = now.info <= before.info && before.info > 0;
        if now.acl != before.acl || was_reset {
            shard.context.access_changed();
            shard.flush(FlushCause::Acl);
        } else if now.swapdb != before.swapdb {
            shard.flush(FlushCause::SwapDb);
        }
        if now.config != before.config {
            // It may have set `requirepass`, which matters to new clients only.
            shard.context.access_changed();
        }
    }

    async fn check_role(
        &mut self,
        shard: &Shard,
        hello: Frame<'_>,
        write_refused: bool,
    ) -> Result<(), Problem> {
        let role = hello.field("role");
        let (is_primary, is_replica) = (role.is("master"), role.is("replica") || role.is("slave"));
        let demoted = is_replica && self.was_primary;
        self.was_primary = is_primary || (self.was_primary && !is_replica);
        if shard.topology != Topology::Standalone {
            if is_replica {
                shard.context.refresh.notify_one();
                return Err(Problem::Down("the server is a replica".into()));
            }
        } else if demoted
            // The shared connections lead somewhere else than a newer one does.
            || (write_refused && is_primary)
            || hello.field("mode").is("cluster")
            || (is_replica && name_has_moved(shard).await)
        {
            tracing::warn!(shard = %shard.address, "the server's role changed, so the proxy connects anew");
            shard.flush(FlushCause::Topology);
            shard.retire();
            shard.context.refresh.notify_one();
        }
        Ok(())
    }
}

async fn name_has_moved(shard: &Shard) -> bool {
    let Some(pinned) = *shard.pinned.lock() else { return false };
    let resolved = tokio::net::lookup_host((&*shard.address.host, shard.address.port)).await;
    resolved.is_ok_and(|mut addresses| addresses.all(|address| address != pinned))
}

impl Counters {
    fn read(stats: &str) -> Self {
        let calls = |command: &&str| {
            let line = info_field(stats, &format!("cmdstat_{command}"))?;
            line.strip_prefix("calls=")?.split(',').next()?.parse::<u64>().ok()
        };
        let sum = |commands: &[&str]| commands.iter().filter_map(calls).fold(0, u64::wrapping_add);
        // Redis 6.2 has one counter for all of a command's subcommands.
        Self {
            swapdb: sum(&["swapdb"]),
            acl: sum(&["acl", "acl|setuser", "acl|deluser", "acl|load"]),
            config: sum(&["config", "config|set"]),
            info: sum(&["info"]),
        }
    }
}
