//! A transaction in a cluster. Its shard is not known until its keys are, and it may have to follow
//! a redirect whole, so it is gathered here and sent at EXEC.

use std::sync::Arc;

use bytes::Bytes;

use super::Closed;
use super::courier::{Errand, is_deflection};
use super::session::Session;
use super::spread::CROSSSLOT;
use super::state::Phase;
use crate::command::{Command, Kind, Spread, Stateful};
use crate::resp::{Frame, OwnedRequest, encode};
use crate::upstream::Redirection;

const QUEUED: Bytes = Bytes::from_static(b"+QUEUED\r\n");
const ABORTED: Bytes =
    Bytes::from_static(b"-EXECABORT Transaction discarded because of previous errors.\r\n");

#[derive(Default)]
pub struct ClusterTransaction {
    queued: Vec<(OwnedRequest, Command)>,
    bytes: usize,
    slot: Option<u16>,
    has_failed: bool,
}

impl Session {
    pub fn gathered_bytes(&self) -> usize {
        if let Phase::Gathering(transaction) = &self.state.phase { transaction.bytes } else { 0 }
    }

    /// Takes the next request after MULTI.
    pub async fn gather(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let Phase::Gathering(mut transaction) = std::mem::take(&mut self.state.phase) else {
            return Err(Closed);
        };
        let is_bare = request.view().count() == 1;
        let reply = match command.kind {
            Kind::Stateful(Stateful::Exec) if is_bare && transaction.has_failed => {
                return Ok(self.abandon(ABORTED));
            }
            Kind::Stateful(Stateful::Exec) if is_bare => {
                return self.execute(&transaction, request, command).await;
            }
            Kind::Stateful(Stateful::Discard) if is_bare => return Ok(self.abandon(encode::OK)),
            Kind::Stateful(Stateful::Multi) => encode::error("ERR MULTI calls can not be nested"),
            Kind::Stateful(Stateful::Watch) => {
                encode::error("ERR WATCH inside MULTI is not allowed")
            }
            _ => {
                let reply = self.vet(&mut transaction, request, command).await?;
                if reply == QUEUED {
                    transaction.bytes +=
                        request.bytes().len() + size_of::<(OwnedRequest, Command)>();
                    transaction.queued.push((request.clone(), command));
                } else {
                    transaction.has_failed = true;
                }
                reply
            }
        };
        self.state.phase = Phase::Gathering(transaction);
        self.client.account(self.gathered_bytes())?;
        Ok(reply)
    }

    /// What the server would say to the request as it is queued.
    async fn vet(
        &mut self,
        transaction: &mut ClusterTransaction,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let view = request.view();
        let is_doubtful = {
            let catalog = self.proxy.upstream.catalog();
            !catalog.is_empty() && !catalog.is_well_formed(view)
        };
        let slot = command.keys.slot(view);
        if is_doubtful && !matches!(command.kind, Kind::Stateful(_)) {
            let [multi, discard] = ["MULTI", "DISCARD"].map(|word| self.bare(word));
            let requests = [(&multi.0, multi.1), (request, command), (&discard.0, discard.1)];
            let Ok(shard) = self.routes.routing.shard_for(slot).cloned() else {
                return Err(Closed);
            };
            // DISCARD would end a watch on this connection, but a refusal dooms the transaction anyway.
            let was_watching = self.state.is_watching;
            let verdict = match self.own(&shard).await? {
                Ok(index) => self
                    .exchange(index, &requests)
                    .await?
                    .into_iter()
                    .take(2)
                    .next_back()
                    .ok_or(Closed)?,
                Err(failure) => failure.reply(),
            };
            if Frame(&verdict).is_error() {
                return Ok(verdict);
            }
            transaction.has_failed |= was_watching;
        }
        if matches!(command.kind, Kind::Stateful(stateful) if !matches!(stateful, Stateful::Unwatch | Stateful::Wait))
        {
            return Ok(encode::own_error(
                "this command cannot be part of a transaction in a cluster",
            ));
        }
        let covers_shards = matches!(command.spread, Spread::All(_) | Spread::Scan)
            && self.routes.routing.shards().len() > 1;
        let elsewhere = slot.is_some_and(|slot| *transaction.slot.get_or_insert(slot) != slot);
        Ok(if covers_shards || elsewhere || command.keys.cross_slots(view) {
            CROSSSLOT
        } else {
            QUEUED
        })
    }

    async fn execute(
        &mut self,
        transaction: &ClusterTransaction,
        exec: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let multi = self.bare("MULTI");
        let queued = transaction.queued.iter().map(|(request, command)| (request, *command));
        let requests: Vec<_> =
            [(&multi.0, multi.1)].into_iter().chain(queued).chain([(exec, command)]).collect();
        let errand = Errand::new(Bytes::new(), command, transaction.slot);
        let Some(watched) = self.watched_shard() else {
            return self.run_on_own(&errand, &requests).await;
        };
        // The watches are on one connection, so the transaction cannot be taken elsewhere.
        let index = self.owns.find(&watched).ok_or(Closed)?;
        let is_watched = transaction
            .slot
            .is_some_and(|slot| self.owns.connections[index].watched.contains(&slot));
        let owner = errand.destination(&self.proxy).ok().filter(|_| transaction.slot.is_some());
        if owner.is_some_and(|owner| !Arc::ptr_eq(&owner, &watched)) && !is_watched {
            return Ok(self.abandon(CROSSSLOT));
        }
        let mut replies = self.exchange(index, &requests).await?;
        let Some(deflection) = replies.iter().find(|reply| is_deflection(reply)) else {
            return replies.pop().ok_or(Closed);
        };
        // Nothing ran. To the client, a watched key changed: it will try again, and be routed anew.
        if let Some(redirection) = Redirection::parse(deflection, &watched.address) {
            self.proxy.upstream.follow(&redirection, &watched);
        }
        Ok(Bytes::from_static(self.login().protocol.nil_array()))
    }

    /// Ends a transaction that the server never saw.
    fn abandon(&mut self, reply: Bytes) -> Bytes {
        self.state.is_watching = false;
        for own in self.owns.connections.iter_mut().filter(|own| own.is_watching()) {
            own.send_aside(&encode::words(["UNWATCH"]));
            own.watched.clear();
        }
        reply
    }

    fn bare(&self, name: &str) -> (OwnedRequest, Command) {
        let request = OwnedRequest::new([name]);
        let command = Command::of(request.view(), &self.proxy.upstream.catalog());
        (request, command)
    }
}
