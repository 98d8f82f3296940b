//! Sends the parts of a request that spans slots or shards, and answers from their replies.

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::Closed;
use super::courier::{Courier, Errand};
use super::dispatch::spreads;
use super::session::Session;
use super::spread::Parts;
use crate::clock::Time;
use crate::command::{Command, Kind, MGET};
use crate::metrics::Uncached;
use crate::resp::{Frame, OwnedRequest, Request};

impl Session {
    /// All parts are on their way at once. An MGET that the store has part of comes here too.
    pub async fn spread_on_shared(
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

    fn parts(&self, request: Request<'_>, command: Command) -> Parts {
        if self.routes.routing.is_cluster() && spreads(request, command) {
            return Parts::of(request, command, &self.routes.routing);
        }
        let slot = self.routes.place(request, command.keys).slot;
        Parts::whole(Errand::new(Bytes::copy_from_slice(request.raw()), command, slot))
    }

    pub async fn spread_on_own(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        if !spreads(request.view(), command) {
            return self.ask_own(request, command).await;
        }
        let Parts { errands, assembly } = self.parts(request.view(), command);
        let mut replies = Vec::new();
        for errand in errands {
            let part = OwnedRequest::new(Frame(&errand.request).items().filter_map(Frame::text));
            replies.push(self.run_on_own(&errand, &[(&part, command)]).await?);
        }
        Ok(assembly.assemble(&replies))
    }
}
