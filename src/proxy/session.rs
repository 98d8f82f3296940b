//! One client, from its first request to its last reply.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::client::{Client, Flow};
use super::courier::{Attempts, Courier, Fatal, is_deflection};
use super::dispatch::{Dispatched, Vouched};
use super::own::{Event, Owns};
use super::pipeline::{Pipeline, Reply, Sent};
use super::routes::{Place, Routes};
use super::state::State;
use super::{Closed, Proxy};
use crate::cache::Entry;
use crate::command::{Kind, SilentChange};
use crate::config::Config;
use crate::metrics::FlushCause;
use crate::net::{Outbox, Stream};
use crate::resp::Frame;
use crate::upstream::Login;

pub struct Session {
    pub proxy: Arc<Proxy>,
    pub client: Client,
    pub routes: Routes,
    pub pipeline: Pipeline,
    pub state: State,
    pub owns: Owns,
    pub vouched: Vouched,
    /// Counts reads, for sampling.
    pub reads: u32,
    pub reached_at: Option<SocketAddr>,
}

/// Something that the pipelined path cannot do without waiting.
pub enum Detour {
    /// Other clients are due a turn.
    Yield,
    /// The first reply must wait for a barrier.
    Fence,
    /// The first request was deflected or lost.
    Recover,
    /// The next request is a strict hit on this shard.
    Vouch(Place),
    /// The next request is an MGET, and the user's permissions are not known.
    AskAboutMget,
    /// The next request is handled by itself.
    Alone,
    /// The next request goes on the client's own connection.
    Relay,
}

impl Session {
    pub fn new(proxy: &Arc<Proxy>, stream: Stream, reached_at: Option<SocketAddr>) -> Self {
        let upstream = &proxy.upstream;
        let lane = upstream
            .default_credentials()
            .map(|credentials| upstream.lane(&Login::of(credentials)));
        Self {
            proxy: proxy.clone(),
            client: Client::new(proxy, stream, lane.is_some()),
            routes: Routes::new(upstream.routing(), lane),
            pipeline: Pipeline::default(),
            state: State::default(),
            owns: Owns::default(),
            vouched: Vouched::default(),
            reads: fastrand::u32(..),
            reached_at,
        }
    }

    pub async fn run(&mut self) {
        // Polled once, to leave the waker.
        let mut draining = pin!(self.proxy.draining.wake.clone().cancelled_owned());
        poll_fn(|cx| Poll::Ready(draining.as_mut().poll(cx).is_ready())).await;
        while let Ok(detour) = poll_fn(|cx| self.poll_pipelined(cx)).await {
            // Boxed, so that an idle client does not carry room for the largest of them.
            if Box::pin(self.take(detour)).await.is_err() {
                break;
            }
        }
        self.owns.clear();
        self.pipeline.abandon();
        Box::pin(self.client.close()).await;
    }

    fn poll_pipelined(&mut self, cx: &mut Context<'_>) -> Poll<Result<Detour, Closed>> {
        let config = self.proxy.config.load();
        loop {
            self.collect(cx, &config)?;
            if let Some(detour) = self.deliver() {
                return Poll::Ready(Ok(detour));
            }
            let has_read = self.client.read(cx);
            let dispatched = self.dispatch(&config);
            if let Dispatched::Detour(detour) = dispatched {
                return Poll::Ready(Ok(detour));
            }
            let has_written = self.client.write(cx);
            self.client.account(self.pipeline.request_bytes + self.pipeline.reply_bytes)?;
            match dispatched {
                Dispatched::Plenty => return Poll::Ready(Ok(Detour::Yield)),
                Dispatched::Some => {}
                Dispatched::Stalled if has_read || has_written => {}
                Dispatched::Nothing if has_read => {}
                Dispatched::Nothing if self.pipeline.is_empty() => return self.idle(),
                _ => return Poll::Pending,
            }
        }
    }

    fn idle(&mut self) -> Poll<Result<Detour, Closed>> {
        if self.should_leave() {
            return Poll::Ready(Err(Closed));
        }
        self.client.rest();
        self.pipeline.rest();
        Poll::Pending
    }

    /// For a client that is owed nothing and has no whole request waiting.
    pub fn should_leave(&self) -> bool {
        self.client.flow != Flow::Open
            || (self.proxy.draining.has_begun()
                && self.client.input.bytes.is_empty()
                && !self.state.is_in_transaction())
    }

    #[inline]
    fn collect(&mut self, cx: &mut Context<'_>, config: &Config) -> Result<(), Closed> {
        let is_cluster = self.routes.routing.is_cluster();
        self.pipeline.collect(cx.waker(), config.fences_signals(), |reply| {
            is_cluster && is_deflection(reply)
        });
        while !self.owns.is_empty()
            && self.client.output.len() + self.pipeline.reply_bytes
                < Client::high_water(&config.limits)
        {
            match self.owns.poll_event(cx, !is_cluster || self.state.is_pinned)? {
                Poll::Ready(
                    Event::Message(frame) | Event::Part(frame) | Event::Reply(frame, _),
                ) => {
                    self.pipeline.push_ready(Reply::Bytes(frame), config.fences_signals());
                }
                Poll::Ready(Event::Aside) => {}
                Poll::Pending => break,
            }
        }
        Ok(())
    }

    /// Moves replies to the client, in order, until one has to be waited for.
    #[inline]
    fn deliver(&mut self) -> Option<Detour> {
        loop {
            let first = self.pipeline.front()?;
            match first.reply {
                Reply::Awaited => return None,
                Reply::Unsettled(_) => return Some(Detour::Recover),
                _ if first.fenced => return Some(Detour::Fence),
                _ => {}
            }
            let slot = self.pipeline.pop()?;
            match slot.reply {
                Reply::Entry(entry) => write_entry(&mut self.client.output, &entry),
                Reply::Bytes(reply) => {
                    if let Some(sent) = slot.sent {
                        self.conclude(sent, &reply);
                    }
                    self.client.output.push(&reply);
                }
                Reply::Awaited | Reply::Unsettled(_) => {}
            }
        }
    }

    /// What must happen before a forwarded request's reply is delivered.
    #[inline]
    fn conclude(&self, sent: Sent, reply: &Bytes) {
        self.proxy.store.write_ended(sent.write, sent.line);
        if let Some(shadow) = sent.shadow {
            shadow.compare(&self.proxy, reply);
        }
        self.note_silent_change(sent.command.kind, reply);
    }

    #[inline]
    pub fn note_silent_change(&self, kind: Kind, reply: &[u8]) {
        match kind {
            // In a cluster it may have worked on some shards.
            Kind::Silent(_) if Frame(reply).is_error() && !self.routes.routing.is_cluster() => {}
            Kind::Silent(SilentChange::SwapDb) => self.proxy.upstream.flush(FlushCause::SwapDb),
            Kind::Silent(SilentChange::Access) => self.proxy.upstream.access_changed(),
            _ => {}
        }
    }

    async fn take(&mut self, detour: Detour) -> Result<(), Closed> {
        match detour {
            Detour::Yield => tokio::task::yield_now().await,
            Detour::Fence => {
                self.pipeline.clear_fences();
                self.fence().await?;
            }
            Detour::Recover => self.recover().await?,
            Detour::Vouch(place) => self.vouch(place).await?,
            Detour::AskAboutMget => {
                if let Some(lane) = self.routes.lane() {
                    self.client.attend(self.proxy.upstream.ask_shares_mget(lane)).await?;
                }
            }
            Detour::Alone => self.alone().await?,
            Detour::Relay => {}
        }
        if matches!(detour, Detour::Relay) || self.is_relayed() {
            Box::pin(self.relay()).await?;
        }
        Ok(())
    }

    /// Waits until no hit can miss a write that was made before now.
    pub async fn fence(&mut self) -> Result<(), Closed> {
        let Some(fence) = self.proxy.upstream.routing().fence() else { return Ok(()) };
        self.proxy.metrics.fences.inc();
        self.client.attend(fence).await
    }

    /// Settles failed requests one at a time, in order, with nothing else in flight.
    async fn recover(&mut self) -> Result<(), Closed> {
        let (fences, is_cluster) =
            (self.proxy.config.load().fences_signals(), self.routes.routing.is_cluster());
        let answered = poll_fn(|cx| {
            self.pipeline.collect(cx.waker(), fences, |reply| is_cluster && is_deflection(reply));
            if self.pipeline.is_answered() { Poll::Ready(()) } else { Poll::Pending }
        });
        self.client.attend(answered).await?;
        let mut attempts = Attempts::new();
        while let Some((errand, place, outcome)) = self.pipeline.unsettled() {
            let (proxy, lane) = (self.proxy.clone(), self.routes.lane().ok_or(Closed)?.clone());
            let courier = Courier::new(&proxy, &lane);
            let settled =
                courier.settle(&errand, self.routes.shard(place).cloned(), outcome, &mut attempts);
            let reply = self.client.attend(settled).await?.map_err(|fatal| self.hang_up(fatal))?;
            courier.note_writes(&mut self.routes.written);
            self.pipeline.settle_first(reply, fences);
            while let Some(Detour::Fence) = self.deliver() {
                self.pipeline.clear_fences();
                self.fence().await?;
            }
        }
        Ok(())
    }

    pub fn hang_up(&mut self, Fatal(last_words): Fatal) -> Closed {
        last_words.inspect(|reply| self.client.output.push(reply));
        Closed
    }
}

#[inline]
pub fn write_entry(output: &mut Outbox, entry: &Entry) {
    match entry.reply() {
        reply if reply.len() < Outbox::SHARE_FROM => output.copy(reply),
        _ => output.push(&entry.share_reply()),
    }
}
