//! Chooses, for each request that has arrived, how it is answered.

use bytes::Bytes;
use smallvec::SmallVec;

use super::client::Client;
use super::courier::reads_keys;
use super::pipeline::{Pipeline, Sent};
use super::routes::{Place, Routes};
use super::session::{Detour, Session};
use super::shadow::Shadow;
use super::{Closed, Proxy};
use crate::cache::Write;
use crate::clock::Time;
use crate::command::{Catalog, Command, Keys, Kind, Signal, Spread};
use crate::config::Config;
use crate::metrics::Uncached;
use crate::net::Outbox;
use crate::resp::Request;
use crate::upstream::{Connection, Waiter};

/// Below the least that a server can be set to accept, so that no request can get a shared
/// connection closed. It would hold the others up, too.
pub const MAX_SHARED_REQUEST: usize = 512 * 1024;

const REQUESTS_PER_TURN: u64 = 1024;
const OUTPUT_PER_TURN: usize = 256 * 1024;

pub enum Dispatched {
    /// No whole request is waiting.
    Nothing,
    /// One is, and must wait for earlier replies to come or to be read.
    Stalled,
    Some,
    /// As many as one turn allows.
    Plenty,
    Detour(Detour),
}

/// What becomes of one request.
pub enum Plan {
    /// It has its reply.
    Served,
    /// A fill will deliver its reply.
    Awaits {
        place: Place,
        detached: bool,
    },
    Forward {
        place: Place,
        write: Write,
        shadow: Option<Box<Shadow>>,
    },
    /// This many plain writes, sent as one.
    Writes {
        place: Place,
        write: Write,
        count: usize,
    },
    /// A plain SET, with the fill that follows it.
    SetAndFill {
        place: Place,
        write: Write,
    },
    Stall,
    Detour(Detour),
}

/// The requests that a barrier has passed for since they arrived.
#[derive(Default)]
pub struct Vouched {
    /// A position in the client's stream.
    until: u64,
    shards: SmallVec<[u16; 4]>,
}

/// A run of requests that share one reading of the clock and one update of the metrics.
pub struct Turn<'a> {
    pub proxy: &'a Proxy,
    pub config: &'a Config,
    pub routes: &'a mut Routes,
    pub pipeline: &'a mut Pipeline,
    pub output: &'a mut Outbox,
    pub vouched: &'a mut Vouched,
    /// Read after the requests arrived, so that none is judged by an earlier time than its own.
    pub now: Time,
    /// Where the current request ends in the client's stream, and whether more follows it.
    pub position: u64,
    pub is_last: bool,
    pub has_own: bool,
    /// How much input no run of hits has looked at. A second look at the rest would be wasted.
    pub unexamined: usize,
    pub ticks: &'a mut u32,
    pub tally: Tally,
}

#[derive(Default)]
pub struct Tally {
    pub requests: u64,
    pub reads: u64,
    pub writes: u64,
    pub hits: u64,
    pub misses: u64,
}

impl Session {
    /// Runs the requests that are waiting, as far as that can be done without waiting.
    #[inline]
    pub fn dispatch(&mut self, config: &Config) -> Dispatched {
        if self.client.input.bytes.is_empty() {
            return Dispatched::Nothing;
        }
        if !self.proxy.upstream.is_current(&self.routes.routing) {
            if !self.pipeline.is_empty() {
                return Dispatched::Stalled;
            }
            self.routes.set_routing(self.proxy.upstream.routing());
            self.vouched = Vouched::default();
        }
        let Self { proxy, client, routes, pipeline, owns, vouched, reads, .. } = self;
        let Client { input, parser, output, received, .. } = client;
        let (now, has_own) = (Time::now(), owns.keep_alive());
        let limits = Client::request_limits(&config.limits, routes.lane().is_some());
        let accepted = routes.lane().is_some() && !routes.routing.shards().is_empty();
        let output_limit = Client::high_water(&config.limits);
        let turn_ends = output.len() + OUTPUT_PER_TURN;
        let (catalog, tally) = (proxy.upstream.catalog(), Tally::default());
        let mut turn = Turn {
            proxy,
            config,
            routes,
            pipeline,
            output,
            vouched,
            now,
            position: 0,
            is_last: false,
            has_own,
            unexamined: usize::MAX,
            ticks: reads,
            tally,
        };
        let end = loop {
            if accepted
                && parser.is_between_requests()
                && !turn.is_backed_up(output_limit)
                && !turn.is_over(turn_ends)
                && turn.run(&mut input.bytes, &catalog, output_limit.min(turn_ends))
            {
                continue;
            }
            match parser.parse(&mut input.bytes, limits) {
                Ok(true) if accepted => {}
                Ok(false) => break Dispatched::Nothing,
                Ok(true) | Err(_) if turn.pipeline.is_empty() => {
                    break Dispatched::Detour(Detour::Alone);
                }
                Ok(true) | Err(_) => break Dispatched::Stalled,
            }
            if turn.is_backed_up(output_limit) {
                break Dispatched::Stalled;
            }
            if turn.is_over(turn_ends) {
                break Dispatched::Plenty;
            }
            let behind = input.bytes.len() - parser.length();
            (turn.position, turn.is_last) = (*received - behind as u64, behind == 0);
            let request = parser.request(&input.bytes);
            let command = Command::of(request, &catalog);
            match turn.plan(request, command) {
                Plan::Served => parser.skip(&mut input.bytes),
                Plan::Stall => break Dispatched::Stalled,
                Plan::Detour(detour) => break Dispatched::Detour(detour),
                plan => turn.send(plan, command, parser.take(&mut input.bytes)),
            }
            turn.tally.requests += 1;
        };
        turn.tally.record(proxy);
        match end {
            Dispatched::Nothing | Dispatched::Stalled if turn.tally.requests > 0 => {
                Dispatched::Some
            }
            end => end,
        }
    }

    /// Sends a barrier on behalf of all the requests that have arrived.
    pub async fn vouch(&mut self, place: Place) -> Result<(), Closed> {
        let position = self.client.received
            - (self.client.input.bytes.len() - self.client.parser.length()) as u64;
        if position > self.vouched.until {
            self.vouched = Vouched { until: self.client.received, shards: SmallVec::new() };
        }
        if let Some(barrier) = self.routes.shard(place).and_then(|shard| shard.fence()) {
            self.proxy.metrics.fences.inc();
            self.client.attend(barrier).await?;
        }
        self.vouched.shards.push(place.shard as u16);
        Ok(())
    }

    /// The next request and what it means. Call when one has been parsed.
    pub fn command(&self) -> Command {
        let catalog: &Catalog = &self.proxy.upstream.catalog();
        Command::of(self.client.request(), catalog)
    }
}

/// Whether a request that changes no state belongs on the client's own connection.
#[inline]
pub fn belongs_on_own(
    request: Request<'_>,
    command: Command,
    config: &Config,
    sticks: bool,
) -> bool {
    command.needs_own
        || request.raw().len() >= MAX_SHARED_REQUEST
        // WAIT counts only the writes of its own connection.
        || (sticks && command.may_write())
        // NOLOOP would silence the keys that it writes without naming them.
        || (config.tracking.noloop && command.signal == Signal::Opaque && command.keys != Keys::None)
}

impl Turn<'_> {
    /// Replies must come, or be read, before more is run.
    #[inline]
    fn is_backed_up(&self, output_limit: usize) -> bool {
        self.output.len() + self.pipeline.reply_bytes >= output_limit || !self.pipeline.has_room()
    }

    #[inline]
    fn is_over(&self, turn_ends: usize) -> bool {
        self.tally.requests >= REQUESTS_PER_TURN || self.output.len() >= turn_ends
    }

    #[inline]
    fn plan(&mut self, request: Request<'_>, command: Command) -> Plan {
        let is_cluster = self.routes.routing.is_cluster();
        if belongs_on_own(request, command, self.config, self.has_own && !is_cluster) {
            return self.when_owed_nothing(Detour::Relay);
        }
        match command.kind {
            Kind::Read(read) => self.read(request, command, read),
            Kind::Stateful(_) => self.when_owed_nothing(Detour::Alone),
            Kind::Query(_) if command.keys != Keys::None => {
                self.forward_read(request, command, Uncached::Command)
            }
            _ => self.forward(request, command),
        }
    }

    pub fn when_owed_nothing(&self, detour: Detour) -> Plan {
        if self.pipeline.is_empty() { Plan::Detour(detour) } else { Plan::Stall }
    }

    pub fn forward_read(&mut self, request: Request<'_>, command: Command, why: Uncached) -> Plan {
        let plan = self.forward(request, command);
        if matches!(plan, Plan::Forward { .. }) {
            self.proxy.metrics.uncached[why].inc();
            self.tally.reads += u64::from(why != Uncached::Command);
        }
        plan
    }

    #[inline]
    pub fn forward(&mut self, request: Request<'_>, command: Command) -> Plan {
        let place = match self.route(request, command) {
            Ok(place) => place,
            Err(plan) => return plan,
        };
        if !command.may_write() {
            return Plan::Forward { place, write: Write::default(), shadow: None };
        }
        let write = self.proxy.store.begin_write(command.keys.of(request), false);
        if self.config.tracking.noloop && command.is_plain_set(request) {
            return Plan::SetAndFill { place, write };
        }
        Plan::Forward { place, write, shadow: None }
    }

    /// Where the request can be sent now, with a connection ready there.
    #[inline]
    pub fn route(&mut self, request: Request<'_>, command: Command) -> Result<Place, Plan> {
        if self.routes.routing.is_cluster() && spreads(request, command) {
            return Err(self.when_owed_nothing(Detour::Alone));
        }
        let place = self.routes.place(request, command.keys);
        let pipeline = &self.pipeline;
        // In a cluster any request may go to another shard, or be redirected there. What follows a
        // lock must come after it, and what releases one after the work that it covered.
        let in_cluster = self.routes.routing.is_cluster();
        let out_of_order = (command.may_write() && pipeline.detached > 0)
            || (in_cluster && !command.may_write() && pipeline.signals > 0)
            || (in_cluster && command.announces && pipeline.quiet > 0);
        if out_of_order || !self.routes.prepare(place, pipeline.is_empty()) {
            Err(Plan::Stall)
        } else {
            Ok(place)
        }
    }

    /// Carries out a plan that needs the request's bytes kept.
    #[inline]
    pub fn send(&mut self, plan: Plan, command: Command, request: Bytes) {
        // A strict hit after this must be at least as fresh as this request's reply.
        self.vouched.until = 0;
        let sent = |place, write| Sent {
            request,
            count: 1,
            command,
            place,
            detached: false,
            write,
            line: None,
            shadow: None,
        };
        let sent = match plan {
            Plan::Awaits { place, detached } => Sent { detached, ..sent(place, Write::default()) },
            Plan::Forward { place, write, shadow } => {
                self.queue_as_usual(Sent { shadow, ..sent(place, write) })
            }
            Plan::Writes { place, write, count } => {
                self.queue_as_usual(Sent { count, ..sent(place, write) })
            }
            Plan::SetAndFill { place, write } => self.set_and_fill(sent(place, write)),
            Plan::Served | Plan::Stall | Plan::Detour(_) => return,
        };
        if command.may_write() {
            self.routes.note_write(sent.place);
            self.tally.writes += sent.count as u64;
        }
        self.pipeline.push_sent(sent);
    }

    /// Queues it on the connection that the client uses for its shard.
    #[inline]
    pub fn queue_as_usual(&self, mut sent: Sent) -> Sent {
        self.routes.current(sent.place).inspect(|connection| self.queue(&mut sent, connection));
        sent
    }

    #[inline]
    pub fn queue(&self, sent: &mut Sent, connection: &Connection) {
        let reply_to = self.pipeline.reply_to();
        match sent.count {
            1 => connection.forward(
                &sent.request,
                reads_keys(sent.command),
                Waiter::Client(reply_to),
            ),
            count => connection.forward_writes(&sent.request, count, reply_to),
        }
        sent.line = Some(connection.line);
        // Only now that it is queued: a fill that this does not cancel is behind the write.
        self.proxy.store.write_sent(&sent.write, self.now);
    }

    /// Whether a strict hit may be served to the current request.
    pub fn is_vouched_for(&self, place: Place) -> bool {
        self.position <= self.vouched.until && self.vouched.shards.contains(&(place.shard as u16))
    }
}

/// In a cluster, it concerns more than one slot and can be put together from parts.
pub fn spreads(request: Request<'_>, command: Command) -> bool {
    match command.spread {
        Spread::No => false,
        Spread::Split(_) => command.keys.cross_slots(request),
        Spread::All(_) | Spread::Scan => true,
    }
}

impl Tally {
    #[inline]
    pub fn record(&self, proxy: &Proxy) {
        let metrics = &proxy.metrics;
        for (counter, count) in [
            (&metrics.requests, self.requests),
            (&metrics.hits, self.hits),
            (&metrics.misses, self.misses),
        ] {
            if count > 0 {
                counter.inc_by(count);
            }
        }
        proxy.store.observe(self.reads + self.hits + self.misses, self.writes);
    }
}
