//! Shadow mode: compares the hit that a read would have had with the server's reply.

use std::sync::Arc;

use super::Proxy;
use crate::cache::{Entry, KeyHash};
use crate::clock::Time;
use crate::metrics::Mismatch;

pub struct Shadow {
    pub key: KeyHash,
    pub entry: Entry,
}

impl Shadow {
    pub fn compare(self, proxy: &Arc<Proxy>, reply: &[u8]) {
        proxy.metrics.shadow_hits.inc();
        if self.entry.reply() != reply {
            tokio::spawn(self.explain(proxy.clone()));
        }
    }

    /// A write may have come between the two. If so, the entry is gone once a barrier has passed.
    async fn explain(self, proxy: Arc<Proxy>) {
        if let Some(fence) = proxy.upstream.routing().fence() {
            fence.await;
        }
        if self.entry.is_fresh(Time::now()) && proxy.store.still_holds(self.key, &self.entry) {
            tracing::warn!(
                "a shadow hit differs from the server's reply, and no invalidation explains it"
            );
            proxy.metrics.shadow_mismatches[Mismatch::Unexplained].inc();
        } else {
            proxy.metrics.shadow_mismatches[Mismatch::InFlight].inc();
        }
    }
}
