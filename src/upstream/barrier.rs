//! The barrier: a PING on the link and on every tracking data connection.
//!
//! When all have answered, each write made before it was sent has been applied to the store: the
//! link's answer comes behind those writes' invalidations, and a data connection's shows that the
//! server still remembered its keys. The lease, the fence and strict reads are all made of this.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{Connection, Credentials, Login, Routing, Shard};
use crate::cache::{Scope, Source};
use crate::clock::Time;
use crate::config::Mode;
use crate::resp::{Frame, Protocol, encode};

/// Below any `timeout` that a server is likely to have.
const LONGEST_HEARTBEAT: Duration = Duration::from_secs(15);

pub(super) struct Barrier {
    rounds: Mutex<Rounds>,
    /// The number of the last round that passed.
    passed: watch::Sender<u64>,
    wanted: Notify,
}

#[derive(Default)]
struct Rounds {
    begun: u64,
    /// When the round in progress was sent.
    pending: Option<Time>,
    round_trip: Option<Duration>,
}

impl Default for Barrier {
    fn default() -> Self {
        Self { rounds: Mutex::default(), passed: watch::Sender::new(0), wanted: Notify::new() }
    }
}

impl Barrier {
    pub fn is_overdue(&self, now: Time, max_staleness: Duration) -> bool {
        self.rounds.lock().pending.is_some_and(|sent| sent + max_staleness <= now)
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.rounds.lock().round_trip
    }

    /// Asks for a round that begins after this call. Everyone who asks meanwhile shares it.
    pub fn next(&self) -> impl Future<Output = ()> + use<> {
        let (round, mut passed) = (self.rounds.lock().begun + 1, self.passed.subscribe());
        self.wanted.notify_one();
        async move { drop(passed.wait_for(|&passed| passed >= round).await) }
    }
}

impl Shard {
    /// Ends when no hit from this shard can miss a write made before the call: because a later
    /// barrier has passed, or because the leases from earlier ones have run out. `None` if that is
    /// so already.
    pub fn fence(&self) -> Option<impl Future<Output = ()> + use<>> {
        // Read before the leases, which a round renews before it stops being pending.
        let pending = self.barrier.rounds.lock().pending;
        let mut leased_until = None;
        self.any_connection(|connection| {
            let queue = connection.queue.lock();
            let source = queue.tracking.source().filter(|source| source.has_dependents());
            leased_until = leased_until.max(source.map(|source| source.lease()));
            false
        });
        let renewable = pending.map(|sent| sent + self.context.config.load().cache.max_staleness);
        let deadline = leased_until?.max(renewable.unwrap_or_default());
        (Time::now() < deadline).then(|| {
            let passed = self.barrier.next();
            async move {
                tokio::select! {
                    biased;
                    () = passed => {}
                    () = deadline.reached() => {}
                }
            }
        })
    }

    /// Sends a barrier whether or not anything is cached, and says how long it took.
    pub async fn time_barrier(self: &Arc<Self>) -> Option<Duration> {
        // A tracking data connection for it to cross.
        let protocol = if self.fills_need_resp3() { Protocol::Resp3 } else { Protocol::Resp2 };
        let connection =
            self.data_connection(Scope(0), &Login { protocol, ..Login::of(Credentials::Proxy) });
        let source = connection.source(self, Time::now()).ok()?;
        let rounds = async {
            // The first also waits for the connection to open.
            self.barrier.next().await;
            self.barrier.next().await;
        };
        tokio::time::timeout(self.context.config.load_full().upstream.timeout, rounds)
            .await
            .ok()?;
        self.barrier.round_trip().filter(|_| !source.is_revoked())
    }
}

impl Routing {
    /// A fence on every shard that has entries.
    pub fn fence(&self) -> Option<impl Future<Output = ()> + use<>> {
        let fences: Vec<_> = self.shards().iter().filter_map(|shard| shard.fence()).collect();
        (!fences.is_empty()).then_some(async move {
            for fence in fences {
                fence.await;
            }
        })
    }
}

pub(super) async fn run(shard: &Shard) {
    let (context, barrier) = (&shard.context, &shard.barrier);
    let (mut sent, mut requests) = (Time::now(), 0);
    loop {
        // A busy proxy renews early, so that a slow round does not suspend its hits. An idle one
        // spares the server.
        let busy = std::mem::replace(&mut requests, context.metrics.requests.get()) != requests;
        let interval =
            context.config.load().cache.max_staleness.mul_f64(if busy { 0.4 } else { 0.6 });
        tokio::select! {
            biased;
            () = barrier.wanted.notified() => {}
            () = (sent + interval.min(LONGEST_HEARTBEAT)).reached() => {}
        }
        sent = Time::now();
        let number = {
            let mut rounds = barrier.rounds.lock();
            rounds.pending = Some(sent);
            rounds.begun += 1;
            rounds.begun
        };
        let passed = round(shard, sent).await;
        let mut rounds = barrier.rounds.lock();
        rounds.pending = None;
        if passed {
            let took = *rounds.round_trip.insert(Time::now().since(sent));
            context.metrics.barrier_latency.observe(took.as_secs_f64());
            barrier.passed.send_replace(number);
        }
    }
}

async fn round(shard: &Shard, sent: Time) -> bool {
    let config = shard.context.config.load_full();
    let tracked = |connection: Arc<Connection>| {
        Some((Arc::downgrade(&connection.current_source()?), connection))
    };
    let (sources, data): (Vec<Weak<Source>>, Vec<_>) =
        shard.connections().into_iter().filter_map(tracked).unzip();
    // Looked up after the sources, so that it is the link that they depend on, or a newer one.
    let link = shard.feed.load().as_ref().as_ref().ok().and_then(|feed| feed.link.clone());
    let mut passed = ping(link.iter().chain(&data)).await;
    // Broadcasts are built at the end of the server's turn, and a first answer can overtake them.
    if config.tracking.mode == Mode::Broadcast && !data.is_empty() {
        passed &= if link.is_some() { ping(link.iter()).await } else { ping(data.iter()).await };
    }
    if link.is_some_and(|link| link.is_spent()) {
        sources
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|source| shard.context.store.revoke(&source));
    } else if passed {
        sources
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|source| source.renew(sent + config.cache.max_staleness));
    }
    passed
}

/// A connection that is lost takes its entries with it, which serves as well as an answer. An error
/// keeps its place in line like any reply, except BUSY, which is given in the middle of a script.
async fn ping(connections: impl Iterator<Item = &Arc<Connection>>) -> bool {
    let answer = |connection: &Arc<Connection>| {
        connection.ended.clone().run_until_cancelled_owned(connection.call(&encode::PING))
    };
    let answers = join_all(connections.map(answer).collect::<Vec<_>>()).await;
    !answers.iter().flatten().flatten().any(|answer| Frame(answer).fails_with("BUSY"))
}
