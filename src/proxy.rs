//! The clients' side: accepts them, chooses hit, fill or forward for each request, and replies in
//! order.
//!
//! A client is served in one of three ways at a time, and changes between them only when it is owed
//! nothing, which is what keeps its requests in order:
//!
//! - **pipelined** (`dispatch`, `runs`, `read`, `pipeline`): hits, and requests on shared connections;
//! - **alone** (`alone`, `handshake`, `scatter`): one request that takes several steps;
//! - **relayed** (`relay`, `own`): on a connection of the client's own.

mod accept;
mod alone;
mod client;
mod courier;
mod dispatch;
mod explain;
mod handshake;
mod impersonate;
mod mget;
mod own;
mod own_errand;
mod pipeline;
mod read;
mod relay;
mod relay_cluster;
mod routes;
mod runs;
mod scatter;
mod session;
mod shadow;
mod spread;
mod state;
mod transaction;
mod tunnel;
mod wait;
mod welcome;
mod written;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;

pub use accept::accept;

use crate::cache::Store;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::upstream::Upstream;

/// What all clients share.
pub struct Proxy {
    pub config: Arc<ArcSwap<Config>>,
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    pub upstream: Arc<Upstream>,
    pub draining: Draining,
}

/// Tells clients to finish what is in flight and go.
#[derive(Default)]
pub struct Draining {
    /// Looked at on every turn, where the token would be a lock that all clients share.
    begun: AtomicBool,
    wake: CancellationToken,
}

/// The client's connection is to be closed, after the replies that it has been given.
#[derive(Debug)]
struct Closed;

impl Draining {
    pub fn begin(&self) {
        self.begun.store(true, std::sync::atomic::Ordering::Release);
        self.wake.cancel();
    }

    #[inline]
    pub fn has_begun(&self) -> bool {
        self.begun.load(std::sync::atomic::Ordering::Acquire)
    }
}
