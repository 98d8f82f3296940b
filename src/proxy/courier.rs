//! Sees one request through redirects and lost connections.
//!
//! A request is sent again only when it cannot have run, or changes nothing. When a write may have
//! run, the client's connection is closed: that is what it would see without a proxy, and its
//! library knows what to do.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::Proxy;
use super::dispatch::MAX_SHARED_REQUEST;
use super::written::Written;
use crate::clock::Time;
use crate::command::{Command, Keys, Kind};
use crate::metrics::{Redirect, Refusal};
use crate::net::Backoff;
use crate::resp::{Frame, encode};
use crate::upstream::{Connection, Failure, Lane, Outcome, Redirection, Shard};

pub const ASKING: &[u8] = b"*1\r\n$6\r\nASKING\r\n";
/// How long one run of trouble is ridden out before errors reach the client.
const PATIENCE: Duration = Duration::from_millis(1500);
const MAX_REDIRECTS: u32 = 32;

pub struct Errand {
    pub request: Bytes,
    pub command: Command,
    pub slot: Option<u16>,
    /// It is for this shard and no other.
    pub shard: Option<Arc<Shard>>,
    /// A later request of the client's has run, and this one must not come after it.
    pub overtaken: bool,
}

/// The client must be disconnected, after this reply if there is one.
pub struct Fatal(pub Option<Bytes>);

pub enum Next {
    Reply(Bytes),
    Send { shard: Arc<Shard>, asking: bool },
}

/// Decides what follows each attempt. One of these serves a run of requests that failed together,
/// so that they do not each wait out the same trouble.
pub struct Attempts {
    give_up: Time,
    backoff: Backoff,
    redirects: u32,
    /// The connection was lost, so the server may be restarting.
    interrupted: bool,
    /// The last attempt followed an ASK.
    asking: bool,
}

/// Carries requests on one lane's shared connections.
pub struct Courier<'a> {
    pub proxy: &'a Proxy,
    pub lane: &'a Lane,
    written_on: Mutex<Vec<Arc<Connection>>>,
}

impl Errand {
    pub fn new(request: Bytes, command: Command, slot: Option<u16>) -> Self {
        Self { request, command, slot, shard: None, overtaken: false }
    }

    pub fn destination(&self, proxy: &Proxy) -> Result<Arc<Shard>, Failure> {
        self.shard
            .clone()
            .map_or_else(|| proxy.upstream.routing().shard_for(self.slot).cloned(), Ok)
    }
}

/// Whether opt-out tracking should be told to pass over it.
#[inline]
pub fn reads_keys(command: Command) -> bool {
    command.is_script()
        || (matches!(command.kind, Kind::Read(_) | Kind::Query(_)) && command.keys != Keys::None)
}

/// A cluster's word that the request did not run, and may do better elsewhere or later.
#[inline]
pub fn is_deflection(reply: &[u8]) -> bool {
    reply.first() == Some(&b'-') && (Redirection::is_one(reply) || is_postponement(reply))
}

fn is_postponement(reply: &[u8]) -> bool {
    matches!(
        reply,
        b"-TRYAGAIN Multiple keys request during rehashing of slot\r\n"
            | b"-CLUSTERDOWN The cluster is down\r\n"
            | b"-CLUSTERDOWN Hash slot not served\r\n"
            | b"-CLUSTERDOWN The cluster is down and only accepts read commands\r\n"
    )
}

/// A script can write and then return an error that looks like a redirect, to any address. So the
/// server is asked again with the same keys and no script, and only that answer is believed.
async fn confirm_deflection(
    errand: &Errand,
    to: Option<(&Arc<Shard>, &Lane)>,
    asking: bool,
) -> Option<Bytes> {
    let (shard, lane) = to?;
    let words = Frame(&errand.request).items().filter_map(Frame::text);
    let keys = usize::try_from(Frame(&errand.request).item(2).integer()?).ok()?;
    let empty = encode::words(
        words
            .take(keys.saturating_add(3))
            .enumerate()
            .map(|(at, word)| if at == 1 { &[] } else { word }),
    );
    let small = Some(empty).filter(|request| request.len() < MAX_SHARED_REQUEST)?;
    let answer = shard.connection(lane).call_after(asking.then_some(ASKING), &small, false).await;
    answer.ok().filter(|answer| is_deflection(answer))
}

impl Attempts {
    pub fn new() -> Self {
        let backoff = Backoff::up_to(Duration::from_millis(200));
        Self {
            give_up: Time::now() + PATIENCE,
            backoff,
            redirects: 0,
            interrupted: false,
            asking: false,
        }
    }

    /// `from` is where the attempt went, if it went anywhere.
    pub async fn next(
        &mut self,
        proxy: &Proxy,
        lane: Option<&Lane>,
        errand: &Errand,
        from: Option<&Arc<Shard>>,
        mut outcome: Outcome,
    ) -> Result<Next, Fatal> {
        let is_cluster = proxy.upstream.routing().is_cluster();
        let was_asking = std::mem::take(&mut self.asking);
        if let (Ok(reply), true) = (&outcome, is_cluster && errand.command.is_script())
            && is_deflection(reply)
        {
            match confirm_deflection(errand, from.zip(lane), was_asking).await {
                Some(confirmed) => outcome = Ok(confirmed),
                None => return Ok(Next::Reply(reply.clone())),
            }
        }
        if let (Ok(reply), Some(from), true) =
            (&outcome, from, is_cluster && self.redirects < MAX_REDIRECTS)
            && let Some(redirection) =
                Redirection::parse(reply, &from.address).filter(|to| Some(to.slot) == errand.slot)
            && let Some(shard) = proxy.upstream.follow(&redirection, from)
        {
            self.redirects += 1;
            // Two nodes may point at each other until one has heard the news.
            if self.redirects > 2 {
                tokio::time::sleep(self.backoff.delay()).await;
            }
            self.asking = redirection.kind == Redirect::Ask;
            return Ok(Next::Send { shard, asking: self.asking });
        }
        // A primary that is cut off from its peers says this, while they replace it.
        if outcome.as_ref().is_ok_and(|reply| is_cluster && reply.starts_with(b"-CLUSTERDOWN")) {
            proxy.upstream.ask_for_refresh();
        }
        loop {
            let patient = Time::now() < self.give_up && !errand.overtaken;
            let pause = match &outcome {
                Ok(reply) if is_cluster && is_postponement(reply) && patient => true,
                Err(Failure::Lost) if errand.command.may_write() || errand.overtaken => {
                    return Err(Fatal(None));
                }
                Err(failure) if failure.is_denial() => return Err(Fatal(Some(failure.reply()))),
                Err(Failure::Lost) if patient => {
                    std::mem::replace(&mut self.interrupted, true) && self.redirects > 0
                }
                Err(Failure::Unserved) if patient => from.is_none_or(|from| from.is_retired()),
                Err(Failure::Unreachable(_)) if patient && self.interrupted => true,
                _ => return Ok(Next::Reply(self.finish(proxy, outcome))),
            };
            if pause {
                tokio::time::sleep(self.backoff.delay()).await;
            }
            match errand.destination(proxy) {
                Ok(shard) => {
                    self.redirects += u32::from(outcome.is_err());
                    proxy.metrics.retries.inc();
                    return Ok(Next::Send { shard, asking: false });
                }
                Err(failure) => outcome = Err(failure),
            }
        }
    }

    fn finish(&mut self, proxy: &Proxy, outcome: Outcome) -> Bytes {
        match &outcome {
            Ok(reply) if !is_deflection(reply) => *self = Self::new(),
            Err(Failure::Overloaded) => proxy.metrics.refusals[Refusal::InFlight].inc(),
            _ => self.redirects = 0,
        }
        outcome.unwrap_or_else(|failure| failure.reply())
    }
}

impl<'a> Courier<'a> {
    pub fn new(proxy: &'a Proxy, lane: &'a Lane) -> Self {
        Self { proxy, lane, written_on: Mutex::default() }
    }

    pub fn note_writes(&self, written: &mut Written) {
        self.written_on.lock().drain(..).for_each(|connection| written.note(&connection));
    }

    /// Sends the request now, so that several can be on their way at once.
    pub fn send(&self, errand: Errand) -> impl Future<Output = Result<Bytes, Fatal>> {
        let shard = errand.destination(self.proxy);
        let first =
            shard.as_ref().map(|shard| self.attempt(&errand, shard, false)).map_err(Clone::clone);
        async move {
            let outcome = match first {
                Ok(reply) => reply.await,
                Err(failure) => Err(failure),
            };
            self.settle(&errand, shard.ok(), outcome, &mut Attempts::new()).await
        }
    }

    /// Takes over after a first attempt.
    pub async fn settle(
        &self,
        errand: &Errand,
        mut from: Option<Arc<Shard>>,
        mut outcome: Outcome,
        attempts: &mut Attempts,
    ) -> Result<Bytes, Fatal> {
        loop {
            match attempts.next(self.proxy, Some(self.lane), errand, from.as_ref(), outcome).await?
            {
                Next::Reply(reply) => return Ok(reply),
                Next::Send { shard, asking } => {
                    outcome = self.attempt(errand, &shard, asking).await;
                    from = Some(shard);
                }
            }
        }
    }

    fn attempt(
        &self,
        errand: &Errand,
        shard: &Arc<Shard>,
        asking: bool,
    ) -> impl Future<Output = Outcome> + use<> {
        let connection = shard.connection(self.lane);
        if errand.command.may_write() {
            self.written_on.lock().push(connection.clone());
        }
        connection.call_after(asking.then_some(ASKING), &errand.request, reads_keys(errand.command))
    }
}
