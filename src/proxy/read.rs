//! A cacheable read: a hit, a share of a fill that is under way, or a new fill.

use std::sync::Arc;

use super::Proxy;
use super::dispatch::{Plan, Turn};
use super::pipeline::{Reply, Sent};
use super::routes::Place;
use super::session::{Detour, write_entry};
use super::shadow::Shadow;
use crate::cache::{Entry, Keys as KeyHashes, Lookup, Policy, Scope, Source, Store, Terms, Ticket};
use crate::clock::Time;
use crate::command::{Command, GET, Keys, MGET, Read};
use crate::config::Config;
use crate::metrics::Uncached;
use crate::resp::{Frame, OwnedRequest, Protocol, Request, Shape};
use crate::upstream::{Connection, Failure, Fetch, Lane, Shard};

/// Where a lane's fills go on one shard, and what they will depend on.
pub struct FillRoute {
    pub connection: Arc<Connection>,
    pub source: Arc<Source>,
    /// Set when that is the connection of the lane's RESP3 twin.
    pub downgrade: Option<Shape>,
}

/// `None` if the request names no key, which the server will refuse.
#[inline]
pub fn lookup<'a>(
    store: &Store,
    scope: Scope,
    request: Request<'a>,
    keys: Keys,
    read: Read,
) -> Option<(Lookup<'a>, &'a [u8])> {
    let key = request.arg(keys.first(request)?);
    Some((
        Lookup {
            key: store.hash(key),
            scope,
            command: read.id,
            args: request.identity(1..request.count()),
        },
        key,
    ))
}

impl Turn<'_> {
    #[inline]
    pub fn read(&mut self, request: Request<'_>, command: Command, read: Read) -> Plan {
        if !self.pipeline.is_empty() && !self.may_answer_early(request, command) {
            return self.forward_read(request, command, Uncached::Pipeline);
        }
        if read.id == MGET.id
            && let Some(plan) = self.mget(request, command)
        {
            return plan;
        }
        let (store, scope) = (&self.proxy.store, self.routes.lane().map(|lane| lane.scope));
        let Some((lookup, key)) =
            scope.and_then(|scope| lookup(store, scope, request, command.keys, read))
        else {
            return self.forward(request, command);
        };
        *self.ticks = self.ticks.wrapping_add(1);
        store.note_read(lookup.key, key, *self.ticks);
        let at_once = self.pipeline.is_empty() && !self.config.cache.shadow;
        let held = store.hit(&lookup, self.now, |entry| {
            if at_once && !entry.is_strict() {
                write_entry(self.output, entry);
                return None;
            }
            Some(entry.clone())
        });
        match held {
            Some(None) => self.served(),
            Some(Some(entry)) => self.serve_with_care(request, command, &lookup, entry),
            None => self.miss(request, command, read, &lookup),
        }
    }

    #[inline]
    pub fn served(&mut self) -> Plan {
        self.tally.hits += 1;
        Plan::Served
    }

    /// Whether the store already shows the client's requests in flight. A plain write has evicted its
    /// keys, and any fill since is behind it on the same connection. A signal's effect is unknown.
    fn may_answer_early(&self, request: Request<'_>, command: Command) -> bool {
        if self.pipeline.writes == 0 || self.pipeline.signals > 0 {
            return self.pipeline.signals == 0;
        }
        let on_same_connection = |place: Place| {
            let through_twin = self
                .routes
                .lane()
                .zip(self.routes.shard(place))
                .is_some_and(|(lane, shard)| uses_twin(lane, shard));
            !through_twin
                && self.routes.current(place).is_none_or(|connection| !connection.is_spent())
        };
        self.proxy.upstream.is_current(&self.routes.routing)
            && on_same_connection(self.routes.place(request, command.keys))
    }

    /// A hit that cannot simply be written out.
    fn serve_with_care(
        &mut self,
        request: Request<'_>,
        command: Command,
        lookup: &Lookup<'_>,
        entry: Entry,
    ) -> Plan {
        if self.config.cache.shadow {
            let mut plan = self.forward(request, command);
            if let Plan::Forward { shadow, .. } = &mut plan {
                self.tally.reads += 1;
                *shadow = Some(Box::new(Shadow { key: lookup.key, entry }));
            }
            return plan;
        }
        if !entry.is_strict() {
            self.pipeline.push_ready(Reply::Entry(entry), false);
            return self.served();
        }
        let place = self.routes.place(request, command.keys);
        if !self.pipeline.is_empty() {
            // It would have to wait for those and then for a barrier; the server is quicker.
            self.forward_read(request, command, Uncached::Pipeline)
        } else if self.is_vouched_for(place) {
            write_entry(self.output, &entry);
            self.served()
        } else {
            Plan::Detour(Detour::Vouch(place))
        }
    }

    fn miss(
        &mut self,
        request: Request<'_>,
        command: Command,
        read: Read,
        lookup: &Lookup<'_>,
    ) -> Plan {
        let place = match self.route(request, command) {
            Ok(place) => place,
            Err(plan) => return plan,
        };
        let joiner = || {
            let reply_to = self.pipeline.reply_to();
            move |reply: Option<_>| reply_to.deliver(reply.ok_or(Failure::Unserved))
        };
        // Twice, since another thread may begin the fill between the two steps.
        let mut why = Uncached::Pipeline;
        for _ in 0..2 {
            if !self.config.cache.shadow && self.proxy.store.join(lookup, self.now, joiner) {
                self.proxy.metrics.coalesced.inc();
                self.tally.misses += 1;
                return Plan::Awaits { place, detached: true };
            }
            match self.begin_fill(request, command.keys, read, lookup, place) {
                Ok(Some((ticket, route))) => {
                    let fetch =
                        Fetch::whole(ticket, Some(self.pipeline.reply_to()), route.downgrade);
                    fetch.send(
                        &route.connection,
                        request,
                        command.keys,
                        read.fields,
                        self.config.is_opt_in(),
                    );
                    self.tally.misses += 1;
                    return Plan::Awaits { place, detached: route.downgrade.is_some() };
                }
                Ok(None) => {}
                Err(reason) => {
                    why = reason;
                    break;
                }
            }
        }
        self.forward_read(request, command, why)
    }

    /// `None` if a fill is under way already.
    fn begin_fill(
        &self,
        request: Request<'_>,
        keys: Keys,
        read: Read,
        lookup: &Lookup<'_>,
        place: Place,
    ) -> Result<Option<(Ticket, FillRoute)>, Uncached> {
        let store = &self.proxy.store;
        let terms = admit(self.proxy, self.config, lookup, keys.of(request), self.now)?;
        let route = self.fill_route(place, read)?;
        let hashes: KeyHashes = keys.of(request).map(|key| store.hash(key)).collect();
        Ok(store
            .begin(lookup, hashes, &route.source, terms, self.now)
            .map(|ticket| (ticket, route)))
    }

    pub fn fill_route(&self, place: Place, read: Read) -> Result<FillRoute, Uncached> {
        let (Some(lane), Some(shard), Some(connection)) =
            (self.routes.lane(), self.routes.shard(place), self.routes.current(place))
        else {
            return Err(Uncached::Lease);
        };
        FillRoute::find(self.proxy, self.config, lane, shard, connection, read, self.now)
    }

    /// With NOLOOP, fills a key right behind the SET that writes it. Reading it back, rather than
    /// keeping the value sent, has the server track the key again and check the user's right to it.
    pub fn set_and_fill(&mut self, mut set: Sent) -> Sent {
        let key = Frame(&set.request).item(1).text().unwrap_or_default();
        let get = OwnedRequest::new([b"GET", key]);
        // Only the connection that tracks is spared the echo, and SET's reply is the same in both
        // protocols. But off the client's usual connection, it must travel alone.
        let is_alone = self.pipeline.is_empty() && self.is_last;
        let route = self
            .fill_route(set.place, GET)
            .ok()
            .filter(|route| route.downgrade.is_none() || is_alone);
        let Some(route) = route else { return self.queue_as_usual(set) };
        self.queue(&mut set, &route.connection);
        set.detached = route.downgrade.is_some();
        self.routes.written.note(&route.connection);
        let (store, get, keys) =
            (&self.proxy.store, get.view(), Keys::Range { first: 1, last: 1, step: 1 });
        if let Some((lookup, key)) =
            self.routes.lane().and_then(|lane| lookup(store, lane.scope, get, keys, GET))
            && let Ok(terms) = admit(self.proxy, self.config, &lookup, [key].into_iter(), self.now)
            && let Some(ticket) =
                store.begin(&lookup, KeyHashes::new(), &route.source, terms, self.now)
        {
            Fetch::whole(ticket, None, route.downgrade).send(
                &route.connection,
                get,
                keys,
                GET.fields,
                self.config.is_opt_in(),
            );
        }
        set
    }
}

/// The terms for a fill, or why there is to be none.
pub fn admit<'k>(
    proxy: &Proxy,
    config: &Config,
    lookup: &Lookup<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    now: Time,
) -> Result<Terms, Uncached> {
    let terms = terms(config, lookup, keys)?;
    if proxy.store.admits(lookup.key, now) { Ok(terms) } else { Err(Uncached::Admission) }
}

pub fn terms<'k>(
    config: &Config,
    lookup: &Lookup<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
) -> Result<Terms, Uncached> {
    if lookup.args.len() > Lookup::MAX_ARGS || keys.clone().count() > Lookup::MAX_KEYS {
        return Err(Uncached::Size);
    }
    Policy(config).terms(keys)
}

pub fn uses_twin(lane: &Lane, shard: &Shard) -> bool {
    lane.login.protocol == Protocol::Resp2 && shard.fills_need_resp3()
}

impl FillRoute {
    /// `usual` is the lane's own connection to the shard.
    pub fn find(
        proxy: &Proxy,
        config: &Config,
        lane: &Lane,
        shard: &Arc<Shard>,
        usual: &Arc<Connection>,
        read: Read,
        now: Time,
    ) -> Result<Self, Uncached> {
        let (connection, downgrade) = if uses_twin(lane, shard) {
            let shape = read.shape.ok_or(Uncached::Command)?;
            (shard.connection(proxy.upstream.resp3_twin(lane)), Some(shape))
        } else {
            (usual.clone(), None)
        };
        let source = connection.source(shard, now)?;
        // New settings revoke the sources that exist. This one might be newer than that.
        if !std::ptr::eq(config, &**proxy.config.load()) {
            return Err(Uncached::Lease);
        }
        Ok(Self { connection, source, downgrade })
    }
}
