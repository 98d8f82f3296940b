//! Which shard a request goes to. A routing never changes; a new one replaces it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Failure, Shard, Upstream};
use crate::clock::Time;
use crate::config::Address;

/// How long requests wait for a fresh attempt to find a server that was not there, and how often
/// they may ask for one.
const RETRY_PATIENCE: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Topology {
    #[default]
    Unknown,
    Standalone,
    Cluster,
    Sentinel,
}

#[derive(Clone, Default)]
pub struct Routing {
    pub topology: Topology,
    pub(super) version: u64,
    /// In the order of their first slots, so that every proxy has the same first shard.
    pub(super) shards: Vec<Arc<Shard>>,
    /// For each slot, an index into `shards`. Empty unless this is a cluster.
    pub(super) owners: Vec<u16>,
    /// Why there are no shards, once that is known.
    pub(super) failure: Option<Failure>,
}

#[derive(Default)]
pub(super) struct Published {
    current: ArcSwap<Routing>,
    version: AtomicU64,
    changed: Notify,
    writing: Mutex<()>,
    last_retry: Mutex<Option<Time>>,
}

impl Topology {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Standalone => "standalone",
            Self::Cluster => "cluster",
            Self::Sentinel => "sentinel",
        }
    }
}

impl Routing {
    #[inline]
    pub fn is_cluster(&self) -> bool {
        self.topology == Topology::Cluster
    }

    #[inline]
    pub fn shards(&self) -> &[Arc<Shard>] {
        &self.shards
    }

    /// An index into [`shards`](Self::shards), if there are any. A slot that nobody owns goes to the
    /// home shard, which will say so.
    #[inline]
    pub fn index_for(&self, slot: Option<u16>) -> usize {
        if self.shards.len() < 2 {
            return 0;
        }
        let owner = slot
            .and_then(|slot| self.owners.get(usize::from(slot)))
            .map(|&owner| usize::from(owner));
        owner.filter(|&owner| owner < self.shards.len()).unwrap_or_else(|| self.home_index())
    }

    pub fn shard_for(&self, slot: Option<u16>) -> Result<&Arc<Shard>, Failure> {
        self.shards.get(self.index_for(slot)).ok_or_else(|| self.why_empty())
    }

    /// Where requests without a key go.
    pub fn home(&self) -> Result<&Arc<Shard>, Failure> {
        self.shard_for(None)
    }

    pub(super) fn find(&self, address: &Address) -> Option<usize> {
        self.shards.iter().position(|shard| shard.address == *address)
    }

    fn home_index(&self) -> usize {
        self.shards.iter().position(|shard| !shard.is_troubled()).unwrap_or(0)
    }

    fn why_empty(&self) -> Failure {
        self.failure
            .clone()
            .unwrap_or_else(|| Failure::unreachable("still connecting to the upstream"))
    }
}

impl Upstream {
    pub fn routing(&self) -> Arc<Routing> {
        self.routing.current.load_full()
    }

    #[inline]
    pub fn is_current(&self, routing: &Routing) -> bool {
        self.routing.version.load(Ordering::Acquire) == routing.version
    }

    /// A routing with at least one shard. Fails promptly if the last attempt to find one did.
    pub async fn ready(&self) -> Result<Arc<Routing>, Failure> {
        let changed = self.routing.changed.notified();
        let routing = self.routing();
        if !routing.shards.is_empty() {
            return Ok(routing);
        }
        let deadline = match routing.failure {
            None => {
                Time::now() + self.context.config.load().upstream.connect_timeout + RETRY_INTERVAL
            }
            Some(_) => self.ask_for_retry() + RETRY_PATIENCE,
        };
        if routing.failure.is_none() || Time::now() < deadline {
            let _ = tokio::time::timeout(deadline.since(Time::now()), changed).await;
        }
        let routing = self.routing();
        routing.home()?;
        Ok(routing)
    }

    /// Puts a question that any shard can answer to the home shard, and again if home moves meanwhile.
    pub(super) async fn ask_home<T, F>(&self, ask: impl Fn(Arc<Shard>) -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        loop {
            let home = self.ready().await?.home()?.clone();
            let moved = async {
                while self.routing().home().is_ok_and(|current| Arc::ptr_eq(current, &home)) {
                    tokio::time::sleep(RETRY_PATIENCE).await;
                }
            };
            tokio::select! {
                biased;
                answer = ask(home.clone()) => return answer,
                () = moved => {}
            }
        }
    }

    /// Waits for the first attempt to find the upstream, however long it takes.
    pub async fn first_routing(&self) -> Result<Arc<Routing>, Failure> {
        let changed = self.routing.changed.notified();
        if self.routing().version == 0 {
            changed.await;
        }
        let routing = self.routing();
        routing.home()?;
        Ok(routing)
    }

    /// The server may have started just now. Returns when the attempt was asked for.
    fn ask_for_retry(&self) -> Time {
        let (mut last, now) = (self.routing.last_retry.lock(), Time::now());
        last.filter(|&last| now < last + RETRY_INTERVAL).unwrap_or_else(|| {
            self.context.refresh.notify_one();
            *last.insert(now)
        })
    }

    /// Replaces the routing with what `change` makes of it, and retires the shards left out.
    pub(super) fn reroute(&self, change: impl FnOnce(&Routing) -> Option<Routing>) {
        let published = &self.routing;
        let _writing = published.writing.lock();
        let old = self.routing();
        let Some(mut new) = change(&old) else { return };
        // Before the new one is seen: a fence looks only at the shards that are in it.
        let kept = |shard: &&Arc<Shard>| new.shards.iter().any(|other| Arc::ptr_eq(shard, other));
        old.shards.iter().filter(|shard| !kept(shard)).for_each(|shard| shard.retire());
        new.version = old.version + 1;
        published.current.store(Arc::new(new));
        published.version.store(old.version + 1, Ordering::Release);
        published.changed.notify_waiters();
    }
}
