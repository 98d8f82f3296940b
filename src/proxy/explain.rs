//! The proxy's own command: NEARSIDE EXPLAIN and NEARSIDE FLUSH.

use bytes::Bytes;

use super::Closed;
use super::dispatch::{MAX_SHARED_REQUEST, spreads};
use super::mget::Found;
use super::read::{lookup, terms, uses_twin};
use super::session::Session;
use crate::clock::Time;
use crate::command::{Command, Excluded, Kind, MGET, Read};
use crate::metrics::{FlushCause, Uncached};
use crate::resp::{OwnedRequest, Request, encode};

const USAGE: [&str; 2] = [
    "NEARSIDE EXPLAIN <command> [<arg> ...]: whether the command is cached for this user, and why not.",
    "NEARSIDE FLUSH: empties the proxy's store.",
];

impl Session {
    /// Only for a client that the server has accepted.
    pub async fn nearside(&mut self, request: Request<'_>) -> Result<Bytes, Closed> {
        Ok(if request.is(1, "explain") && request.count() > 2 {
            let subject = OwnedRequest::new(request.args(2));
            let command = Command::of(subject.view(), &self.proxy.upstream.catalog());
            if let (Kind::Read(MGET), Some(lane)) = (command.kind, self.routes.lane()) {
                self.client.attend(self.proxy.upstream.ask_shares_mget(lane)).await?;
            }
            encode::string(
                self.explain(subject.view(), command)
                    .unwrap_or_else(|why| format!("not cached: {why}")),
            )
        } else if request.is(1, "flush") && request.count() == 2 {
            self.proxy.upstream.flush(FlushCause::Manual);
            encode::OK
        } else if request.is(1, "help") {
            encode::words(USAGE)
        } else {
            encode::own_error("try NEARSIDE EXPLAIN <command>, NEARSIDE FLUSH or NEARSIDE HELP")
        })
    }

    fn explain(&self, request: Request<'_>, command: Command) -> Result<String, String> {
        match command.kind {
            Kind::Read(read) => self.explain_read(request, command, read),
            Kind::Query(why) => Err(why.reason().into()),
            Kind::Stateful(_) => Err("it is about the connection, not about keys".into()),
            _ if self.proxy.upstream.catalog().describes(request.name()) || !command.needs_own => {
                Err("it may write".into())
            }
            _ => Err(format!("{}, and the server does not list it", Excluded::NoRow.reason())),
        }
    }

    fn explain_read(
        &self,
        request: Request<'_>,
        command: Command,
        read: Read,
    ) -> Result<String, String> {
        let (config, store, now) = (self.proxy.config.load(), &self.proxy.store, Time::now());
        let place = self.routes.place(request, command.keys);
        let (lane, shard) =
            self.routes.lane().zip(self.routes.shard(place)).ok_or(describe(Uncached::Lease))?;
        let (lookup, _) = lookup(store, lane.scope, request, command.keys, read)
            .ok_or("the request names no key")?;
        if self.is_relayed() {
            return Err(describe(Uncached::ClientState).into());
        }
        let shares = read == MGET && self.proxy.upstream.shares_mget(lane) == Some(true);
        let elements = shares.then(|| Found::look_up(store, &config, lane, request, now)).flatten();
        let terms = match terms(&config, &lookup, command.keys.of(request)) {
            Err(Uncached::Size)
                if elements.is_some() && request.raw().len() < MAX_SHARED_REQUEST =>
            {
                terms(
                    &config,
                    &crate::cache::Lookup { args: &[], ..lookup },
                    command.keys.of(request).take(1),
                )
            }
            terms => terms,
        }
        .map_err(describe)?;
        let how = match (config.cache.shadow, terms.strict) {
            (true, _) => "shadow mode, so the server still answers",
            (false, true) => "strict, so a hit waits for a barrier",
            (false, false) => "bounded staleness",
        };
        let manner = format!("{how}; max_ttl {}", humantime::format_duration(terms.max_ttl));
        if elements
            .as_ref()
            .map_or_else(|| store.peek(&lookup, now, |_| ()).is_some(), Found::is_complete)
        {
            return Ok(format!("cached: {manner}"));
        }
        if let Some(problem) = shard.status().problem {
            return Err(problem);
        }
        let filling_lane =
            if uses_twin(lane, shard) { self.proxy.upstream.resp3_twin(lane) } else { lane };
        if shard.connection(filling_lane).is_refused_tracking() {
            Err(describe(Uncached::NoTracking).into())
        } else if uses_twin(lane, shard) && read.shape.is_none() {
            Err("with the RESP3 transport, only RESP3 clients have this command cached".into())
        } else if elements.is_none()
            && self.routes.routing.is_cluster()
            && (spreads(request, command) || command.keys.cross_slots(request))
        {
            Err("its keys are in different slots".into())
        } else if store.is_restless(lookup.key, now) {
            Err(describe(Uncached::Admission).into())
        } else {
            Ok(format!("cacheable, but not in the store now: {manner}"))
        }
    }
}

fn describe(why: Uncached) -> &'static str {
    match why {
        Uncached::Command => "the request names no key",
        Uncached::Rule => "a rule says cache = false for this key",
        Uncached::Prefix => "the key is outside the broadcast prefixes",
        Uncached::Admission => "the key changes more often than it is read",
        Uncached::Size => "the request is too large",
        Uncached::ClientState | Uncached::Pipeline => {
            "this connection watches, subscribes, monitors or tracks keys itself"
        }
        Uncached::Lease => "the shard cannot be reached",
        Uncached::NoTracking => {
            "the server refuses this user tracking; it needs +client|tracking and +pttl"
        }
    }
}
