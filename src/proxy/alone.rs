//! Handles one request by itself, with nothing else of the client's in flight.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::Closed;
use super::courier::{ASKING, Attempts, Courier, Errand, Fatal, Next};
use super::dispatch::{belongs_on_own, spreads};
use super::session::Session as ClientSession;
use super::spread::Parts;
use super::state::{Hello, Phase, Replies};
use crate::clock::Time;
use crate::command::{Command, Kind, MGET, Merge, Session, Spread};
use crate::metrics::{ConnectionKind, Refusal, Uncached};
use crate::resp::{Frame, OwnedRequest, Request, encode};
use crate::upstream::{Failure, Login, Outcome, Shard, Topology};

impl ClientSession {
    pub async fn alone(&mut self) -> Result<(), Closed> {
        self.vouched = Default::default();
        let readiness = match self.admit().await? {
            Admitted::NotYet => return Ok(()),
            Admitted::Go(readiness) => readiness,
        };
        let command = self.command();
        let request = self.client.take_request();
        self.proxy.metrics.requests.inc();
        let reply = match (command.kind, readiness) {
            (Kind::Session(Session::Http), _) => {
                tracing::warn!("closing a client that sent HTTP to the Redis port");
                return Err(Closed);
            }
            (Kind::Session(Session::Quit), _) => {
                self.answer(&encode::OK);
                return Err(Closed);
            }
            (_, Err(failure)) => failure.reply(),
            (Kind::Session(Session::Reply), _)
                if self.routes.lane().is_some() && !self.state.is_in_multi() =>
            {
                return self.set_replies(&request, command).await;
            }
            _ => match Box::pin(self.reply_to(&request, command)).await? {
                Some(reply) => reply,
                None => return Ok(()),
            },
        };
        self.answer(&reply);
        Ok(())
    }

    pub fn answer(&mut self, reply: &Bytes) {
        if self.state.wants_reply() {
            self.client.output.push(reply);
        }
    }

    /// Finds the upstream, and whether a client that has not logged in needs to.
    async fn admit(&mut self) -> Result<Admitted, Closed> {
        let config = self.proxy.config.load_full();
        let was_ready = self.routes.lane().is_some() && !self.routes.routing.shards().is_empty();
        let parsed = self.client.parse(&config.limits, self.routes.lane().is_some());
        let logs_in =
            parsed == Ok(true) && is_self_sufficient(self.client.request(), self.command());
        let upstream = &self.proxy.upstream;
        let ask = self.routes.lane().is_none() && !logs_in;
        let found = async {
            let routing = upstream.ready().await?;
            Ok((routing, if ask { upstream.ask_default_credentials().await? } else { None }))
        };
        let readiness = self.client.attend(found).await?.map(|(routing, credentials)| {
            self.routes.set_routing(routing);
            if let Some(credentials) = credentials {
                self.log_in(&Login::of(credentials));
            }
        });
        // Without a server to ask, nobody can be held to the limits for those who must log in.
        match self.client.parse(&config.limits, self.routes.lane().is_some() || readiness.is_err())
        {
            Ok(true)
                if was_ready || logs_in || readiness.is_err() || self.routes.lane().is_none() =>
            {
                Ok(Admitted::Go(readiness))
            }
            Ok(false) if readiness.is_err() => {
                Err(self.hang_up(Fatal(readiness.err().map(|failure| failure.reply()))))
            }
            Ok(_) => Ok(Admitted::NotYet),
            Err(error) => {
                self.proxy.metrics.refusals[Refusal::Protocol].inc();
                Err(self.hang_up(Fatal(Some(error.reply()))))
            }
        }
    }

    /// `None` if the reply will come another way.
    async fn reply_to(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Option<Bytes>, Closed> {
        let (view, is_cluster) = (request.view(), self.routes.routing.is_cluster());
        let session = if let Kind::Session(session) = command.kind { Some(session) } else { None };
        let is_stranger = self.routes.lane().is_none();
        let is_subscriber = self.is_resp2_subscriber();
        let reply = match session {
            Some(Session::Reset) if view.count() == 1 && !is_stranger => {
                self.reset(request, command).await?
            }
            Some(Session::Sentinel) if self.routes.routing.topology == Topology::Sentinel => {
                self.pose_as_sentinel(view)
            }
            Some(session @ (Session::Auth | Session::Hello))
                if is_stranger && is_self_sufficient(view, command) =>
            {
                self.owns.clear();
                self.handshake(session, request, command).await?
            }
            _ if is_stranger => self.ask_own(request, command).await?,
            _ if matches!(self.state.phase, Phase::Gathering(_)) => {
                self.gather(request, command).await?
            }
            _ if self.state.is_in_multi() || is_subscriber => {
                return self.relay_one(request, command).await;
            }
            Some(Session::Nearside) => self.nearside(view).await?,
            Some(Session::Wait) => self.wait(request, command).await?,
            // To the client there is one node, and it has every slot.
            Some(Session::ClusterFlag) if is_cluster => encode::OK,
            // The server does not answer a second MONITOR.
            Some(Session::Monitor) if self.owns.any_monitoring() && view.count() == 1 => {
                return Ok(None);
            }
            Some(Session::Cluster) if is_cluster => self.pose_as_cluster(view),
            Some(session)
                if !command.needs_own
                    && (is_cluster || self.owns.is_empty())
                    && self.can_share(session, view) =>
            {
                self.handshake(session, request, command).await?
            }
            None if !self.is_relayed()
                && !belongs_on_own(
                    view,
                    command,
                    &self.proxy.config.load(),
                    !is_cluster && !self.owns.is_empty(),
                ) =>
            {
                self.spread_on_shared(request, command).await?
            }
            _ => return self.relay_one(request, command).await,
        };
        Ok(Some(reply))
    }

    /// Sends a request on the client's own connection, which may have to be opened first.
    async fn relay_one(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Option<Bytes>, Closed> {
        if command.kind == Kind::Session(Session::Tunnel)
            && !self.state.is_in_multi()
            && !self.is_resp2_subscriber()
        {
            let [home] = &self.routes.routing.shards().to_vec()[..] else {
                // A dump of one shard would pass for a backup of all.
                return Ok(Some(encode::own_error(
                    "this command must be sent to a node of the cluster itself",
                )));
            };
            let index = match self.own(home).await? {
                Ok(index) => index,
                Err(failure) => return Ok(Some(failure.reply())),
            };
            self.owns.connections.swap(0, index);
            self.owns.connections.truncate(1);
            self.owns.connections[0].wire.output.push(request.bytes());
            self.state.phase = Phase::Tunnelled;
            return Ok(None);
        }
        if self.routes.routing.is_cluster() {
            return self.relay_in_cluster(request, command).await.map(Some);
        }
        self.ask_own(request, command).await.map(Some)
    }

    pub async fn ask_own(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let slot = self.routes.place(request.view(), command.keys).slot;
        let errand = Errand::new(request.bytes().clone(), command, slot);
        self.run_on_own(&errand, &[(request, command)]).await
    }

    /// Sends requests together on an own connection, following redirects. Returns the last reply,
    /// or the first that deflects them.
    pub async fn run_on_own(
        &mut self,
        errand: &Errand,
        requests: &[(&OwnedRequest, Command)],
    ) -> Result<Bytes, Closed> {
        let (proxy, mut attempts) = (self.proxy.clone(), Attempts::new());
        let (mut destination, mut asking) = (errand.destination(&proxy), false);
        loop {
            let opened = match &destination {
                Ok(shard) => self.own_for(shard).await?,
                Err(failure) => Err(failure.clone()),
            };
            let outcome = match opened {
                Ok(index) => {
                    if asking {
                        self.owns.connections[index].send_aside(&Bytes::from_static(ASKING));
                    }
                    let mut replies = self.exchange(index, requests).await?;
                    let deflection =
                        replies.iter().position(|reply| super::courier::is_deflection(reply));
                    Ok(deflection
                        .map(|at| replies.swap_remove(at))
                        .or_else(|| replies.pop())
                        .ok_or(Closed)?)
                }
                Err(Failure::Refused(reply))
                    if Frame(&reply).fails_with("BUSY") && ends_scripts(errand) =>
                {
                    self.interrupt(errand, destination.as_ref().map_err(|_| Closed)?).await?
                }
                Err(failure) => Err(failure),
            };
            let lane = self.routes.lane().cloned();
            let next =
                attempts.next(&proxy, lane.as_deref(), errand, destination.as_ref().ok(), outcome);
            match self.client.attend(next).await?.map_err(|fatal| self.hang_up(fatal))? {
                Next::Reply(reply) => return Ok(reply),
                Next::Send { shard, asking: ask } => (destination, asking) = (Ok(shard), ask),
            }
        }
    }

    /// While a script runs the server refuses SELECT, so what is to end it goes without.
    async fn interrupt(&mut self, errand: &Errand, shard: &Shard) -> Result<Outcome, Closed> {
        let login = self.login().with_database(0);
        let reply = async {
            let mut wire = shard.dial(ConnectionKind::Own, &login, &[]).await?;
            wire.output.push(&errand.request);
            wire.frame().await.map_err(|_| Failure::Lost)
        };
        self.client.attend(reply).await
    }

    /// Outside a cluster a client has one connection for life, as it would without a proxy.
    async fn own_for(&mut self, shard: &Arc<Shard>) -> Result<Result<usize, Failure>, Closed> {
        if !self.routes.routing.is_cluster()
            && self.owns.connections.iter().any(|own| own.shard.is_retired())
        {
            return Err(Closed);
        }
        self.own(shard).await
    }

    /// A request for several slots or shards, or an MGET that the store has part of.
    async fn spread_on_shared(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let (proxy, view) = (self.proxy.clone(), request.view());
        let lane = self.routes.lane().ok_or(Closed)?.clone();
        let courier = Courier::new(&proxy, &lane);
        if command.kind == Kind::Read(MGET) {
            let completed = self.client.attend(courier.complete_mget(view, command)).await?;
            if let Some(reply) = completed.map_err(|fatal| self.hang_up(fatal))? {
                return Ok(reply);
            }
        }
        if let Kind::Read(_) = command.kind {
            proxy.metrics.uncached[Uncached::Command].inc();
        }
        let Parts { errands, assembly } = self.parts(view, command);
        let write =
            command.may_write().then(|| proxy.store.begin_write(command.keys.of(view), false));
        let replies: Vec<_> = errands.into_iter().map(|errand| courier.send(errand)).collect();
        write.iter().for_each(|write| proxy.store.write_sent(write, Time::now()));
        let replies = self.client.attend(try_join_all(replies)).await?;
        write.into_iter().for_each(|write| proxy.store.write_ended(write, None));
        courier.note_writes(&mut self.routes.written);
        let reply = assembly.assemble(&replies.map_err(|fatal| self.hang_up(fatal))?);
        self.note_silent_change(command.kind, &reply);
        if command.signal.needs_fence(&reply, proxy.config.load().fences_signals()) {
            self.fence().await?;
        }
        Ok(reply)
    }

    pub fn parts(&self, request: Request<'_>, command: Command) -> Parts {
        if self.routes.routing.is_cluster() && spreads(request, command) {
            return Parts::of(request, command, &self.routes.routing);
        }
        let slot = self.routes.place(request, command.keys).slot;
        Parts::whole(Errand::new(Bytes::copy_from_slice(request.raw()), command, slot))
    }

    /// CLIENT REPLY is kept by the proxy, which must see every reply to keep the store right. The
    /// server only says whether the client may use it.
    async fn set_replies(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<(), Closed> {
        let view = request.view();
        let modes = [("on", Replies::On), ("off", Replies::Off), ("skip", Replies::SkipNext)];
        let mode = modes
            .into_iter()
            .find(|(word, _)| view.count() == 3 && view.is(2, word))
            .map(|(_, mode)| mode);
        let harmless = OwnedRequest::new(["CLIENT", "REPLY", "ON"]);
        let reply = self.ask_own(if mode.is_some() { &harmless } else { request }, command).await?;
        match mode.filter(|_| !Frame(&reply).is_error()) {
            Some(Replies::On) => {
                self.state.replies = Replies::On;
                self.answer(&reply);
            }
            Some(mode) if self.state.replies != Replies::Off => self.state.replies = mode,
            _ => self.answer(&reply),
        }
        Ok(())
    }

    pub fn is_resp2_subscriber(&self) -> bool {
        self.login().protocol == crate::resp::Protocol::Resp2
            && self.owns.connections.iter().any(|own| own.is_subscribed())
    }
}

fn ends_scripts(errand: &Errand) -> bool {
    let name = Frame(&errand.request).item(0).text().unwrap_or_default();
    errand.command.spread == Spread::All(Merge::AnySuccess)
        || name.eq_ignore_ascii_case(b"shutdown")
}

enum Admitted {
    /// The request can take the usual way now, or is not all there.
    NotYet,
    Go(Result<(), Failure>),
}

/// It means the same whether or not the client needs to log in.
fn is_self_sufficient(request: Request<'_>, command: Command) -> bool {
    match command.kind {
        Kind::Session(Session::Auth | Session::Quit | Session::Http) => true,
        Kind::Session(Session::Hello) => {
            let hello = Hello::parse(request);
            hello.auth.is_some() && !hello.has_unknown_option
        }
        _ => false,
    }
}
