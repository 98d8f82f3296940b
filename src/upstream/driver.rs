//! The task behind a [`Connection`]: writes what is queued, and hands each reply to its waiter.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::task::yield_now;

use super::connection::{Connection, DATA_NAME, Role, State, Waiter};
use super::pacing::Pacing;
use super::{Failure, Login, Shard, Wire};
use crate::clock::Time;
use crate::metrics::{ConnectionKind, FlushCause};
use crate::resp::{Frame, encode};

/// After this much, other tasks get a turn.
const BYTES_PER_TURN: usize = 16 * 1024;
const KEYS_PER_TURN: usize = 512;
const USUAL_RUN_REPLIES: usize = 256;

struct Driver<'a> {
    connection: &'a Arc<Connection>,
    shard: &'a Arc<Shard>,
    wire: Wire,
    waiting: &'a mut VecDeque<Waiter>,
    /// The replies so far to a run of writes.
    gathered: Vec<u8>,
    /// Times one request at a time: when it was taken, and how many are ahead of it.
    stopwatch: Option<(Time, usize)>,
    pacing: Pacing,
}

pub(super) async fn run(connection: Arc<Connection>, shard: Arc<Shard>, login: Login) {
    let mut waiting = VecDeque::new();
    let (kind, name) = match connection.role {
        Role::Data => (ConnectionKind::Shared, DATA_NAME),
        Role::Link => (ConnectionKind::Link, "nearside-link"),
        Role::Control => (ConnectionKind::Control, "nearside-control"),
    };
    let labels = [encode::words(["CLIENT", "SETNAME", name])];
    let dialled = tokio::select! {
        biased;
        () = connection.closed.cancelled() => Err(Failure::Lost),
        dialled = shard.dial(kind, &login, &labels) => dialled,
    };
    match dialled {
        Ok(wire) => {
            let mut driver = Driver {
                connection: &connection,
                shard: &shard,
                wire,
                waiting: &mut waiting,
                gathered: Vec::new(),
                stopwatch: None,
                pacing: Pacing::default(),
            };
            if let Err(error) = driver.pump().await {
                shard.connection_lost(&connection, &error, !driver.waiting.is_empty());
            }
            connection.close(Failure::Lost);
            driver.fail_run();
        }
        Err(failure) => {
            shard.dial_failed(&connection, &failure);
            connection.close(failure);
        }
    }
    // The entries are revoked by now, so nobody who hears of the failure can be served one.
    waiting.extend(std::mem::take(&mut connection.queue.lock().waiters));
    let failure = connection.failure().unwrap_or(Failure::Lost);
    waiting.into_iter().for_each(|waiter| waiter.fail(failure.clone()));
}

impl Driver<'_> {
    /// Returns when the proxy closed the connection, and fails when the server did.
    async fn pump(&mut self) -> io::Result<()> {
        while let Some(read) = poll_fn(|cx| self.poll_io(cx)).await? {
            let now = Time::now();
            while let Some(frame) = self.wire.next_frame()? {
                if self.is_message(Frame(&frame)) {
                    self.apply_message(Frame(&frame), now).await;
                } else {
                    self.deliver(frame, now)?;
                }
            }
            self.connection
                .owed_since
                .store(if self.waiting.is_empty() { 0 } else { now.0 }, Relaxed);
            if read >= BYTES_PER_TURN {
                yield_now().await;
            }
        }
        Ok(())
    }

    /// Ready with how much was read, or with `None` when it is time to close.
    fn poll_io(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<usize>>> {
        let _ = self.wire.poll_flush(cx)?;
        if !self.take_queued(cx) {
            return Poll::Ready(Ok(None));
        }
        let _ = self.wire.poll_flush(cx)?;
        self.wire.poll_fill(cx).map_ok(Some)
    }

    /// False if the connection is to close.
    fn take_queued(&mut self, cx: &mut Context<'_>) -> bool {
        let mut queue = self.connection.queue.lock();
        let ahead = self.waiting.len();
        // While the socket is full, requests stay in the queue, where they count against its limit.
        if self.wire.output.is_flushed()
            && !queue.waiters.is_empty()
            && !self.pacing.should_wait(ahead, queue.waiters.len(), queue.output.len())
        {
            std::mem::swap(&mut self.wire.output, &mut queue.output);
            self.waiting.extend(queue.waiters.drain(..));
            if self.stopwatch.is_none() {
                let now = Time::now();
                self.stopwatch = Some((now, ahead));
                if ahead == 0 {
                    self.connection.owed_since.store(now.0.max(1), Relaxed);
                }
            }
        }
        queue.taken = self.waiting.len();
        if queue.waker.is_none() {
            queue.waker = Some(cx.waker().clone());
        }
        match queue.state {
            State::Open => true,
            State::Draining => queue.taken + queue.waiters.len() > 0,
            State::Closed(_) => false,
        }
    }

    #[inline]
    fn deliver(&mut self, frame: Bytes, now: Time) -> io::Result<()> {
        if frame.starts_with(b"-READONLY") {
            self.shard.refused_a_write(self.connection);
        }
        let unasked = || {
            io::Error::new(
                io::ErrorKind::InvalidData,
                "the server sent a reply that nobody asked for",
            )
        };
        match self.waiting.pop_front().ok_or_else(unasked)? {
            Waiter::Client(reply_to) if self.gathered.is_empty() => reply_to.deliver(Ok(frame)),
            Waiter::Client(reply_to) => {
                self.gathered.extend_from_slice(&frame);
                reply_to.deliver(Ok(std::mem::take(&mut self.gathered).into()));
            }
            Waiter::Next => {
                if self.gathered.is_empty() {
                    self.gathered.reserve(USUAL_RUN_REPLIES);
                }
                self.gathered.extend_from_slice(&frame);
            }
            Waiter::Nobody => {}
            Waiter::Handler(mut handler) => {
                if !handler.reply(frame, self.connection) {
                    self.waiting.push_front(Waiter::Handler(handler));
                    return Ok(());
                }
            }
        }
        self.stopwatch = match self.stopwatch {
            Some((started, 0)) => {
                let took = now.since(started);
                self.pacing.note_round_trip(took);
                if self.connection.role == Role::Data {
                    self.shard.context.metrics.upstream_latency.observe(took.as_secs_f64());
                }
                None
            }
            running => running.map(|(started, ahead)| (started, ahead - 1)),
        };
        Ok(())
    }

    /// A client whose run of writes was cut short still gets the replies that came.
    fn fail_run(self) {
        if !self.gathered.is_empty()
            && let Some(client) = std::iter::from_fn(|| self.waiting.pop_front())
                .find(|waiter| !matches!(waiter, Waiter::Next))
        {
            client.fail(Failure::LostAfter(self.gathered.into()));
        }
    }

    #[inline]
    fn is_message(&self, frame: Frame<'_>) -> bool {
        frame.is_push()
            || (self.connection.role == Role::Link
                && frame.0.starts_with(b"*3\r\n$7\r\nmessage\r\n"))
    }

    /// No later reply, and so no barrier, passes until all of the message has been applied.
    async fn apply_message(&self, message: Frame<'_>, now: Time) {
        let context = &self.shard.context;
        let mut parts = message.items();
        let keys = match parts.next().and_then(Frame::text) {
            Some(b"message") => parts.nth(1),
            Some(b"invalidate") => parts.next(),
            // It goes on coming for an old link until the connection's next fill.
            Some(b"tracking-redir-broken") => {
                let broken = parts.next().and_then(Frame::integer);
                return self.shard.drop_feed_if(|feed| feed.redirect == broken);
            }
            _ => None,
        };
        let keys = keys.unwrap_or_default();
        if keys.is_nil() {
            return self.shard.flush(FlushCause::Server);
        }
        // Anybody may PUBLISH to the channel, but that arrives as a string, which has no items.
        for (index, key) in keys.items().filter_map(Frame::text).enumerate() {
            context.store.invalidate(key, now);
            context.metrics.invalidations.inc();
            if index % KEYS_PER_TURN == KEYS_PER_TURN - 1 {
                yield_now().await;
            }
        }
    }
}
