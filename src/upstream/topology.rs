//! Finds out what kind of upstream this is, and keeps the routing up to date.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::cluster::ClusterWatch;
use super::sentinel::SentinelWatch;
use super::{Credentials, Failure, Login, Routing, Shard, Topology, Upstream, Wire};
use crate::command::Catalog;
use crate::config::{Address, Target};
use crate::metrics::ConnectionKind;
use crate::net::Backoff;
use crate::resp::{Frame, encode};

/// However many redirects and lost connections ask for it.
const LEAST_INTERVAL: Duration = Duration::from_millis(50);
/// While a shard is down a failover may be under way.
const TROUBLED_INTERVAL: Duration = Duration::from_millis(300);
/// How long the first clients wait for the links, so that their first reads are cached.
const LINK_PATIENCE: Duration = Duration::from_secs(1);

enum Watch {
    /// A standalone server, or seeds that have not answered yet.
    Seeds(Vec<Address>),
    Cluster(ClusterWatch),
    Sentinel(SentinelWatch),
}

pub(super) async fn follow(upstream: Arc<Upstream>) {
    let settings = upstream.context.config.load().upstream.clone();
    let mut watch = match settings.url.target {
        Target::Servers(seeds) => Watch::Seeds(seeds),
        Target::Sentinel { sentinels, name } => {
            Watch::Sentinel(SentinelWatch::start(&upstream.context, sentinels, name))
        }
    };
    let mut backoff = Backoff::up_to(Duration::from_secs(1));
    let mut reported = None;
    loop {
        let result = watch.refresh(&upstream).await;
        let problem = result.as_ref().err().map(Failure::to_string);
        match &problem {
            _ if problem == reported => {}
            Some(why) => tracing::warn!(why, "cannot find the upstream; trying again"),
            None => tracing::info!("found the upstream"),
        }
        reported = problem;
        let pause = match result {
            Ok(()) => {
                backoff.reset();
                settings.recheck_interval.mul_f64(0.9)
            }
            Err(failure) => {
                let unknown = Routing { failure: Some(failure), ..Routing::default() };
                upstream.reroute(|old| {
                    old.shards.iter().all(|shard| shard.is_retired()).then_some(unknown)
                });
                backoff.delay()
            }
        };
        sleep(LEAST_INTERVAL.min(pause)).await;
        let _ = timeout(pause.saturating_sub(LEAST_INTERVAL), prompted(&upstream)).await;
    }
}

async fn prompted(upstream: &Upstream) {
    while timeout(TROUBLED_INTERVAL, upstream.context.refresh.notified()).await.is_err() {
        if upstream.routing().shards.iter().any(|shard| shard.is_troubled()) {
            return;
        }
    }
}

impl Watch {
    async fn refresh(&mut self, upstream: &Upstream) -> Result<(), Failure> {
        if let Self::Seeds(seeds) = self {
            if upstream.routing().shards.iter().any(|shard| !shard.is_retired()) {
                return Ok(());
            }
            let (seed, is_cluster) = first_to_answer(upstream, seeds).await?;
            if !is_cluster {
                upstream.route_all_to(seed, Topology::Standalone).await;
                return Ok(());
            }
            *self = Self::Cluster(ClusterWatch::new(std::mem::take(seeds)));
        }
        match self {
            Self::Seeds(_) => Ok(()),
            Self::Cluster(cluster) => cluster.refresh(upstream).await,
            Self::Sentinel(sentinel) => sentinel.refresh(upstream).await,
        }
    }
}

/// A seed, and whether it belongs to a cluster.
async fn first_to_answer(
    upstream: &Upstream,
    seeds: &[Address],
) -> Result<(Address, bool), Failure> {
    let mut last = Failure::unreachable("no upstream is set");
    for seed in seeds {
        match upstream
            .ask_once(seed, |mut wire| async move { wire.call(["HELLO", "2"]).await })
            .await
        {
            Ok(hello) if Frame(&hello).field("mode").is("sentinel") => {
                last = Failure::unreachable(format!(
                    "{seed} is a sentinel: use redis+sentinel://{seed}/<name>"
                ));
            }
            Ok(hello) => return Ok((seed.clone(), Frame(&hello).field("mode").is("cluster"))),
            // The clients may have credentials that work. The shard will say what is wrong.
            Err(failure) if failure.is_denial() => return Ok((seed.clone(), false)),
            Err(failure) => last = failure,
        }
    }
    Err(last)
}

impl Upstream {
    /// A short conversation, as the proxy's user, with a server that is not a shard yet.
    pub(super) async fn ask_once<T, F>(
        &self,
        address: &Address,
        talk: impl FnOnce(Wire) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = std::io::Result<T>>,
    {
        let dialer = &self.context.dialer;
        let login = Login::of(Credentials::Proxy);
        let wire =
            dialer.open(address.into(), ConnectionKind::Control, &login, &[encode::PING]).await?;
        dialer
            .in_time(talk(wire))
            .await
            .map_err(|error| Failure::unreachable(format!("{address}: {error}")))
    }

    pub(super) async fn route_all_to(&self, address: Address, topology: Topology) {
        let shards = vec![Shard::start(&self.context, address, topology)];
        self.prepare(&shards).await;
        self.reroute(|_| Some(Routing { topology, shards, ..Routing::default() }));
    }

    /// Before the first routing: learns the commands, and gives the links a moment.
    pub(super) async fn prepare(&self, shards: &[Arc<Shard>]) {
        let (Some(first), true) = (shards.first(), self.routing().shards.is_empty()) else {
            return;
        };
        let catalog = async {
            if let Ok(commands) = first.control().call(&encode::words(["COMMAND"])).await {
                self.catalog.store(Arc::new(Catalog::parse(Frame(&commands))));
            }
        };
        let links = join_all(shards.iter().map(|shard| shard.settled.cancelled()));
        let _ = timeout(LINK_PATIENCE, async { tokio::join!(catalog, links) }).await;
    }
}
