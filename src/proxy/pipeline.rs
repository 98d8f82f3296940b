//! A client's requests in flight on shared connections, and their replies, in the client's order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use bytes::Bytes;

use super::courier::Errand;
use super::routes::Place;
use super::shadow::Shadow;
use crate::cache::{Entry, Line, Write};
use crate::command::{Command, Signal};
use crate::resp::ReplyScanner;
use crate::upstream::{Failure, Mailbox, Outcome, ReplyTo};

/// A shared connection cannot stop reading for one client, so all that a client has in flight may
/// come to lie here unread. The window aims to keep that to this much.
const WINDOW_BYTES: usize = 8 << 20;
const WINDOW: std::ops::RangeInclusive<usize> = 4..=256;
/// Hits that wait behind a forwarded request count too.
const MAX_SLOTS: usize = 1024;
const KEPT_WHEN_IDLE: usize = 32;

pub struct Pipeline {
    slots: VecDeque<Slot>,
    /// The number of the first slot.
    first: u64,
    mailbox: Arc<Mailbox>,
    unanswered: usize,
    /// Bytes of requests, and of replies that have come.
    pub request_bytes: usize,
    pub reply_bytes: usize,
    /// Follows the largest of the recent replies.
    reply_size: usize,
    pub writes: usize,
    /// Requests that are not in line on the client's connection, so that a write could overtake them.
    pub detached: usize,
    pub signals: usize,
    /// Forwarded requests that announce nothing.
    pub quiet: usize,
}

pub struct Slot {
    pub reply: Reply,
    /// `None` for a hit or a message.
    pub sent: Option<Sent>,
    /// A barrier must pass before it is delivered.
    pub fenced: bool,
}

pub enum Reply {
    Awaited,
    Entry(Entry),
    Bytes(Bytes),
    /// It may have to be sent again.
    Unsettled(Outcome),
}

pub struct Sent {
    pub request: Bytes,
    /// More than one for a run of plain writes, whose replies come as one too.
    pub count: usize,
    pub command: Command,
    pub place: Place,
    pub detached: bool,
    pub write: Write,
    /// The connection that it ran on, unless it had to be sent again.
    pub line: Option<Line>,
    pub shadow: Option<Box<Shadow>>,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self {
            slots: VecDeque::new(),
            first: 0,
            mailbox: Arc::default(),
            unanswered: 0,
            request_bytes: 0,
            reply_bytes: 0,
            reply_size: WINDOW_BYTES / 64,
            writes: 0,
            detached: 0,
            signals: 0,
            quiet: 0,
        }
    }
}

impl Pipeline {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    #[inline]
    pub fn is_answered(&self) -> bool {
        self.unanswered == 0
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.window() > 0 && self.slots.len() < MAX_SLOTS && !self.has_detached_write()
    }

    /// How many more requests may be in flight.
    #[inline]
    pub fn window(&self) -> usize {
        let fitting = WINDOW_BYTES.div_ceil(self.reply_size.max(1));
        fitting.clamp(*WINDOW.start(), *WINDOW.end()).saturating_sub(self.unanswered)
    }

    /// Such a write is sent only into an empty pipeline, and nothing follows it.
    #[inline]
    fn has_detached_write(&self) -> bool {
        self.detached > 0
            && self
                .front()
                .and_then(|slot| slot.sent.as_ref())
                .is_some_and(|sent| sent.detached && sent.command.may_write())
    }

    /// For the request that is pushed next.
    #[inline]
    pub fn reply_to(&self) -> ReplyTo {
        ReplyTo { mailbox: self.mailbox.clone(), number: self.first + self.slots.len() as u64 }
    }

    #[inline]
    pub fn push_sent(&mut self, sent: Sent) {
        self.unanswered += sent.count;
        self.count_in(&sent);
        self.slots.push_back(Slot { reply: Reply::Awaited, sent: Some(sent), fenced: false });
    }

    #[inline]
    fn count_in(&mut self, sent: &Sent) {
        self.request_bytes += sent.request.len();
        self.writes += usize::from(sent.command.may_write());
        self.detached += usize::from(sent.detached);
        self.signals += usize::from(sent.command.signal != Signal::Never);
        self.quiet += usize::from(!sent.command.announces);
    }

    pub fn push_ready(&mut self, reply: Reply, fenced: bool) {
        self.reply_bytes += reply.len();
        self.slots.push_back(Slot { reply, sent: None, fenced });
    }

    /// Takes in the replies that have come. `unsettled` says which errors are worth another try.
    #[inline]
    pub fn collect(
        &mut self,
        waker: &Waker,
        fence_signals: bool,
        unsettled: impl Fn(&[u8]) -> bool,
    ) {
        if self.unanswered == 0 {
            return;
        }
        self.mailbox.collect(waker, |number, outcome| {
            let Some(slot) = self.slots.get_mut((number - self.first) as usize) else { return };
            let count = slot.sent.as_ref().map_or(1, |sent| sent.count);
            self.unanswered -= count;
            match outcome {
                Ok(reply) if !unsettled(&reply) => {
                    let faded = (0..count).fold(self.reply_size, |size, _| size - size / 16);
                    self.reply_size = faded.max(reply.len() / count);
                    self.reply_bytes += reply.len();
                    slot.settle(reply, fence_signals);
                }
                outcome => slot.reply = Reply::Unsettled(outcome),
            }
        });
    }

    #[inline]
    pub fn front(&self) -> Option<&Slot> {
        self.slots.front()
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Slot> {
        let slot = self.slots.pop_front()?;
        self.first += 1;
        self.reply_bytes -= slot.reply.len();
        if let Some(sent) = &slot.sent {
            self.request_bytes -= sent.request.len();
            self.writes -= usize::from(sent.command.may_write());
            self.detached -= usize::from(sent.detached);
            self.signals -= usize::from(sent.command.signal != Signal::Never);
            self.quiet -= usize::from(!sent.command.announces);
        }
        Some(slot)
    }

    /// Call just before a barrier is asked for: it will do for every reply that has come.
    pub fn clear_fences(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.fenced = false);
    }

    /// Gives each write of a run that failed a slot of its own, so that each is settled by itself.
    fn split_first(&mut self) {
        let Some(Slot { reply: Reply::Unsettled(outcome), sent: Some(run), .. }) =
            self.slots.front()
        else {
            return;
        };
        if run.count == 1 {
            return;
        }
        let (answered, outcome) = match outcome {
            Err(Failure::LostAfter(replies)) => (&replies[..], &Err(Failure::Lost)),
            outcome => (&[][..], outcome),
        };
        let mut replies = frames(Bytes::copy_from_slice(answered));
        let slots: Vec<_> = frames(run.request.clone())
            .zip(run.write.split())
            .map(|(request, write)| Slot {
                reply: replies.next().map_or(Reply::Unsettled(outcome.clone()), Reply::Bytes),
                sent: Some(Sent { request, count: 1, write, shadow: None, ..*run }),
                fenced: false,
            })
            .collect();
        self.pop();
        for slot in slots.into_iter().rev() {
            self.reply_bytes += slot.reply.len();
            slot.sent.iter().for_each(|sent| self.count_in(sent));
            self.slots.push_front(slot);
        }
    }

    /// The first request, if it is unsettled, and what became of it. Call when all are answered.
    pub fn unsettled(&mut self) -> Option<(Errand, Place, Outcome)> {
        self.split_first();
        let Some(Slot { reply: Reply::Unsettled(outcome), sent: Some(first), .. }) =
            self.slots.front()
        else {
            return None;
        };
        let overtakes = |later: &Slot| {
            let ran = match &later.reply {
                Reply::Unsettled(outcome) => outcome.as_ref().is_err_and(Failure::may_have_run),
                _ => true,
            };
            ran && later.sent.as_ref().map_or(first.command.may_write(), |later| {
                (first.command.may_write() || later.command.may_write())
                    && later.place.slot == first.place.slot
            })
        };
        let errand = Errand {
            overtaken: self.slots.iter().skip(1).any(overtakes),
            ..Errand::new(first.request.clone(), first.command, first.place.slot)
        };
        Some((errand, first.place, outcome.clone()))
    }

    pub fn settle_first(&mut self, reply: Bytes, fence_signals: bool) {
        if let Some(slot) = self.slots.front_mut() {
            self.reply_bytes += reply.len();
            slot.sent.iter_mut().for_each(|sent| (sent.line, sent.shadow) = (None, None));
            slot.settle(reply, fence_signals);
        }
    }

    /// The client is leaving: what is still to come is dropped as it comes.
    pub fn abandon(&mut self) {
        self.mailbox.close();
        self.slots.clear();
    }

    #[inline]
    pub fn rest(&mut self) {
        if self.slots.capacity() > KEPT_WHEN_IDLE {
            self.slots.shrink_to(KEPT_WHEN_IDLE);
            self.mailbox.shrink(KEPT_WHEN_IDLE);
        }
    }
}

fn frames(mut bytes: Bytes) -> impl Iterator<Item = Bytes> {
    let mut scanner = ReplyScanner::default();
    std::iter::from_fn(move || {
        let length = scanner.scan(&bytes).ok()??;
        Some(bytes.split_to(length))
    })
}

impl Slot {
    #[inline]
    fn settle(&mut self, reply: Bytes, fence_signals: bool) {
        self.fenced = self
            .sent
            .as_ref()
            .is_some_and(|sent| sent.command.signal.needs_fence(&reply, fence_signals));
        self.reply = Reply::Bytes(reply);
    }
}

impl Reply {
    #[inline]
    fn len(&self) -> usize {
        match self {
            Self::Entry(entry) => entry.reply().len(),
            Self::Bytes(bytes) => bytes.len(),
            Self::Awaited | Self::Unsettled(_) => 0,
        }
    }
}
