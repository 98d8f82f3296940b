//! A client's own connections, at most one for each shard. They are never tracked.
//!
//! Replies are matched with requests here, and told apart from messages that nobody asked for.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::Closed;
use super::state::Pending;
use crate::clock::Time;
use crate::command::{Channels, Kind, Stateful, slot_of};
use crate::resp::{Frame, encode};
use crate::upstream::{Shard, Wire};

/// The least `timeout` that a server can have is one second.
const KEEP_ALIVE_AFTER: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Owns {
    pub connections: Vec<Own>,
    /// In a cluster, subscriptions to the other shards' keyspace events. They bring only messages.
    pub listening_posts: Vec<Own>,
    /// Where the search for the next event starts, so that none is starved.
    next: usize,
}

pub struct Own {
    pub shard: Arc<Shard>,
    pub wire: Wire,
    /// The slots of the keys that it watches.
    pub watched: Vec<u16>,
    shard_gone: Pin<Box<WaitForCancellationFutureOwned>>,
    /// `None` for a request of the proxy's own.
    expected: VecDeque<Option<Expected>>,
    /// By kind of channel.
    subscriptions: [i64; 3],
    /// Its messages are pushes, so an array is always a reply.
    subscribed_in_resp3: bool,
    is_monitoring: bool,
    last_used: Time,
}

pub struct Expected {
    pub pending: Pending,
    /// Its reply goes to the step that sent it, not straight to the client.
    pub captured: bool,
    /// Channels still to be confirmed; zero for "all of them".
    channels: usize,
}

pub enum Event {
    /// Published, pushed or monitored.
    Message(Bytes),
    /// One of the confirmations that a subscribe or unsubscribe gets, other than its last.
    Part(Bytes),
    Reply(Bytes, Expected),
    /// The reply to a request of the proxy's own.
    Aside,
}

impl Owns {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    pub fn find(&self, shard: &Arc<Shard>) -> Option<usize> {
        self.connections.iter().position(|own| Arc::ptr_eq(&own.shard, shard))
    }

    pub fn add(&mut self, shard: Arc<Shard>, wire: Wire) -> usize {
        self.connections.reserve_exact(1);
        self.connections.push(Own::new(shard, wire));
        self.connections.len() - 1
    }

    pub fn owe_nothing(&self) -> bool {
        self.connections.iter().all(|own| own.expected.is_empty())
    }

    pub fn any_monitoring(&self) -> bool {
        self.connections.iter().any(|own| own.is_monitoring)
    }

    pub fn any_listening(&self) -> bool {
        self.connections.iter().any(|own| own.is_subscribed() || own.is_monitoring)
    }

    /// A client that is being answered elsewhere must not look idle to the server. True if it has
    /// any own connection.
    #[inline]
    pub fn keep_alive(&mut self) -> bool {
        for own in &mut self.connections {
            if own.expected.is_empty() && own.last_used + KEEP_ALIVE_AFTER < Time::now() {
                own.send_aside(&encode::PING);
            }
        }
        !self.is_empty()
    }

    /// Losing a connection closes the client too, if it was `needed` or something was bound to it.
    pub fn poll_event(
        &mut self,
        cx: &mut Context<'_>,
        needed: bool,
    ) -> Poll<Result<Event, Closed>> {
        let mut looked = 0;
        while looked < self.connections.len() {
            let index = (self.next + looked) % self.connections.len();
            let elsewhere =
                self.connections.iter().map(|own| own.count(Channels::Sharded)).sum::<i64>();
            let own = &mut self.connections[index];
            match own.poll_event(cx, elsewhere - own.count(Channels::Sharded)) {
                Poll::Ready(Ok(event)) => {
                    self.next = index + 1;
                    return Poll::Ready(Ok(event));
                }
                Poll::Ready(Err(Closed)) if needed || own.is_bound() => {
                    return Poll::Ready(Err(Closed));
                }
                Poll::Ready(Err(Closed)) => {
                    self.connections.remove(index);
                    looked = 0;
                }
                Poll::Pending => looked += 1,
            }
        }
        for post in &mut self.listening_posts {
            while let Poll::Ready(frame) = post.poll_frame(cx)? {
                if matches!(Frame(&frame).item(0).text(), Some(b"message" | b"pmessage")) {
                    return Poll::Ready(Ok(Event::Message(frame)));
                }
            }
        }
        Poll::Pending
    }
}

impl Own {
    pub fn new(shard: Arc<Shard>, wire: Wire) -> Self {
        Self {
            shard_gone: Box::pin(shard.gone.clone().cancelled_owned()),
            shard,
            wire,
            watched: Vec::new(),
            expected: VecDeque::new(),
            subscriptions: [0; 3],
            subscribed_in_resp3: false,
            is_monitoring: false,
            last_used: Time::now(),
        }
    }

    pub fn send(&mut self, request: &Bytes, pending: Pending, captured: bool) {
        let channels = pending.request.as_ref().map_or(0, |request| request.view().count() - 1);
        self.wire.output.push(request);
        self.expected.push_back(Some(Expected { pending, captured, channels }));
        self.last_used = Time::now();
    }

    /// Sends a request whose reply nobody needs.
    pub fn send_aside(&mut self, request: &Bytes) {
        self.wire.output.push(request);
        self.expected.push_back(None);
        self.last_used = Time::now();
    }

    pub fn unanswered(&self) -> usize {
        self.expected.len()
    }

    /// It may be waiting for something that takes until the client has gone.
    pub fn is_blocked(&self) -> bool {
        let mut commands = self.expected.iter().flatten().map(|expected| expected.pending.command);
        commands.any(|command| command.blocks() || command.kind == Kind::Stateful(Stateful::Wait))
    }

    /// It owes a reply that goes straight to the client.
    pub fn is_relaying(&self) -> bool {
        self.expected.iter().flatten().any(|expected| !expected.captured)
    }

    pub fn count(&self, channels: Channels) -> i64 {
        self.subscriptions[channels as usize]
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions != [0; 3]
    }

    pub fn is_watching(&self) -> bool {
        !self.watched.is_empty()
    }

    fn is_bound(&self) -> bool {
        self.is_subscribed()
            || self.is_monitoring
            || self.is_watching()
            || self.expected.iter().any(Option::is_some)
    }

    fn poll_event(
        &mut self,
        cx: &mut Context<'_>,
        sharded_elsewhere: i64,
    ) -> Poll<Result<Event, Closed>> {
        loop {
            let frame = ready!(self.poll_frame(cx))?;
            if let Some(event) = self.classify(frame, sharded_elsewhere) {
                return Poll::Ready(Ok(event));
            }
        }
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Bytes, Closed>> {
        if let Poll::Ready(frame) = self.wire.poll_frame(cx) {
            return Poll::Ready(frame.map_err(|_| Closed));
        }
        self.wire.input.release();
        self.wire.output.release();
        self.shard_gone.as_mut().poll(cx).map(|()| Err(Closed))
    }

    fn classify(&mut self, bytes: Bytes, sharded_elsewhere: i64) -> Option<Event> {
        let frame = Frame(&bytes);
        let awaited = self.expected.front().and_then(|expected| {
            match expected.as_ref()?.pending.command.kind {
                Kind::Stateful(stateful) => Some(stateful),
                _ => None,
            }
        });
        // In RESP2 a message looks like any array, but a subscriber can ask for no other array.
        let may_be_news = frame.is_push()
            || (frame.is_array()
                && !self.subscribed_in_resp3
                && (self.is_subscribed()
                    || matches!(awaited, Some(Stateful::Subscribe(_) | Stateful::Unsubscribe(_)))));
        if may_be_news {
            let word = frame.item(0).text().unwrap_or_default();
            if let Some(confirmed) = confirmation(word) {
                return self.confirm(bytes, confirmed, awaited, sharded_elsewhere);
            }
            if frame.is_push() || matches!(word, b"message" | b"pmessage" | b"smessage") {
                return Some(Event::Message(bytes));
            }
        }
        if self.is_monitoring && matches!(frame.0, [b'+', b'0'..=b'9', ..]) {
            return Some(Event::Message(bytes));
        }
        match awaited {
            Some(Stateful::Monitor) if frame.is("OK") => self.is_monitoring = true,
            Some(Stateful::Reset) if frame.is("RESET") => {
                (self.is_monitoring, self.subscribed_in_resp3, self.subscriptions) =
                    (false, false, [0; 3]);
                self.watched.clear();
            }
            Some(Stateful::Watch) if frame.is("OK") => self.note_watch(),
            Some(Stateful::Unwatch | Stateful::Discard) if frame.is("OK") => self.watched.clear(),
            Some(Stateful::Exec) if !frame.fails_with("ERR EXEC without") => self.watched.clear(),
            Some(Stateful::Hello) if frame.is_array() => self.subscribed_in_resp3 = false,
            _ => {}
        }
        match self.expected.pop_front() {
            Some(expected) => {
                Some(expected.map_or(Event::Aside, |expected| Event::Reply(bytes, expected)))
            }
            None => Some(Event::Message(bytes)),
        }
    }

    fn note_watch(&mut self) {
        let request =
            self.expected.front().and_then(|expected| expected.as_ref()?.pending.request.as_ref());
        let slot = request.map(|request| slot_of(request.view().arg(1)));
        self.watched.extend(slot.filter(|slot| !self.watched.contains(slot)));
    }

    fn confirm(
        &mut self,
        mut bytes: Bytes,
        confirmed: Stateful,
        awaited: Option<Stateful>,
        sharded_elsewhere: i64,
    ) -> Option<Event> {
        let (Stateful::Subscribe(channels) | Stateful::Unsubscribe(channels)) = confirmed else {
            return None;
        };
        let count = Frame(&bytes).item(2);
        let (total, length) = (count.integer().unwrap_or(0), count.0.len());
        // The server counts exact channels and patterns together.
        self.subscriptions[channels as usize] = match channels {
            Channels::Exact => total.saturating_sub(self.count(Channels::Pattern)),
            Channels::Pattern => total.saturating_sub(self.count(Channels::Exact)),
            Channels::Sharded => total,
        }
        .clamp(0, u32::MAX.into());
        self.subscribed_in_resp3 = self.is_subscribed() && Frame(&bytes).is_push();
        if channels == Channels::Sharded && sharded_elsewhere > 0 {
            bytes = [
                &bytes[..bytes.len() - length],
                &encode::integer(total.saturating_add(sharded_elsewhere)),
            ]
            .concat()
            .into();
        }
        let none_left = self.count(channels) == 0;
        match self.expected.front_mut() {
            Some(Some(expected)) if awaited == Some(confirmed) => {
                if expected.channels == 1 || (expected.channels == 0 && none_left) {
                    return self
                        .expected
                        .pop_front()
                        .flatten()
                        .map(|expected| Event::Reply(bytes, expected));
                }
                expected.channels = expected.channels.saturating_sub(1);
                Some(Event::Part(bytes))
            }
            // A shard channel's slot has moved.
            _ => Some(Event::Message(bytes)),
        }
    }
}

/// The request that a message starting with this word confirms.
fn confirmation(word: &[u8]) -> Option<Stateful> {
    Some(match word {
        b"subscribe" => Stateful::Subscribe(Channels::Exact),
        b"psubscribe" => Stateful::Subscribe(Channels::Pattern),
        b"ssubscribe" => Stateful::Subscribe(Channels::Sharded),
        b"unsubscribe" => Stateful::Unsubscribe(Channels::Exact),
        b"punsubscribe" => Stateful::Unsubscribe(Channels::Pattern),
        b"sunsubscribe" => Stateful::Unsubscribe(Channels::Sharded),
        _ => return None,
    })
}
