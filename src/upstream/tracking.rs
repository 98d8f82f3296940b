//! Turns tracking on for a data connection, with its first fill.
//!
//! The request goes in line with the others, so the connection survives a change of link. Its
//! answer comes before that of any fill behind it, and a refusal revokes their source in time.

use std::sync::Arc;

use bytes::Bytes;

use super::connection::{Connection, Handler, Queue, State, Waiter};
use super::link::Feed;
use super::{Failure, Shard};
use crate::cache::{Source, merge_prefixes};
use crate::clock::Time;
use crate::config::{Mode, TrackingSettings};
use crate::metrics::{Uncached, UpstreamError};
use crate::resp::{Frame, Protocol, encode};

#[derive(Default)]
pub(super) struct Tracking {
    /// The feed that the server was last told to report to.
    enabled_for: Option<u64>,
    source: Option<Arc<Source>>,
    opt_out: bool,
    /// Until when, and for which access epoch, a refusal is believed.
    refused: Option<(Time, u64)>,
    pub field_ttls: FieldTtls,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum FieldTtls {
    /// Assumed until the server says otherwise.
    #[default]
    Supported,
    Absent,
}

/// What an answer must show for the fills behind it to be kept.
enum Check {
    /// The link's run id.
    SameServer(String),
    /// The link's id.
    Enabled(Option<i64>),
}

impl Tracking {
    #[inline]
    pub fn is_opt_out(&self) -> bool {
        self.opt_out
    }

    pub fn source(&self) -> Option<&Arc<Source>> {
        self.source.as_ref()
    }

    pub fn take_source(&mut self) -> Option<Arc<Source>> {
        self.source.take()
    }
}

impl Connection {
    /// What a fill sent on this connection from `now` on may depend on.
    pub fn source(&self, shard: &Shard, now: Time) -> Result<Arc<Source>, Uncached> {
        let mut queue = self.queue.lock();
        if let Some(source) = &queue.tracking.source {
            return if source.is_leased(now) { Ok(source.clone()) } else { Err(Uncached::Lease) };
        }
        // Read under the lock: whoever withdraws the feed then revokes this connection's source.
        let feed = shard.feed()?;
        let config = shard.context.config.load();
        if !matches!(queue.state, State::Open)
            || shard.barrier.is_overdue(now, config.cache.max_staleness)
        {
            return Err(Uncached::Lease);
        }
        if feed.link.is_none() && self.protocol == Protocol::Resp2 {
            // It could be told nothing.
            return Err(Uncached::NoTracking);
        }
        if queue
            .tracking
            .refused
            .is_some_and(|(until, epoch)| now < until && epoch == shard.context.access_epoch())
        {
            return Err(Uncached::NoTracking);
        }
        if queue.tracking.enabled_for != Some(feed.epoch) {
            enable(&mut queue, &feed, &config.tracking);
        }
        // Its entries are all read after `now`, which is as good as a barrier sent then.
        Ok(queue
            .tracking
            .source
            .insert(Source::on(self.line, now + config.cache.max_staleness))
            .clone())
    }

    /// The last attempt to track on it was refused.
    pub fn is_refused_tracking(&self) -> bool {
        let tracking = &self.queue.lock().tracking;
        tracking.refused.is_some() && tracking.enabled_for.is_none()
    }

    /// The source in use, if there is one.
    pub(super) fn current_source(&self) -> Option<Arc<Source>> {
        self.queue.lock().tracking.source.clone()
    }

    /// The server, or this user's ACL, denies something that fills need. They stop for a while.
    pub(super) fn refuse_tracking(&self, why: &str) {
        let Some(shard) = self.shard.upgrade() else { return };
        let context = &shard.context;
        let until = Time::now() + context.config.load().upstream.recheck_interval;
        let earlier = self.queue.lock().tracking.refused.replace((until, context.access_epoch()));
        self.stop_tracking(&shard);
        context.metrics.upstream_errors[UpstreamError::Tracking].inc();
        if earlier.is_none() {
            tracing::warn!(shard = %shard.address, why, "tracking is refused, so this user's reads are forwarded");
        }
    }

    fn stop_tracking(&self, shard: &Shard) {
        let tracking = &mut self.queue.lock().tracking;
        (tracking.enabled_for, tracking.opt_out) = (None, false);
        if let Some(source) = tracking.source.take() {
            shard.context.store.revoke(&source);
        }
    }
}

fn enable(queue: &mut Queue, feed: &Feed, settings: &TrackingSettings) {
    let mut ask = |request: Bytes, waiter: Waiter| {
        queue.output.push(&request);
        queue.await_reply(waiter);
    };
    // Behind a load balancer, the link's id may be some other client's on some other server.
    if let Some(run_id) = &feed.run_id {
        ask(
            encode::words(["INFO", "server"]),
            Waiter::Handler(Box::new(Check::SameServer(run_id.clone()))),
        );
    }
    if !feed.carries_broadcast {
        // Asking for the same prefixes twice is an error.
        if settings.mode == Mode::Broadcast {
            ask(encode::words(["CLIENT", "TRACKING", "OFF"]), Waiter::Nobody);
        }
        ask(
            request(feed.redirect, settings),
            Waiter::Handler(Box::new(Check::Enabled(feed.redirect))),
        );
    }
    queue.tracking.opt_out = settings.mode == Mode::OptOut;
    queue.tracking.enabled_for = Some(feed.epoch);
}

/// CLIENT TRACKING ON, with the options that the settings call for.
pub(super) fn request(redirect: Option<i64>, settings: &TrackingSettings) -> Bytes {
    let mut words = ["CLIENT", "TRACKING", "ON"].map(String::from).to_vec();
    words.extend(redirect.into_iter().flat_map(|id| ["REDIRECT".into(), id.to_string()]));
    match settings.mode {
        Mode::Default => {}
        Mode::OptIn => words.push("OPTIN".into()),
        Mode::OptOut => words.push("OPTOUT".into()),
        Mode::Broadcast => {
            words.push("BCAST".into());
            words.extend(
                merge_prefixes(&settings.prefixes)
                    .into_iter()
                    .flat_map(|prefix| ["PREFIX".into(), prefix]),
            );
        }
    }
    words.extend(settings.noloop.then(|| "NOLOOP".into()));
    encode::words(words)
}

/// The value of one line of an INFO reply.
pub(super) fn info_field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

impl Handler for Check {
    fn reply(&mut self, frame: Bytes, connection: &Arc<Connection>) -> bool {
        let (frame, Some(shard)) = (Frame(&frame), connection.shard.upgrade()) else { return true };
        match self {
            Self::SameServer(expected) => {
                if info_field(&frame.string(), "run_id").is_some_and(|run_id| run_id != expected) {
                    connection
                        .refuse_tracking("this connection and the link reached different servers");
                    shard.drop_feed_if(|feed| feed.run_id.as_ref() == Some(expected));
                }
            }
            Self::Enabled(_) if !frame.is_error() => {}
            Self::Enabled(_) if frame.fails_with("BUSY") || frame.fails_with("LOADING") => {
                connection.stop_tracking(&shard)
            }
            // The link is gone, and the server noticed first.
            Self::Enabled(id) if frame.fails_with("ERR The client ID") => {
                connection.stop_tracking(&shard);
                shard.drop_feed_if(|feed| feed.redirect == *id);
            }
            Self::Enabled(_) => connection.refuse_tracking(&frame.string()),
        }
        true
    }

    fn fail(self: Box<Self>, _: Failure) {}
}
