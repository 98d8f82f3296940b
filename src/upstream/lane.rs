//! Lanes: the clients that can share connections and entries, because their credentials, database
//! and protocol version are the same.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Login, Upstream};
use crate::cache::Scope;
use crate::clock::Time;
use crate::resp::Protocol;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// More lanes without a client than this are closed without waiting for `idle_timeout`.
const MAX_IDLE: usize = 32;

pub struct Lane {
    pub login: Login,
    pub scope: Scope,
    resp3_twin: OnceLock<Arc<Lane>>,
    /// See [`Upstream::shares_mget`].
    pub(super) mget_verdict: AtomicU64,
    pub(super) mget_asking: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub(super) struct Lanes {
    registry: Mutex<Registry>,
    /// Many have been opened since the last sweep.
    crowded: Notify,
}

#[derive(Default)]
struct Registry {
    /// Each with the last time that it was seen in use.
    lanes: HashMap<Login, (Arc<Lane>, Time)>,
    opened: u64,
}

impl Upstream {
    /// Only for credentials that the server has accepted from this client.
    pub fn lane(&self, login: &Login) -> Arc<Lane> {
        let registry = &mut *self.lanes.registry.lock();
        if let Some((lane, used)) = registry.lanes.get_mut(login) {
            *used = Time::now();
            return lane.clone();
        }
        let scope = registry.new_scope();
        if registry.opened.is_multiple_of(MAX_IDLE as u64 / 4) {
            self.lanes.crowded.notify_one();
        }
        let lane = Arc::new(Lane {
            login: login.clone(),
            scope,
            resp3_twin: OnceLock::new(),
            mget_verdict: 0.into(),
            mget_asking: Default::default(),
        });
        registry.lanes.insert(login.clone(), (lane.clone(), Time::now()));
        lane
    }

    /// The lane whose connections fill this one's entries when invalidations come over RESP3.
    pub fn resp3_twin<'a>(&self, lane: &'a Lane) -> &'a Lane {
        match lane.login.protocol {
            Protocol::Resp3 => lane,
            Protocol::Resp2 => lane.resp3_twin.get_or_init(|| {
                self.lane(&Login { protocol: Protocol::Resp3, ..lane.login.clone() })
            }),
        }
    }
}

impl Registry {
    fn new_scope(&mut self) -> Scope {
        loop {
            self.opened += 1;
            let scope = Scope(self.opened as u32);
            let wrapped = self.opened > u32::MAX.into();
            if !wrapped || self.lanes.values().all(|(lane, _)| lane.scope != scope) {
                return scope;
            }
        }
    }

    fn remove_idle(&mut self, now: Time, idle_timeout: Duration) -> Vec<Scope> {
        let mut idle = Vec::new();
        for (lane, used) in self.lanes.values_mut() {
            if Arc::strong_count(lane) > 1 {
                *used = now;
            } else {
                idle.push((*used, lane.clone()));
            }
        }
        idle.sort_by_key(|(used, _)| std::cmp::Reverse(*used));
        let expired = idle
            .iter()
            .enumerate()
            .filter(|(rank, (used, _))| *rank >= MAX_IDLE || *used + idle_timeout <= now);
        expired
            .filter_map(|(_, (_, lane))| self.lanes.remove(&lane.login))
            .map(|(lane, _)| lane.scope)
            .collect()
    }
}

pub(super) async fn close_idle(upstream: Arc<Upstream>) {
    loop {
        let _ = tokio::time::timeout(SWEEP_INTERVAL, upstream.lanes.crowded.notified()).await;
        let idle_timeout = upstream.context.config.load().upstream.idle_timeout;
        upstream.judges.close_idle(Time::now(), idle_timeout);
        let scopes = upstream.lanes.registry.lock().remove_idle(Time::now(), idle_timeout);
        for shard in upstream.routing().shards() {
            scopes.iter().for_each(|&scope| shard.close_lane(scope));
        }
    }
}
