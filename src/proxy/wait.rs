//! WAIT and WAITAOF. Each counts only the writes of the connection that sends it.
//!
//! A client's first WAIT comes after writes on a shared connection, so it has to be asked there. It
//! is asked in short slices, which hold the other clients up only briefly. On a standalone server the
//! client then gets a connection of its own, and its later writes and WAITs go there.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::Closed;
use super::client::Flow;
use super::session::Session;
use super::spread::merge_replies;
use super::written::Written;
use crate::clock::Time;
use crate::command::{Command, Merge};
use crate::resp::{Frame, OwnedRequest, Request, integer};
use crate::upstream::{Connection, Outcome};

const FIRST_SLICE: Duration = Duration::from_millis(5);
const LONGEST_SLICE: Duration = Duration::from_millis(40);
/// After a slice that came to nothing, the connection is left alone this many times as long.
const REST_FACTOR: u32 = 4;

struct Wait<'a> {
    request: Request<'a>,
    /// How many acknowledgements of each kind are wanted.
    wanted: Vec<i64>,
    deadline: Time,
}

impl<'a> Wait<'a> {
    /// `None` if the server will refuse it.
    fn parse(request: Request<'a>) -> Option<Self> {
        let mut wanted = request.args(1).map(integer).collect::<Option<Vec<_>>>()?;
        let timeout = u64::try_from(wanted.pop()?).ok()?;
        let deadline =
            if timeout == 0 { Time::NEVER } else { Time::now() + Duration::from_millis(timeout) };
        Some(Self { request, wanted, deadline })
    }

    /// The same request, ending at the deadline or after `at_most`.
    fn within(&self, at_most: Duration) -> OwnedRequest {
        let timeout = self.deadline.since(Time::now()).min(at_most).as_millis().max(1).to_string();
        OwnedRequest::new(
            self.request.args(0).take(self.wanted.len() + 1).chain([timeout.as_bytes()]),
        )
    }

    fn is_met_by(&self, reply: Frame<'_>) -> bool {
        let counts = reply.integer().into_iter().chain(reply.items().filter_map(Frame::integer));
        !reply.is_error() && counts.zip(&self.wanted).all(|(count, &wanted)| count >= wanted)
    }

    async fn on_shared(&self, connection: Arc<Connection>) -> Outcome {
        let mut slice = FIRST_SLICE;
        loop {
            let began = Time::now();
            let reply = connection.call(self.within(slice).bytes()).await?;
            let now = Time::now();
            if Frame(&reply).is_error() || self.is_met_by(Frame(&reply)) || now >= self.deadline {
                return Ok(reply);
            }
            (now + now.since(began) * REST_FACTOR).min(self.deadline).reached().await;
            slice = LONGEST_SLICE.min(slice * 2);
        }
    }
}

impl Session {
    pub async fn wait(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let Some(wait) = Wait::parse(request.view()) else {
            return self.ask_own(request, command).await;
        };
        // Without a proxy, the client would have been lost with the connection that it wrote on.
        let written = self.routes.written.connections().ok_or(Closed)?;
        let on_shared =
            try_join_all(written.into_iter().map(|connection| wait.on_shared(connection)));
        let mut replies = self
            .client
            .attend_while(|flow| flow == Flow::Open, on_shared)
            .await?
            .map_err(|_| Closed)?;
        if replies.iter().all(|reply| wait.is_met_by(Frame(reply))) {
            self.routes.written = Written::default();
        }
        let mut shards: Vec<_> =
            self.owns.connections.iter().map(|own| own.shard.clone()).collect();
        if shards.is_empty() && (replies.is_empty() || !self.routes.routing.is_cluster()) {
            shards.extend(self.routes.routing.home().ok().cloned());
        }
        for shard in shards {
            let rest = (wait.deadline != Time::NEVER).then(|| wait.within(Duration::MAX));
            replies.push(self.ask_own_at(shard, rest.as_ref().unwrap_or(request), command).await?);
        }
        Ok(merge_replies(Merge::Least, &replies, &[]))
    }
}
