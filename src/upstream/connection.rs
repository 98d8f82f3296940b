//! A connection that many tasks send on. Each request is queued together with who waits for its
//! reply, and the driver writes whatever has gathered in one go.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::task::Waker;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::tracking::Tracking;
use super::{Failure, Login, Outcome, ReplyTo, Shard, driver};
use crate::cache::Line;
use crate::clock::Time;
use crate::net::Outbox;
use crate::resp::{Protocol, encode};

/// Requests outlive the clients that sent them, so the clients' own limits do not bound this.
const MAX_BACKLOG: usize = 256 << 20;
pub(super) const DATA_NAME: &str = "nearside-data";
const CACHING_NO: &[u8] = b"*3\r\n$6\r\nCLIENT\r\n$7\r\nCACHING\r\n$2\r\nNO\r\n";

static LINES: AtomicU64 = AtomicU64::new(1);

pub struct Connection {
    pub line: Line,
    pub(super) role: Role,
    pub(super) protocol: Protocol,
    pub(super) shard: Weak<Shard>,
    pub(super) queue: Mutex<Queue>,
    /// No longer takes requests. Mirrors the queue, for a look without the lock.
    spent: AtomicBool,
    /// Since when the server has owed a reply without sending anything; zero if it owes none.
    pub(super) owed_since: AtomicU64,
    /// Cancelled when it is spent, and when it has closed.
    pub(super) ended: CancellationToken,
    pub(super) closed: CancellationToken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Data,
    Link,
    Control,
}

#[derive(Default)]
pub(super) struct Queue {
    pub output: Outbox,
    pub waiters: Vec<Waiter>,
    /// How many more waiters the driver holds.
    pub taken: usize,
    pub limit: usize,
    pub waker: Option<Waker>,
    pub state: State,
    pub tracking: Tracking,
}

#[derive(Default)]
pub(super) enum State {
    /// Possibly still connecting.
    #[default]
    Open,
    /// Closes when it is owed nothing.
    Draining,
    Closed(Failure),
}

pub enum Waiter {
    Client(ReplyTo),
    /// Its reply goes to the next client in line, in one piece with that client's own.
    Next,
    Nobody,
    Handler(Box<dyn Handler>),
}

/// Takes the replies to one or more requests that were queued together.
pub trait Handler: Send + Sync {
    /// True if that was the last one.
    fn reply(&mut self, frame: Bytes, connection: &Arc<Connection>) -> bool;
    fn fail(self: Box<Self>, failure: Failure);
}

struct Call {
    skip: usize,
    caller: Option<oneshot::Sender<Outcome>>,
}

impl Connection {
    /// Takes requests at once, and connects in the background.
    pub(super) fn open(shard: &Arc<Shard>, role: Role, login: Login) -> Arc<Self> {
        let limit = shard.context.config.load().limits.max_in_flight;
        let connection = Arc::new(Self {
            line: Line(LINES.fetch_add(1, Ordering::Relaxed)),
            role,
            protocol: login.protocol,
            shard: Arc::downgrade(shard),
            queue: Mutex::new(Queue { limit, ..Queue::default() }),
            spent: AtomicBool::new(false),
            owed_since: AtomicU64::new(0),
            ended: CancellationToken::new(),
            closed: CancellationToken::new(),
        });
        tokio::spawn(driver::run(connection.clone(), shard.clone(), login));
        connection
    }

    /// The request that names a shared connection.
    pub fn data_name() -> Bytes {
        encode::words(["CLIENT", "SETNAME", DATA_NAME])
    }

    #[inline]
    pub fn is_spent(&self) -> bool {
        self.spent.load(Ordering::Acquire)
    }

    /// Sends a client's request. `reads_keys` lets opt-out tracking pass over it.
    #[inline]
    pub fn forward(&self, request: &Bytes, reads_keys: bool, waiter: Waiter) {
        self.enqueue(waiter, true, |queue| {
            if reads_keys && queue.tracking.is_opt_out() {
                queue.output.copy(CACHING_NO);
                queue.waiters.push(Waiter::Nobody);
            }
            queue.output.push(request);
        });
    }

    /// Sends several of a client's writes. It gets all their replies at once, or else one failure.
    #[inline]
    pub fn forward_writes(&self, requests: &Bytes, count: usize, reply_to: ReplyTo) {
        self.enqueue(Waiter::Client(reply_to), true, |queue| {
            queue.output.push(requests);
            queue.waiters.extend((1..count).map(|_| Waiter::Next));
        });
    }

    /// Sends the request now, whether or not the future is awaited.
    pub fn call(&self, request: &Bytes) -> impl Future<Output = Outcome> + use<> {
        self.call_after(None, request, false)
    }

    /// Like [`call`](Self::call), with a request just before it whose reply does not matter.
    pub fn call_after(
        &self,
        prelude: Option<&[u8]>,
        request: &Bytes,
        reads_keys: bool,
    ) -> impl Future<Output = Outcome> + use<> {
        let (caller, reply) = oneshot::channel();
        let waiter =
            Waiter::Handler(Box::new(Call { skip: prelude.iter().len(), caller: Some(caller) }));
        match prelude {
            None if reads_keys => self.forward(request, true, waiter),
            _ => self.enqueue(waiter, false, |queue| {
                queue.output.copy(prelude.unwrap_or_default());
                queue.output.push(request);
            }),
        }
        async { reply.await.unwrap_or(Err(Failure::Lost)) }
    }

    /// Unless `limited`, it is taken however much is waiting: a barrier must get through.
    #[inline]
    pub(super) fn enqueue(&self, waiter: Waiter, limited: bool, write: impl FnOnce(&mut Queue)) {
        let mut queue = self.queue.lock();
        let refusal = match &queue.state {
            State::Closed(failure) => failure.clone(),
            _ if limited && queue.is_full() => Failure::Overloaded,
            _ => {
                write(&mut queue);
                return queue.await_reply(waiter);
            }
        };
        drop(queue);
        waiter.fail(refusal);
    }

    pub fn shard(&self) -> Option<Arc<Shard>> {
        self.shard.upgrade()
    }

    /// Why it closed, if it has.
    pub(super) fn failure(&self) -> Option<Failure> {
        match &self.queue.lock().state {
            State::Closed(failure) => Some(failure.clone()),
            _ => None,
        }
    }

    pub(super) fn owed_since(&self) -> Option<Time> {
        Some(Time(self.owed_since.load(Ordering::Relaxed))).filter(|since| since.0 > 0)
    }

    /// Lets the requests in flight finish, and then closes.
    pub(super) fn drain(self: &Arc<Self>) {
        self.end(State::Draining);
        // Its shard may forget it now, and then nothing else would notice it going silent.
        let (connection, patience) =
            (self.clone(), self.shard().map(|shard| shard.context.config.load().upstream.timeout));
        tokio::spawn(async move {
            connection
                .closed
                .run_until_cancelled(tokio::time::sleep(patience.unwrap_or_default()))
                .await;
            connection.close(Failure::Lost);
        });
    }

    /// Fails the requests in flight.
    pub(super) fn close(&self, failure: Failure) {
        self.end(State::Closed(failure));
        self.closed.cancel();
    }

    fn end(&self, state: State) {
        let mut queue = self.queue.lock();
        if matches!(queue.state, State::Closed(_)) {
            return;
        }
        queue.state = state;
        // The server forgets a connection's keys when it closes, and tells nobody.
        if let (Some(source), Some(shard)) = (queue.tracking.take_source(), self.shard.upgrade()) {
            shard.context.store.revoke(&source);
        }
        self.spent.store(true, Ordering::Release);
        self.ended.cancel();
        queue.wake();
    }
}

impl Queue {
    #[inline]
    pub fn await_reply(&mut self, waiter: Waiter) {
        self.waiters.push(waiter);
        self.wake();
    }

    #[inline]
    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.waiters.len() + self.taken >= self.limit || self.output.len() > MAX_BACKLOG
    }
}

impl Waiter {
    pub(super) fn fail(self, failure: Failure) {
        match self {
            Self::Client(reply_to) => reply_to.deliver(Err(failure)),
            Self::Next | Self::Nobody => {}
            Self::Handler(handler) => handler.fail(failure),
        }
    }
}

impl Call {
    fn answer(&mut self, outcome: Outcome) {
        if let Some(caller) = self.caller.take() {
            // The caller may have stopped waiting.
            let _ = caller.send(outcome);
        }
    }
}

impl Handler for Call {
    fn reply(&mut self, frame: Bytes, _: &Arc<Connection>) -> bool {
        match self.skip.checked_sub(1) {
            Some(skip) => self.skip = skip,
            None => self.answer(Ok(frame)),
        }
        self.caller.is_none()
    }

    fn fail(mut self: Box<Self>, failure: Failure) {
        self.answer(Err(failure));
    }
}
