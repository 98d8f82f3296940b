//! The proxy in front of a real Cluster.

mod clients;
mod failover;
mod migration;
mod one_server;
mod pitfalls;
mod shards;

use crate::rig::FOREVER;
use crate::support::cluster::Cluster;
use crate::support::{Proxy, ProxyBuilder};

/// A proxy that learns of changes from redirects and lost connections alone.
fn patient(cluster: &Cluster) -> ProxyBuilder {
    Proxy::builder(&cluster.seed(1))
        .env("NEARSIDE_CACHE_MAX_STALENESS", FOREVER)
        .env("NEARSIDE_UPSTREAM_TIMEOUT", FOREVER)
        .env("NEARSIDE_UPSTREAM_RECHECK_INTERVAL", FOREVER)
}

/// Runs named checks against one cluster, which takes seconds to form. Each gets a proxy of its
/// own and empty servers, and all run even if one fails.
macro_rules! on_one_cluster {
    ($($check:ident),+ $(,)?) => {{
        let cluster = Cluster::start();
        let mut failed = Vec::new();
        $(
            cluster.nodes.iter().for_each(|node| drop(node.server.run("FLUSHALL")));
            let check = std::panic::AssertUnwindSafe(|| $check(&cluster));
            if std::panic::catch_unwind(check).is_err() {
                failed.push(stringify!($check));
            }
            cluster.heal();
        )+
        assert!(failed.is_empty(), "failed: {failed:#?}");
    }};
}
use on_one_cluster;
