//! Serves a client on its own connection, for as long as its state or its pipeline needs that.

use std::future::poll_fn;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::Closed;
use super::client::{Client, Flow};
use super::dispatch::{Tally, belongs_on_own};
use super::own::Event;
use super::session::Session;
use super::state::{Pending, Phase};
use crate::cache::Write;
use crate::clock::Time;
use crate::command::{Command, Keys, Kind, Signal, Stateful};
use crate::config::Config;
use crate::metrics::Uncached;
use crate::resp::{Frame, OwnedRequest};

/// Beyond these, requests wait in the client's buffer, where they are counted.
const MAX_UNANSWERED: usize = 4096;
const MAX_UNWRITTEN: usize = 1 << 20;
/// One barrier covers at most this much.
const MAX_HELD: usize = 1 << 20;

/// Replies and messages on their way to the client.
#[derive(Default)]
struct Batch {
    /// What waits for a barrier, or is behind something that does.
    held: Vec<Bytes>,
    held_bytes: usize,
    needs_fence: bool,
    captured: Vec<Bytes>,
}

/// Why the relay stopped passing requests on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pause {
    Fence,
    /// The next request needs an own connection opened.
    Connect,
    /// The next request must be handled by itself, and nothing is owed.
    Alone,
    /// Nothing is owed, and the next request can do without the own connection.
    Done,
}

impl Session {
    #[inline]
    pub fn is_relayed(&self) -> bool {
        self.state.needs_relay() || self.owns.any_listening()
    }

    pub async fn relay(&mut self) -> Result<(), Closed> {
        loop {
            if matches!(self.state.phase, Phase::Tunnelled) {
                return self.tunnel().await;
            }
            match self.pump(&mut Batch::default(), true).await? {
                Pause::Connect => Box::pin(self.connect()).await?,
                Pause::Alone => Box::pin(self.alone()).await?,
                _ if self.is_relayed() => {}
                _ => return Ok(()),
            }
        }
    }

    /// Opens the connection to a standalone server. If that fails, the next request gets the blame.
    async fn connect(&mut self) -> Result<(), Closed> {
        let home = self.proxy.upstream.routing().home().cloned();
        match home {
            Ok(home) if self.own(&home).await?.is_ok() => Ok(()),
            _ => self.alone().await,
        }
    }

    /// Sends requests together on an own connection, and returns their replies. The client's next
    /// request waits, but messages still reach it.
    pub async fn exchange(
        &mut self,
        mut index: usize,
        requests: &[(&OwnedRequest, Command)],
    ) -> Result<Vec<Bytes>, Closed> {
        let mut batch = Batch::default();
        for &(request, command) in requests {
            // Redis 8 sends no reply to a failed AUTH while earlier replies are unsent.
            if matches!(command.kind, Kind::Stateful(Stateful::Auth | Stateful::Hello)) {
                let shard = self.owns.connections[index].shard.clone();
                self.pump(&mut Batch::default(), false).await?;
                index = self.owns.find(&shard).ok_or(Closed)?;
            }
            let kept = matches!(command.kind, Kind::Stateful(_)).then(|| request.clone());
            let write = self.begin_write(request.view(), command);
            self.send_on_own(
                index,
                request.bytes(),
                Pending { command, request: kept, write },
                true,
            );
            // If MULTI is refused, what follows would run at once.
            if command.kind == Kind::Stateful(Stateful::Multi) && !self.state.may_multi {
                let shard = self.owns.connections[index].shard.clone();
                self.pump(&mut batch, false).await?;
                index = self.owns.find(&shard).ok_or(Closed)?;
                if !self.state.may_multi {
                    break;
                }
            }
        }
        self.pump(&mut batch, false).await?;
        Ok(batch.captured)
    }

    fn begin_write(&self, request: crate::resp::Request<'_>, command: Command) -> Write {
        match command.kind {
            Kind::Write => return self.proxy.store.begin_write(command.keys.of(request), true),
            Kind::Read(_) => self.proxy.metrics.uncached[Uncached::ClientState].inc(),
            Kind::Query(_) if command.keys != Keys::None => {
                self.proxy.metrics.uncached[Uncached::Command].inc()
            }
            _ => {}
        }
        Write::default()
    }

    fn send_on_own(&mut self, index: usize, request: &Bytes, pending: Pending, captured: bool) {
        if pending.command.may_write() {
            self.proxy.store.write_sent(&pending.write, Time::now());
            self.routes.written.supersede(&self.owns.connections[index].shard);
        }
        self.owns.connections[index].send(request, pending, captured);
    }

    async fn pump(&mut self, batch: &mut Batch, takes_requests: bool) -> Result<Pause, Closed> {
        loop {
            let pause = poll_fn(|cx| self.poll_pump(cx, batch, takes_requests)).await;
            // What came before the connection closed is still the client's.
            if std::mem::take(&mut batch.needs_fence) {
                self.fence().await?;
            }
            batch.held.drain(..).for_each(|frame| self.client.output.push(&frame));
            batch.held_bytes = 0;
            if !matches!(pause, Ok(Pause::Fence)) {
                return pause;
            }
        }
    }

    fn poll_pump(
        &mut self,
        cx: &mut Context<'_>,
        batch: &mut Batch,
        takes_requests: bool,
    ) -> Poll<Result<Pause, Closed>> {
        let config = self.proxy.config.load();
        loop {
            let has_read = self.client.read(cx);
            let next = if takes_requests { self.pass_requests(&config) } else { Some(Pause::Done) };
            if let Some(pause) = next.filter(|_| self.owns.owe_nothing()) {
                return Poll::Ready(Ok(pause));
            }
            let has_received = self.receive(cx, batch, &config, !takes_requests)?;
            if matches!(self.state.phase, Phase::Tunnelled) {
                return Poll::Ready(Ok(Pause::Done));
            }
            if batch.needs_fence {
                return Poll::Ready(Ok(Pause::Fence));
            }
            if has_received && !takes_requests && self.owns.owe_nothing() {
                return Poll::Ready(Ok(Pause::Done));
            }
            let has_written = self.client.write(cx);
            let unwritten: usize =
                self.owns.connections.iter().map(|own| own.wire.output.len()).sum();
            self.client.account(unwritten + self.gathered_bytes())?;
            if !(has_read || has_received || has_written) {
                return self.poll_waiting(cx);
            }
        }
    }

    /// Nothing can be done now.
    fn poll_waiting(&mut self, cx: &mut Context<'_>) -> Poll<Result<Pause, Closed>> {
        if self.owns.owe_nothing() && self.should_leave() {
            return Poll::Ready(Err(Closed));
        }
        if self.client.flow != Flow::Open {
            // The server must hear that the client has gone, or a blocked pop would take a job.
            // Any command may block, but only those known to are worth the requests behind them.
            let is_all_sent =
                self.client.input.bytes.is_empty() && !self.routes.routing.is_cluster();
            for own in self
                .owns
                .connections
                .iter_mut()
                .filter(|own| own.is_blocked() || (is_all_sent && own.is_relaying()))
            {
                let _ = own.wire.poll_finish(cx).map_err(|_| Closed)?;
            }
        }
        self.client.rest();
        Poll::Pending
    }

    /// Passes on the requests that have arrived. Says what the next one needs instead, if anything.
    fn pass_requests(&mut self, config: &Config) -> Option<Pause> {
        let mut tally = Tally::default();
        let pause = loop {
            let must_stay = self.is_relayed() || !self.owns.owe_nothing();
            match self.client.parse(&config.limits, self.routes.lane().is_some()) {
                Ok(true) => {}
                Ok(false) => break (!must_stay).then_some(Pause::Done),
                Err(_) => break Some(Pause::Alone),
            }
            if self.client.output.len() >= Client::high_water(&config.limits)
                && self.owns.owe_nothing()
            {
                break (!must_stay).then_some(Pause::Done);
            }
            let (command, is_cluster) = (self.command(), self.routes.routing.is_cluster());
            if !must_stay
                && !belongs_on_own(
                    self.client.request(),
                    command,
                    config,
                    !is_cluster && !self.owns.is_empty(),
                )
            {
                break Some(Pause::Done);
            }
            let passes = !is_cluster && self.routes.lane().is_some() && passes_through(command);
            if passes && self.owns.is_empty() && !self.proxy.upstream.routing().is_cluster() {
                break Some(Pause::Connect);
            }
            let Some(own) =
                self.owns.connections.first().filter(|own| passes && !own.shard.is_retired())
            else {
                break Some(Pause::Alone);
            };
            if self.client.flow == Flow::Open
                && (own.unanswered() >= MAX_UNANSWERED || own.wire.output.len() >= MAX_UNWRITTEN)
            {
                break None;
            }
            let write = self.begin_write(self.client.request(), command);
            let request =
                matches!(command.kind, Kind::Stateful(_)).then(|| self.client.take_request());
            let bytes = request
                .as_ref()
                .map_or_else(|| self.client.take_bytes(), |request| request.bytes().clone());
            self.send_on_own(0, &bytes, Pending { command, request, write }, false);
            tally.requests += 1;
            tally.writes += u64::from(command.may_write());
        };
        tally.record(&self.proxy);
        pause
    }

    /// Takes in what the server has sent. True if there was anything, or room was made for requests.
    fn receive(
        &mut self,
        cx: &mut Context<'_>,
        batch: &mut Batch,
        config: &Config,
        until_answered: bool,
    ) -> Result<bool, Closed> {
        let needed = !self.routes.routing.is_cluster()
            || self.state.is_pinned
            || self.state.tracking.is_some();
        let mut progressed = false;
        for own in &mut self.owns.connections {
            let unwritten = own.wire.output.len();
            // A failure shows on reading too, after whatever the server had to say.
            let _ = own.wire.poll_flush(cx);
            progressed |= unwritten >= MAX_UNWRITTEN && own.wire.output.len() < MAX_UNWRITTEN;
        }
        // While the client does not read, the server does the buffering, under its own limits.
        while self.client.output.len() < Client::high_water(&config.limits)
            && batch.held_bytes < MAX_HELD
        {
            let Poll::Ready(event) = self.owns.poll_event(cx, needed)? else { break };
            progressed = true;
            let (frame, signal, for_client) = match event {
                Event::Message(frame) => (
                    frame.clone(),
                    if frame.starts_with(b"+") { Signal::Never } else { Signal::IfDone },
                    true,
                ),
                Event::Aside if until_answered && self.owns.owe_nothing() => break,
                Event::Aside => continue,
                Event::Part(frame) => (frame, Signal::Never, true),
                Event::Reply(frame, expected) => {
                    let is_confirmation = matches!(
                        expected.pending.command.kind,
                        Kind::Stateful(Stateful::Subscribe(_) | Stateful::Unsubscribe(_))
                    );
                    let signal = self.absorb(expected.pending, Frame(&frame));
                    if expected.captured {
                        batch.captured.push(frame.clone());
                    }
                    (
                        frame,
                        signal,
                        !expected.captured && (self.state.wants_reply() || is_confirmation),
                    )
                }
            };
            batch.needs_fence |= signal.needs_fence(&frame, config.fences_signals());
            if for_client && batch.needs_fence {
                batch.held_bytes += frame.len();
                batch.held.push(frame);
            } else if for_client {
                self.client.output.push(&frame);
            }
            // What follows a captured reply must not reach the client before it.
            if (until_answered && self.owns.owe_nothing())
                || matches!(self.state.phase, Phase::Tunnelled)
            {
                break;
            }
        }
        Ok(progressed)
    }
}

/// A standalone server can be handed it as it is.
fn passes_through(command: Command) -> bool {
    use Stateful::{Auth, Hello, Http, Monitor, Nearside, Reply, Reset, Sentinel, Tunnel, Wait};
    !matches!(
        command.kind,
        Kind::Stateful(
            Auth | Hello | Http | Monitor | Nearside | Reply | Reset | Sentinel | Tunnel | Wait
        )
    )
}
