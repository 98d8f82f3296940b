//! A client's own connections to a cluster, made to look like one.

use std::sync::Arc;

use bytes::Bytes;

use super::Closed;
use super::courier::Fatal;
use super::own::{Own, Owns};
use super::session::Session;
use super::spread::{CROSSSLOT, merge_replies};
use super::state::Phase;
use crate::command::{Channels, Command, Keys, Merge, Stateful};
use crate::metrics::ConnectionKind;
use crate::resp::{Frame, OwnedRequest, encode};
use crate::upstream::Shard;

impl Session {
    pub async fn relay_in_cluster(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let view = request.view();

        let shards_where = |wanted: &dyn Fn(&Own) -> bool| -> Vec<Arc<Shard>> {
            self.owns
                .connections
                .iter()
                .filter(|own| wanted(own))
                .map(|own| own.shard.clone())
                .collect()
        };
        let shards = match command.stateful() {
            Some(Stateful::Unsubscribe(Channels::Sharded)) if view.count() == 1 => {
                let shards = shards_where(&|own| own.count(Channels::Sharded) > 0);
                return self.unsubscribe_everywhere(request, command, shards).await;
            }
            Some(
                Stateful::Subscribe(Channels::Sharded) | Stateful::Unsubscribe(Channels::Sharded),
            ) => Vec::new(),
            Some(stateful @ (Stateful::Subscribe(_) | Stateful::Unsubscribe(_))) => {
                return self.subscribe(stateful, request, command).await;
            }
            // Only a subscribed connection answers as one.
            _ if self.is_resp2_subscriber() => {
                shards_where(&|own| own.is_subscribed()).into_iter().take(1).collect()
            }
            Some(Stateful::Multi) if view.count() == 1 => {
                self.state.phase = Phase::Gathering(Box::default());
                return Ok(encode::OK);
            }
            Some(Stateful::Watch) => return self.watch(request, command).await,
            Some(Stateful::Unwatch) => shards_where(&|own| own.is_watching()),
            Some(Stateful::Tracking)
                if ["redirect", "optin", "optout"]
                    .iter()
                    .any(|word| view.find(3, word).is_some()) =>
            {
                return Ok(encode::own_error(
                    "REDIRECT, OPTIN and OPTOUT cannot span the shards of a cluster",
                ));
            }
            Some(Stateful::Tracking | Stateful::Monitor) => self.routes.routing.shards().to_vec(),
            Some(Stateful::Auth | Stateful::Hello) => shards_where(&|_| true),
            _ => return self.spread_on_own(request, command).await,
        };
        if shards.is_empty() {
            return self.ask_own(request, command).await;
        }
        let mut replies = Vec::new();
        for shard in shards {
            replies.push(self.ask_own_at(shard, request, command).await?);
        }
        Ok(merge_replies(Merge::Agree, &replies, &[]))
    }

    /// Changes the client's subscriptions. What is published reaches every shard, so one holds them
    /// all. But each shard tells only of its own keys, so keyspace events are listened for on all.
    async fn subscribe(
        &mut self,
        stateful: Stateful,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let holder = |owns: &Owns| {
            owns.connections
                .iter()
                .find(|own| own.count(Channels::Exact) + own.count(Channels::Pattern) > 0)
                .map(|own| own.shard.clone())
        };
        let confirmation = match holder(&self.owns) {
            Some(shard) => self.ask_own_at(shard, request, command).await?,
            None => self.ask_own(request, command).await?,
        };
        let (view, Some(holder)) = (request.view(), holder(&self.owns)) else {
            self.owns.listening_posts.clear();
            return Ok(confirmation);
        };
        let events: Vec<_> = view.args(1).filter(|channel| channel.starts_with(b"__key")).collect();
        if Frame(&confirmation).is_error() || (events.is_empty() && view.count() > 1) {
            return Ok(confirmation);
        }
        let mut posts = std::mem::take(&mut self.owns.listening_posts);
        let is_first = posts.is_empty() && matches!(stateful, Stateful::Subscribe(_));
        let (routing, login, labels) =
            (self.proxy.upstream.routing(), self.login(), self.state.labels());
        for shard in
            routing.shards().iter().filter(|shard| is_first && !Arc::ptr_eq(shard, &holder))
        {
            let wire = self.client.attend(shard.dial(ConnectionKind::Own, &login, &labels)).await?;
            posts.push(Own::new(
                shard.clone(),
                wire.map_err(|failure| self.hang_up(Fatal(Some(failure.reply()))))?,
            ));
        }
        let repeated = encode::words([view.name()].iter().chain(&events));
        posts.iter_mut().for_each(|post| post.wire.output.push(&repeated));
        // The client may cause an event as soon as it has the confirmation.
        for post in posts.iter_mut().filter(|_| is_first) {
            self.client.attend(post.wire.frame()).await?.map_err(|_| Closed)?;
        }
        self.owns.listening_posts = posts;
        Ok(confirmation)
    }

    /// Each shard confirms its own channels, and the client hears them all.
    async fn unsubscribe_everywhere(
        &mut self,
        request: &OwnedRequest,
        command: Command,
        mut shards: Vec<Arc<Shard>>,
    ) -> Result<Bytes, Closed> {
        let last = shards.pop();
        for shard in shards {
            let confirmation = self.ask_own_at(shard, request, command).await?;
            self.client.output.push(&confirmation);
        }
        match last {
            Some(shard) => self.ask_own_at(shard, request, command).await,
            None => self.ask_own(request, Command { keys: Keys::None, ..command }).await,
        }
    }

    /// EXEC runs on one connection, and only that one's watches can stop it.
    async fn watch(&mut self, request: &OwnedRequest, command: Command) -> Result<Bytes, Closed> {
        let place = self.routes.place(request.view(), command.keys);
        if self
            .watched_shard()
            .zip(self.routes.shard(place))
            .is_some_and(|(watched, shard)| !Arc::ptr_eq(&watched, shard))
        {
            return Ok(CROSSSLOT);
        }
        let reply = self.ask_own(request, command).await?;
        // A redirect took it to another shard than the earlier watches.
        let is_split = self.owns.connections.iter().filter(|own| own.is_watching()).count() > 1;
        if is_split { Err(Closed) } else { Ok(reply) }
    }

    pub fn watched_shard(&self) -> Option<Arc<Shard>> {
        self.owns.connections.iter().find(|own| own.is_watching()).map(|own| own.shard.clone())
    }
}
