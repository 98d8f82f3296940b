//! Sees one request through on the client's own connections, as the courier does on shared ones.

use std::sync::Arc;

use bytes::Bytes;

use super::Closed;
use super::courier::{ASKING, Attempts, Errand, Fatal, Next, is_deflection};
use super::session::Session;
use crate::command::{Command, Merge, Spread};
use crate::metrics::ConnectionKind;
use crate::resp::{Frame, OwnedRequest};
use crate::upstream::{Failure, Outcome, Shard};

impl Session {
    pub async fn ask_own_at(
        &mut self,
        shard: Arc<Shard>,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let errand =
            Errand { shard: Some(shard), ..Errand::new(request.bytes().clone(), command, None) };
        self.run_on_own(&errand, &[(request, command)]).await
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
                Ok(shard) => self.own(shard).await?,
                Err(failure) => Err(failure.clone()),
            };
            let outcome = match opened {
                Ok(index) => {
                    if asking {
                        self.owns.connections[index].send_aside(&Bytes::from_static(ASKING));
                    }
                    let mut replies = self.exchange(index, requests).await?;
                    let deflection = replies.iter().position(|reply| is_deflection(reply));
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

    /// The index of the client's connection to a shard, opened and brought up to date if need be.
    pub async fn own(&mut self, shard: &Arc<Shard>) -> Result<Result<usize, Failure>, Closed> {
        // Outside a cluster a client has one connection for life, as it would without a proxy.
        if !self.routes.routing.is_cluster()
            && self.owns.connections.iter().any(|own| own.shard.is_retired())
        {
            return Err(Closed);
        }
        if let Some(index) = self.owns.find(shard) {
            return Ok(Ok(index));
        }
        if shard.is_retired() {
            return Ok(Err(Failure::Unserved));
        }
        let (login, labels) = (self.login(), self.state.labels());
        match self.client.attend(shard.dial(ConnectionKind::Own, &login, &labels)).await? {
            Err(failure) if failure.is_denial() => Err(self.hang_up(Fatal(Some(failure.reply())))),
            dialled => Ok(dialled.map(|wire| self.owns.add(shard.clone(), wire))),
        }
    }
}

fn ends_scripts(errand: &Errand) -> bool {
    let name = Frame(&errand.request).item(0).text().unwrap_or_default();
    errand.command.spread == Spread::All(Merge::AnySuccess)
        || name.eq_ignore_ascii_case(b"shutdown")
}
