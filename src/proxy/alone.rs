//! Handles one request by itself, with nothing else of the client's in flight.

use bytes::Bytes;

use super::Closed;
use super::dispatch::belongs_on_own;
use super::session::Session;
use super::state::{Phase, Replies};
use super::welcome::{Welcome, is_self_sufficient};
use crate::command::{Command, Stateful};
use crate::resp::{Frame, OwnedRequest, Protocol, encode};
use crate::upstream::Topology;

impl Session {
    pub async fn alone(&mut self) -> Result<(), Closed> {
        self.vouched = Default::default();
        let failure = match self.welcome().await? {
            Welcome::TryAgain => return Ok(()),
            Welcome::Proceed => None,
            Welcome::NoUpstream(failure) => Some(failure),
        };
        let command = self.command();
        let request = self.client.take_request();
        self.proxy.metrics.requests.inc();
        let reply = match (command.stateful(), failure) {
            (Some(Stateful::Http), _) => {
                tracing::warn!("closing a client that sent HTTP to the Redis port");
                return Err(Closed);
            }
            (Some(Stateful::Quit), _) => {
                self.answer(&encode::OK);
                return Err(Closed);
            }
            (_, Some(failure)) => Some(failure.reply()),
            (Some(Stateful::Sentinel), _) if self.routes.routing.topology == Topology::Sentinel => {
                Some(self.pose_as_sentinel(request.view()))
            }
            _ if self.routes.lane().is_none() => {
                Some(self.reply_to_stranger(&request, command).await?)
            }
            _ => Box::pin(self.reply_to(&request, command)).await?,
        };
        reply.inspect(|reply| self.answer(reply));
        Ok(())
    }

    pub fn answer(&mut self, reply: &Bytes) {
        if self.state.wants_reply() {
            self.client.output.push(reply);
        }
    }

    /// Until a client has logged in, the server answers all that it sends.
    async fn reply_to_stranger(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        match command.stateful().filter(|_| is_self_sufficient(request.view(), command)) {
            Some(login) => {
                self.owns.clear();
                Box::pin(self.handshake(login, request, command)).await
            }
            None => Box::pin(self.ask_own(request, command)).await,
        }
    }

    /// `None` if it gets no reply, or gets one another way.
    async fn reply_to(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Option<Bytes>, Closed> {
        let (view, is_cluster) = (request.view(), self.routes.routing.is_cluster());
        let is_bare = view.count() == 1;
        let sticks = !is_cluster && !self.owns.is_empty();
        let is_for_own = belongs_on_own(view, command, &self.proxy.config.load(), sticks);
        let reply = match command.stateful() {
            Some(Stateful::Reset) if is_bare => self.reset(request, command).await,
            _ if matches!(self.state.phase, Phase::Gathering(_)) => {
                self.gather(request, command).await
            }
            _ if self.state.is_in_multi() || self.is_resp2_subscriber() => {
                self.relay_one(request, command).await
            }
            Some(Stateful::Reply) => return self.set_replies(request, command).await,
            Some(Stateful::Tunnel) => return self.open_tunnel(request).await,
            // The server does not answer a second MONITOR.
            Some(Stateful::Monitor) if is_bare && self.owns.any_monitoring() => return Ok(None),
            Some(Stateful::Nearside) => self.nearside(view).await,
            Some(Stateful::Wait) => self.wait(request, command).await,
            Some(Stateful::Cluster) if is_cluster => Ok(self.pose_as_cluster(view)),
            // To the client there is one node, and it has every slot.
            Some(Stateful::ClusterFlag) if is_cluster => Ok(encode::OK),
            Some(stateful) if !sticks && self.can_share(stateful, view) => {
                self.handshake(stateful, request, command).await
            }
            None if !is_for_own && !self.is_relayed() => {
                self.spread_on_shared(request, command).await
            }
            _ => self.relay_one(request, command).await,
        };
        reply.map(Some)
    }

    async fn relay_one(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        if self.routes.routing.is_cluster() {
            Box::pin(self.relay_in_cluster(request, command)).await
        } else {
            self.ask_own(request, command).await
        }
    }

    /// CLIENT REPLY is kept by the proxy, which must see every reply to keep the store right. The
    /// server only says whether the client may use it.
    async fn set_replies(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Option<Bytes>, Closed> {
        let view = request.view();
        let modes = [("on", Replies::On), ("off", Replies::Off), ("skip", Replies::SkipNext)];
        let Some((_, mode)) =
            modes.into_iter().find(|(word, _)| view.count() == 3 && view.is(2, word))
        else {
            return self.ask_own(request, command).await.map(Some);
        };
        let reply = self.ask_own(&OwnedRequest::new(["CLIENT", "REPLY", "ON"]), command).await?;
        if Frame(&reply).is_error() || (self.state.replies == Replies::Off && mode != Replies::On) {
            return Ok(Some(reply));
        }
        self.state.replies = mode;
        Ok((mode == Replies::On).then_some(reply))
    }

    pub fn is_resp2_subscriber(&self) -> bool {
        self.login().protocol == Protocol::Resp2
            && self.owns.connections.iter().any(|own| own.is_subscribed())
    }
}
