//! MGET, put together from the entries that GET uses.
//!
//! The entries were read at different times. Against this proxy's own writes the reply is still one
//! snapshot, because it is used only if no write of several keys overlapped the putting together.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use smallvec::SmallVec;

use super::Proxy;
use super::courier::{Attempts, Courier, Errand, Fatal};
use super::dispatch::{Plan, Turn, spreads};
use super::pipeline::Reply;
use super::read::{FillRoute, admit};
use super::session::{Detour, write_entry};
use super::spread::group_by_slot;
use crate::cache::{Entry, KeyHash, Lookup, Policy, Store, Ticket};
use crate::clock::Time;
use crate::command::{Command, GET, MGET, MGET_NIL};
use crate::config::Config;
use crate::metrics::Uncached;
use crate::resp::{Frame, OwnedRequest, Request, encode};
use crate::upstream::{Failure, Fetch, Lane, Mailbox, Outcome, ReplyTo};

/// Looking up more would hold other clients up for longer than the server takes to answer.
const MAX_KEYS: usize = 4096;

/// What the store has for each of an MGET's keys.
pub struct Found {
    elements: SmallVec<[(KeyHash, Option<Entry>); 32]>,
    /// `None` if a write of several keys was in flight.
    mark: Option<u64>,
}

impl Found {
    /// `None` if the reply must be one snapshot from the server, and so cached whole.
    pub fn look_up(
        store: &Store,
        config: &Config,
        lane: &Lane,
        request: Request<'_>,
        now: Time,
    ) -> Option<Self> {
        if config.cache.shadow || !(2..=MAX_KEYS + 1).contains(&request.count()) {
            return None;
        }
        let mut found = Self {
            elements: request.args(1).map(|key| (store.hash(key), None)).collect(),
            mark: None,
        };
        found.mark = found.current_mark(store);
        for (index, (hash, entry)) in found.elements.iter_mut().enumerate() {
            let get = element_lookup(*hash, lane, request, index);
            *entry = store
                .hit(&get, now, Entry::clone)
                .or_else(|| store.hit(&Lookup { command: MGET_NIL.id, ..get }, now, Entry::clone));
            let is_strict = match entry {
                Some(entry) => entry.is_strict(),
                None => Policy(config)
                    .terms([request.arg(index + 1)].into_iter())
                    .is_ok_and(|terms| terms.strict),
            };
            if is_strict {
                return None;
            }
        }
        Some(found)
    }

    pub fn is_complete(&self) -> bool {
        self.elements.iter().all(|(_, entry)| entry.is_some())
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.elements.iter().filter_map(|(_, entry)| entry.as_ref())
    }

    fn current_mark(&self, store: &Store) -> Option<u64> {
        store.quiet_mark(self.elements.iter().map(|(hash, _)| *hash))
    }

    fn is_undisturbed(&self, store: &Store) -> bool {
        self.mark.is_some() && self.mark == self.current_mark(store)
    }
}

/// An MGET's key, encoded as it is, is exactly the arguments of a GET.
fn element_lookup<'a>(key: KeyHash, lane: &Lane, request: Request<'a>, index: usize) -> Lookup<'a> {
    Lookup { key, scope: lane.scope, command: GET.id, args: request.identity(index + 1..index + 2) }
}

/// Begins fills on one route.
struct Filler<'a> {
    proxy: &'a Proxy,
    config: &'a Config,
    lane: &'a Lane,
    route: &'a FillRoute,
    now: Time,
}

impl Filler<'_> {
    /// Sends an MGET, keeping the elements that are `wanted`. Fails if it would keep none.
    fn send(
        &self,
        request: Request<'_>,
        command: Command,
        wanted: impl Fn(usize) -> bool,
        reply_to: ReplyTo,
    ) -> Result<(), Uncached> {
        let mut why = Uncached::Pipeline;
        let mut ticket = |index: usize| -> Option<Ticket> {
            let (store, key) = (&self.proxy.store, request.arg(index + 1));
            let lookup = element_lookup(store.hash(key), self.lane, request, index);
            let terms = admit(self.proxy, self.config, &lookup, [key].into_iter(), self.now)
                .map_err(|reason| why = reason)
                .ok()?;
            store.begin(&lookup, SmallVec::new(), &self.route.source, terms, self.now)
        };
        let tickets: Vec<_> =
            (0..request.count() - 1).map(|index| wanted(index).then(|| ticket(index))?).collect();
        if tickets.iter().all(Option::is_none) {
            return Err(why);
        }
        let fetch = Fetch::elements(tickets, reply_to, self.route.downgrade);
        fetch.send(
            &self.route.connection,
            request,
            command.keys,
            MGET.fields,
            self.config.is_opt_in(),
        );
        Ok(())
    }
}

impl Turn<'_> {
    /// `None` if it is to be treated like any other read.
    pub fn mget(&mut self, request: Request<'_>, command: Command) -> Option<Plan> {
        let (store, lane) = (&self.proxy.store, self.routes.lane()?.clone());
        let crosses_slots = self.routes.routing.is_cluster() && spreads(request, command);
        if crosses_slots && self.pipeline.writes > 0 {
            return Some(Plan::Stall);
        }
        match self.proxy.upstream.shares_mget(&lane) {
            None => return Some(Plan::Detour(Detour::AskAboutMget)),
            Some(false) => return None,
            Some(true) => {}
        }
        let found = Found::look_up(store, self.config, &lane, request, self.now)?;
        let is_usable = found.is_undisturbed(store);
        if is_usable && found.is_complete() {
            return Some(self.serve_elements(request, &found));
        }
        // Fetching only the rest takes the client's whole attention, so a pipeline goes without.
        if is_usable && found.entries().next().is_some() && self.pipeline.is_empty() && self.is_last
        {
            return Some(Plan::Detour(Detour::Alone));
        }
        let place = match self.route(request, command) {
            Ok(place) => place,
            Err(plan) => return Some(plan),
        };
        let sent = self.fill_route(place, MGET).and_then(|route| {
            let filler = Filler {
                proxy: self.proxy,
                config: self.config,
                lane: &lane,
                route: &route,
                now: self.now,
            };
            filler.send(
                request,
                command,
                |index| found.elements[index].1.is_none(),
                self.pipeline.reply_to(),
            )?;
            Ok(Plan::Awaits { place, detached: route.downgrade.is_some() })
        });
        self.tally.misses += u64::from(sent.is_ok());
        Some(sent.unwrap_or_else(|why| self.forward_read(request, command, why)))
    }

    fn serve_elements(&mut self, request: Request<'_>, found: &Found) -> Plan {
        for ((hash, _), key) in found.elements.iter().zip(request.args(1)) {
            *self.ticks = self.ticks.wrapping_add(1);
            self.proxy.store.note_read(*hash, key, *self.ticks);
        }
        if self.pipeline.is_empty() {
            self.output.copy(b"*");
            self.output.copy(itoa::Buffer::new().format(found.elements.len()).as_bytes());
            self.output.copy(b"\r\n");
            found.entries().for_each(|entry| write_entry(self.output, entry));
        } else {
            self.pipeline
                .push_ready(Reply::Bytes(encode::array(found.entries().map(Entry::reply))), false);
        }
        self.served()
    }
}

impl Courier<'_> {
    /// Fetches the keys that the store lacks. `None` if the whole request must go to the server.
    pub async fn complete_mget(
        &self,
        request: Request<'_>,
        command: Command,
    ) -> Result<Option<Bytes>, Fatal> {
        let (&Self { proxy, lane, .. }, config, now) =
            (self, self.proxy.config.load_full(), Time::now());
        let shares = proxy.upstream.shares_mget(lane) == Some(true);
        let found =
            shares.then(|| Found::look_up(&proxy.store, &config, lane, request, now)).flatten();
        let Some(found) = found.filter(|found| found.mark.is_some()) else { return Ok(None) };

        let routing = proxy.upstream.routing();
        let mut elements: Vec<Option<Bytes>> = found
            .elements
            .iter()
            .map(|(_, entry)| entry.as_ref().map(Entry::share_reply))
            .collect();
        let missing = (1..request.count()).filter(|position| elements[position - 1].is_none());
        let mut parts = Vec::new();
        for (slot, positions) in group_by_slot(request, missing, routing.is_cluster()) {
            let part = OwnedRequest::new(
                [0].iter().chain(&positions).map(|&position| request.arg(position)),
            );
            let (mailbox, shard) = (Arc::<Mailbox>::default(), routing.shard_for(slot).ok());
            let reply_to = || ReplyTo { mailbox: mailbox.clone(), number: 0 };
            if let Some(shard) = shard {
                let connection = shard.connection(lane);
                let filled = FillRoute::find(proxy, &config, lane, shard, &connection, MGET, now)
                    .and_then(|route| {
                        Filler { proxy, config: &config, lane, route: &route, now }.send(
                            part.view(),
                            command,
                            |_| true,
                            reply_to(),
                        )
                    });
                if filled.is_err() {
                    connection.forward(
                        part.bytes(),
                        true,
                        crate::upstream::Waiter::Client(reply_to()),
                    );
                }
            } else {
                reply_to().deliver(Err(Failure::Unserved));
            }
            parts.push((
                Errand::new(part.bytes().clone(), command, slot),
                positions,
                shard.cloned(),
                mailbox,
            ));
        }

        let mut attempts = Attempts::new();
        for (errand, positions, shard, mailbox) in parts {
            let reply =
                self.settle(&errand, shard, only_letter(&mailbox).await, &mut attempts).await?;
            if Frame(&reply).is_error() {
                return Ok(Some(reply));
            }
            for (position, element) in positions.into_iter().zip(Frame(&reply).items()) {
                elements[position - 1] = Some(reply.slice_ref(element.0));
            }
        }
        let elements: Option<Vec<Bytes>> = elements.into_iter().collect();
        let reply = elements.filter(|_| found.is_undisturbed(&proxy.store)).map(encode::array);
        proxy.metrics.misses.inc_by(reply.is_some().into());
        Ok(reply)
    }
}

async fn only_letter(mailbox: &Mailbox) -> Outcome {
    poll_fn(|cx| {
        let mut letter = Poll::Pending;
        mailbox.collect(cx.waker(), |_, outcome| letter = Poll::Ready(outcome));
        letter
    })
    .await
}
