//! Copies bytes both ways, for a connection that no longer follows the rule of one reply for each
//! request: replication, the script debugger, or a subscription inside a transaction.

use std::future::poll_fn;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::Closed;
use super::client::{Client, Flow};
use super::session::Session;
use super::state::Phase;
use crate::resp::{OwnedRequest, RequestParser, encode};

const MAX_UNWRITTEN: usize = 1 << 20;

impl Session {
    /// Sends the request that begins it. Returns an error for the client if that cannot be done.
    pub async fn open_tunnel(&mut self, request: &OwnedRequest) -> Result<Option<Bytes>, Closed> {
        let routing = self.routes.routing.clone();
        let [shard] = routing.shards() else {
            // A dump of one shard would pass for a backup of all.
            return Ok(Some(encode::own_error(
                "this command must be sent to a node of the cluster itself",
            )));
        };
        let mut own = match self.own(shard).await? {
            Ok(index) => self.owns.connections.swap_remove(index),
            Err(failure) => return Ok(Some(failure.reply())),
        };
        own.wire.output.push(request.bytes());
        self.owns.connections = vec![own];
        self.state.phase = Phase::Tunnelled;
        Ok(None)
    }

    /// Lasts until either side closes. Anything may have been written, so everything that comes
    /// back is fenced.
    pub async fn tunnel(&mut self) -> Result<(), Closed> {
        self.client.parser = RequestParser::default();
        loop {
            let bytes = poll_fn(|cx| self.poll_tunnel(cx)).await?;
            self.fence().await?;
            self.client.output.push(&bytes);
        }
    }

    fn poll_tunnel(&mut self, cx: &mut Context<'_>) -> Poll<Result<Bytes, Closed>> {
        let client = &mut self.client;
        let wire = &mut self.owns.connections.first_mut().ok_or(Closed)?.wire;
        loop {
            wire.output.push(&client.input.bytes.split().freeze());
            let _ =
                if client.flow == Flow::Open { wire.poll_flush(cx) } else { wire.poll_finish(cx) }
                    .map_err(|_| Closed)?;
            client.write(cx);
            if client.flow == Flow::Gone || self.proxy.draining.has_begun() {
                return Poll::Ready(Err(Closed));
            }
            let has_room =
                client.output.len() < Client::high_water(&self.proxy.config.load().limits);
            if !wire.input.bytes.is_empty()
                || (has_room && wire.poll_fill(cx).map_err(|_| Closed)?.is_ready())
            {
                return Poll::Ready(Ok(wire.input.bytes.split().freeze()));
            }
            if wire.output.len() >= MAX_UNWRITTEN || !client.read(cx) {
                return Poll::Pending;
            }
        }
    }
}
