//! The requests that make up a fill, and what their replies say about how long it may be kept.
//!
//! PTTL goes before the read. If the key expires between the two, the deadline has passed by then;
//! if it is written between them, PTTL has tracked it already and the fill is cancelled.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;

use super::connection::{Connection, Handler, Waiter};
use super::tracking::FieldTtls;
use super::{Failure, ReplyTo};
use crate::cache::Ticket;
use crate::clock::Time;
use crate::command::{Fields, Keys, MGET_NIL};
use crate::metrics::Uncached;
use crate::resp::{Frame, Request, Shape, downgrade, encode};

const CACHING_YES: &[u8] = b"*3\r\n$6\r\nCLIENT\r\n$7\r\nCACHING\r\n$3\r\nYES\r\n";
const PTTL: &[u8] = b"*2\r\n$4\r\nPTTL\r\n";
/// Far below any limit that a server can be given for one request.
const FIELD_BYTES_PER_REQUEST: usize = 128 * 1024;

/// A read on its way to the server, with the tickets to store its reply.
pub struct Fetch {
    reply_to: Option<ReplyTo>,
    /// Set when a RESP2 client's read travels on a RESP3 connection.
    downgrade: Option<Shape>,
    goal: Goal,
    parts: SmallVec<[Part; 1]>,
    /// What each of the coming replies answers.
    steps: VecDeque<Step>,
    /// A request beside the read failed, so the reply cannot be kept.
    spoilt: Option<Bytes>,
}

enum Goal {
    /// One entry for the whole reply.
    Whole,
    /// An MGET: one entry for each element.
    Elements,
    /// One entry, once the TTLs of the hash's fields are known. They can be asked only by name.
    Hash { key: Bytes, step: usize, names: Option<Bytes> },
    /// The read has been answered, and the fields' TTLs asked for.
    Checking { reply: Bytes },
}

struct Part {
    ticket: Option<Ticket>,
    expiry: Time,
    absent: bool,
}

#[derive(Clone, Copy)]
enum Step {
    OptIn,
    Ttl { part: usize },
    FieldTtls,
    FieldNames,
    Read,
}

impl Fetch {
    pub fn whole(ticket: Ticket, reply_to: Option<ReplyTo>, downgrade: Option<Shape>) -> Self {
        Self::new(Goal::Whole, [Some(ticket)], reply_to, downgrade)
    }

    /// For an MGET, with a ticket for each key that is to be kept.
    pub fn elements(
        tickets: Vec<Option<Ticket>>,
        reply_to: ReplyTo,
        downgrade: Option<Shape>,
    ) -> Self {
        Self::new(Goal::Elements, tickets, Some(reply_to), downgrade)
    }

    fn new(
        goal: Goal,
        tickets: impl IntoIterator<Item = Option<Ticket>>,
        reply_to: Option<ReplyTo>,
        downgrade: Option<Shape>,
    ) -> Self {
        let parts = tickets
            .into_iter()
            .map(|ticket| Part { ticket, expiry: Time::NEVER, absent: false })
            .collect();
        Self { reply_to, downgrade, goal, parts, steps: VecDeque::new(), spoilt: None }
    }

    pub fn send(
        mut self,
        connection: &Connection,
        request: Request<'_>,
        keys: Keys,
        fields: Fields,
        opt_in: bool,
    ) {
        let mut out = Vec::with_capacity(request.raw().len() * 2 + 64);
        for (index, position) in keys.positions(request).enumerate() {
            let part = if matches!(self.goal, Goal::Elements) { index } else { 0 };
            if self.parts.get(part).is_some_and(|part| part.ticket.is_some()) {
                if opt_in {
                    out.extend_from_slice(CACHING_YES);
                    self.steps.push_back(Step::OptIn);
                }
                out.extend_from_slice(PTTL);
                out.extend_from_slice(request.encoded(position..position + 1));
                self.steps.push_back(Step::Ttl { part });
            }
        }
        if fields != Fields::None
            && connection.queue.lock().tracking.field_ttls == FieldTtls::Supported
        {
            self.ask_about_fields(request, fields, &mut out);
        }
        out.extend_from_slice(request.raw());
        self.steps.push_back(Step::Read);
        connection.enqueue(Waiter::Handler(Box::new(self)), true, |queue| queue.output.copy(&out));
    }

    fn ask_about_fields(&mut self, request: Request<'_>, fields: Fields, out: &mut Vec<u8>) {
        let key = request.arg(1);
        let step = match fields {
            Fields::None => return,
            Fields::Named => {
                out.extend_from_slice(&hpttl(key, &request.args(2).collect::<Vec<_>>()));
                return self.steps.push_back(Step::FieldTtls);
            }
            Fields::Listed { step } => step.into(),
            Fields::Unlisted => {
                out.extend_from_slice(&encode::words([b"HKEYS", key]));
                self.steps.push_back(Step::FieldNames);
                1
            }
        };
        self.goal = Goal::Hash { key: Bytes::copy_from_slice(key), step, names: None };
    }

    fn note_ttl(&mut self, part: usize, ttl: Option<i64>) {
        let Some(part) = self.parts.get_mut(part) else { return };
        let begun = part.ticket.as_ref().map_or(Time(0), Ticket::begun);
        match ttl {
            Some(-1) => {}
            Some(-2) => part.absent = true,
            ttl => {
                part.expiry =
                    part.expiry.min(begun + Duration::from_millis(ttl.unwrap_or(0).max(0) as u64))
            }
        }
    }

    fn note_field_ttls(&mut self, reply: Frame<'_>) {
        let listed = matches!(self.goal, Goal::Checking { .. });
        for ttl in reply.items().map(Frame::integer) {
            // A field that the reply listed and that is gone now has expired since.
            self.note_ttl(0, ttl.filter(|&ttl| !(listed && ttl == -2)));
        }
    }

    fn read_answered(&mut self, reply: Bytes, connection: &Arc<Connection>) {
        let failed = Frame(&reply).is_error();
        let reply = match self.downgrade {
            Some(shape) if !failed => downgrade(&reply, shape).ok_or(Failure::Unserved),
            _ => Ok(reply),
        };
        // The entry is stored before the client hears, so that its next read is a hit.
        match (&reply, self.spoilt.take()) {
            (Ok(reply), None) if !failed => self.keep(reply, connection),
            (Ok(_), Some(error)) if !failed => note_refusal(&error, connection),
            _ => {}
        }
        self.parts.clear();
        if let Some(reply_to) = self.reply_to.take() {
            reply_to.deliver(reply);
        }
    }

    fn keep(&mut self, reply: &Bytes, connection: &Arc<Connection>) {
        let now = Time::now();
        let oversized = match std::mem::replace(&mut self.goal, Goal::Whole) {
            Goal::Hash { key, step, names }
                if self
                    .parts
                    .iter()
                    .flat_map(|part| &part.ticket)
                    .all(|ticket| ticket.fits(reply)) =>
            {
                let listing = names.as_ref().unwrap_or(reply);
                let names: Vec<&[u8]> =
                    Frame(listing).items().step_by(step).filter_map(Frame::text).collect();
                return self.check_fields(&key, &names, reply, connection);
            }
            Goal::Elements => {
                let parts = self.parts.drain(..).zip(Frame(reply).items());
                parts
                    .map(|(part, element)| part.keep_element(&reply.slice_ref(element.0), now))
                    .filter(|fits| !fits)
                    .count()
                    > 0
            }
            _ => self.parts.pop().is_some_and(|part| {
                part.ticket.is_some_and(|ticket| !ticket.redeem(reply, part.expiry, now))
            }),
        };
        if let Some(shard) = connection.shard.upgrade().filter(|_| oversized) {
            shard.context.metrics.uncached[Uncached::Size].inc();
        }
    }

    /// Hands the ticket on to a second round of requests. The client does not wait for those.
    fn check_fields(
        &mut self,
        key: &[u8],
        mut names: &[&[u8]],
        reply: &Bytes,
        connection: &Arc<Connection>,
    ) {
        if names.is_empty() {
            return self.keep(reply, connection);
        }
        let mut check = Self::new(Goal::Checking { reply: reply.clone() }, [], None, None);
        check.parts = std::mem::take(&mut self.parts);
        let mut out = Vec::new();
        while !names.is_empty() {
            let mut room = FIELD_BYTES_PER_REQUEST;
            let fitting = names
                .iter()
                .map_while(|name| room.checked_sub(name.len() + 16).map(|left| room = left))
                .count();
            if fitting == 0 {
                return;
            }
            out.extend_from_slice(&hpttl(key, &names[..fitting]));
            check.steps.push_back(Step::FieldTtls);
            names = &names[fitting..];
        }
        connection.enqueue(Waiter::Handler(Box::new(check)), true, |queue| {
            queue.output.push(&out.into())
        });
    }
}

impl Part {
    fn keep_element(self, element: &Bytes, now: Time) -> bool {
        self.ticket.is_none_or(|ticket| {
            // MGET says nil for a key of another type too, where GET says WRONGTYPE.
            if Frame(element).is_nil() && !self.absent {
                ticket.redeem_as(MGET_NIL.id, element, self.expiry, now)
            } else {
                ticket.redeem(element, self.expiry, now)
            }
        })
    }
}

impl Handler for Fetch {
    fn reply(&mut self, reply: Bytes, connection: &Arc<Connection>) -> bool {
        let frame = Frame(&reply);
        match self.steps.pop_front() {
            Some(Step::Read) => self.read_answered(reply, connection),
            Some(Step::FieldTtls) if frame.fails_with("ERR unknown command") => {
                connection.queue.lock().tracking.field_ttls = FieldTtls::Absent;
            }
            _ if frame.is_error() => self.spoilt = Some(reply),
            Some(Step::Ttl { part }) => self.note_ttl(part, frame.integer()),
            Some(Step::FieldTtls) => self.note_field_ttls(frame),
            Some(Step::FieldNames) => {
                if let Goal::Hash { names, .. } = &mut self.goal {
                    *names = Some(reply);
                }
            }
            Some(Step::OptIn) | None => {}
        }
        if let (Goal::Checking { reply }, true) = (&self.goal, self.steps.is_empty()) {
            self.read_answered(reply.clone(), connection);
        }
        self.steps.is_empty()
    }

    fn fail(mut self: Box<Self>, failure: Failure) {
        self.parts.clear();
        if let Some(reply_to) = self.reply_to.take() {
            // The client's own lane may be fine where its RESP3 twin is not.
            reply_to.deliver(Err(if self.downgrade.is_some() {
                Failure::Unserved
            } else {
                failure
            }));
        }
    }
}

/// The read was allowed and something beside it was not. Only hashes need HPTTL and HKEYS, so a
/// user without those keeps the rest of the cache.
fn note_refusal(error: &[u8], connection: &Connection) {
    let error = Frame(error);
    let why = error.string();
    if !error.fails_with("NOPERM") && !error.fails_with("ERR unknown") {
        return;
    }
    if why.contains("hpttl") || why.contains("hkeys") {
        tracing::warn!(why, "this user's hash reads are not cached");
    } else {
        connection.refuse_tracking(&why);
    }
}

fn hpttl(key: &[u8], fields: &[&[u8]]) -> Bytes {
    encode::words(
        [b"HPTTL", key, b"FIELDS", fields.len().to_string().as_bytes()].iter().chain(fields),
    )
}
