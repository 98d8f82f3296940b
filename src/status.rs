//! What the running proxy tells the admin plane about itself, beyond its counters.

use serde::Serialize;

/// The admin plane's view of the proxy.
pub(crate) trait Inspect: Send + Sync + 'static {
    /// Brings the gauges up to date. Called before each scrape.
    fn refresh_gauges(&self);
    fn status(&self) -> Status;
    /// False once shutdown has begun. Never depends on the upstream.
    fn is_ready(&self) -> bool;
}

#[derive(Debug, Serialize)]
pub(crate) struct Status {
    /// `standalone`, `cluster`, `sentinel`, or `unknown` until the upstream has answered.
    pub topology: &'static str,
    pub shards: Vec<ShardStatus>,
    pub hottest_keys: Vec<KeyCount>,
    pub most_invalidated_keys: Vec<KeyCount>,
}

#[derive(Debug, Serialize)]
pub(crate) struct ShardStatus {
    pub address: String,
    pub caching: bool,
    /// `redirect`, `resp3` or `none`.
    pub transport: &'static str,
    /// Why the shard is not caching.
    pub problem: Option<String>,
    /// The round trip of the last barrier.
    pub barrier_seconds: Option<f64>,
    pub connections: usize,
}

/// A key, cut short and with its unprintable bytes escaped, and an estimate of its recent count.
#[derive(Debug, Serialize)]
pub(crate) struct KeyCount {
    pub key: String,
    pub count: u64,
}
