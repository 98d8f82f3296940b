//! Keeps a shard's invalidations coming: over a link that the data connections redirect to, or else
//! as RESP3 pushes on the data connections themselves.

use std::sync::Arc;
use std::time::Duration;

use super::connection::Role;
use super::recheck::Recheck;
use super::tracking::{self, info_field};
use super::{Connection, Credentials, Failure, Login, Shard};
use crate::cache::merge_prefixes;
use crate::config::{self, Mode, TrackingSettings};
use crate::metrics::{ConnectionKind, FlushCause};
use crate::net::Backoff;
use crate::resp::{Frame, Protocol, encode};

const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

/// One unbroken supply of invalidations.
#[derive(Default)]
pub(super) struct Feed {
    pub epoch: u64,
    pub link: Option<Arc<Connection>>,
    /// The link's client id.
    pub redirect: Option<i64>,
    pub run_id: Option<String>,
    /// The link itself asked for broadcasts, so the data connections need not.
    pub carries_broadcast: bool,
    /// The proxy's own user may not track. The clients' users still might.
    pub unproven: Option<String>,
    pub why_not_redirect: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Problem {
    #[error("{0}")]
    Down(String),
    #[error("the server allows no tracking: {0}")]
    NoTracking(String),
}

impl Feed {
    pub fn transport(&self) -> &'static str {
        if self.redirect.is_some() { "redirect" } else { "resp3" }
    }
}

impl Shard {
    pub fn why_not_redirect(&self) -> Option<String> {
        self.feed().ok()?.why_not_redirect.clone()
    }

    /// There is no link: each data connection gets its own invalidations, as RESP3 pushes.
    #[inline]
    pub fn fills_need_resp3(&self) -> bool {
        self.feed.load().as_ref().as_ref().is_ok_and(|feed| feed.link.is_none())
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        if failure.is_denial() {
            Self::NoTracking(failure.to_string())
        } else {
            Self::Down(failure.to_string())
        }
    }
}

pub(super) async fn keep(shard: &Arc<Shard>) {
    let mut backoff = Backoff::up_to(LONGEST_BACKOFF);
    let mut recheck = Recheck::default();
    let mut reported = None;
    for epoch in 0.. {
        let established =
            establish(shard, &mut recheck).await.map(|feed| Arc::new(Feed { epoch, ..feed }));
        report(shard, &established, &mut reported);
        shard.feed.store(Arc::new(established.clone()));
        if established.is_ok() {
            shard.forget_failures();
            // The server may have come back with other users.
            shard.context.access_changed();
        }
        shard.settled.cancel();
        match established {
            Ok(feed) => {
                let began = tokio::time::Instant::now();
                let problem = last(shard, &feed, &mut recheck).await;
                if let Some(problem) = problem {
                    report(shard, &Err(problem.clone()), &mut reported);
                    shard.feed.store(Arc::new(Err(problem)));
                    shard.flush(if feed.link.is_some() {
                        FlushCause::LinkLost
                    } else {
                        FlushCause::Topology
                    });
                    shard.drop_link();
                    shard.context.access_changed();
                }
                if began.elapsed() > LONGEST_BACKOFF {
                    backoff.reset();
                }
                tokio::time::sleep(backoff.delay()).await;
            }
            Err(Problem::NoTracking(_)) => recheck.due(shard).await,
            Err(Problem::Down(_)) => tokio::time::sleep(backoff.delay()).await,
        }
    }
}

/// Rechecks until the feed ends, and says why it did. `None` if it is merely worth another try.
async fn last(shard: &Arc<Shard>, feed: &Feed, recheck: &mut Recheck) -> Option<Problem> {
    let rechecks = async {
        loop {
            recheck.due(shard).await;
            if feed.unproven.is_some()
                && !shard.any_connection(|connection| connection.current_source().is_some())
            {
                return None;
            }
            if let Err(problem) = recheck.run(shard).await {
                return Some(problem);
            }
        }
    };
    let Some(link) = &feed.link else { return rechecks.await };
    link.closed
        .run_until_cancelled(rechecks)
        .await
        .unwrap_or(Some(Problem::Down("the link was lost".into())))
}

/// One line when caching stops or its reason changes, and one when it resumes.
fn report(shard: &Shard, state: &Result<Arc<Feed>, Problem>, reported: &mut Option<String>) {
    let problem = state
        .as_ref()
        .map_or_else(|problem| Some(problem.to_string()), |feed| feed.unproven.clone());
    match (&problem, state) {
        _ if problem == *reported => {}
        (Some(why), Err(_)) => {
            tracing::warn!(shard = %shard.address, why, "not caching, so reads are forwarded")
        }
        (Some(why), Ok(_)) => {
            tracing::info!(shard = %shard.address, why, "trying RESP3 with the clients' users")
        }
        (None, _) => tracing::info!(shard = %shard.address, "caching resumed"),
    }
    *reported = problem;
}

async fn establish(shard: &Arc<Shard>, recheck: &mut Recheck) -> Result<Feed, Problem> {
    let settings = shard.context.config.load().tracking.clone();
    let feed = match settings.transport {
        config::Transport::Redirect => redirect(shard, &settings).await,
        config::Transport::Resp3 => resp3(shard, &settings).await,
        config::Transport::Auto => match redirect(shard, &settings).await {
            Err(Problem::NoTracking(why)) => {
                let feed = resp3(shard, &settings).await;
                if feed.as_ref().is_ok_and(|feed| feed.unproven.is_none()) {
                    tracing::info!(shard = %shard.address, why, "REDIRECT is refused, so invalidations come over RESP3");
                }
                feed.map(|feed| Feed { why_not_redirect: Some(why), ..feed })
            }
            other => other,
        },
    }?;
    // Entries filled from here on are compared with what this sees.
    recheck.run(shard).await.inspect_err(|_| shard.drop_link())?;
    Ok(feed)
}

async fn redirect(shard: &Arc<Shard>, settings: &TrackingSettings) -> Result<Feed, Problem> {
    let before = shard.pinned.lock().take();
    let link = shard.new_link(Protocol::Resp2);
    let feed =
        subscribe(shard, &link, settings).await.inspect_err(|_| link.close(Failure::Lost))?;
    if before.is_some_and(|before| Some(before) != *shard.pinned.lock()) {
        // The name has moved, and what is still open leads to the old server.
        shard
            .connections()
            .iter()
            .filter(|other| other.role != Role::Link)
            .for_each(|other| other.drain());
    }
    Ok(feed)
}

async fn subscribe(
    shard: &Shard,
    link: &Arc<Connection>,
    settings: &TrackingSettings,
) -> Result<Feed, Problem> {
    let ask = async |request| {
        let reply = link.call(&request).await?;
        accepted(Frame(&reply)).map(|()| reply)
    };
    let id = Frame(&ask(encode::words(["CLIENT", "ID"])).await?).integer();
    let id = id.ok_or_else(|| Problem::NoTracking("CLIENT ID gave no number".into()))?;
    let run_id = run_id(link).await?;
    // NOLOOP silences only the connection that asked for the broadcasts.
    let carries_broadcast = settings.mode == Mode::Broadcast
        && !settings.noloop
        && may_read_all(link, settings).await?;
    ask(tracking::request(Some(id), settings)).await?;
    if !carries_broadcast {
        ask(encode::words(["CLIENT", "TRACKING", "OFF"])).await?;
    }
    // Messages for a link that has not subscribed yet are lost, so nothing redirects to it before.
    ask(encode::words(["SUBSCRIBE", "__redis__:invalidate"])).await?;
    tracing::debug!(shard = %shard.address, id, "the link is up");
    Ok(Feed {
        link: Some(link.clone()),
        redirect: Some(id),
        run_id,
        carries_broadcast,
        ..Feed::default()
    })
}

/// Newer servers leave out of a broadcast the keys that its user may not read. A user who may read
/// a made-up key under a prefix may read all of them.
async fn may_read_all(link: &Connection, settings: &TrackingSettings) -> Result<bool, Failure> {
    let mut prefixes = merge_prefixes(&settings.prefixes);
    if prefixes.is_empty() {
        prefixes.push(String::new());
    }
    for prefix in prefixes {
        let key = format!("{prefix}{}", super::access::made_up_key());
        if Frame(&link.call(&encode::words(["PTTL", &key])).await?).fails_with("NOPERM") {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn resp3(shard: &Arc<Shard>, settings: &TrackingSettings) -> Result<Feed, Problem> {
    *shard.pinned.lock() = None;
    let login = Login { protocol: Protocol::Resp3, ..Login::of(Credentials::Proxy) };
    let refusal = match shard.dial(ConnectionKind::Control, &login, &[]).await {
        Ok(mut wire) => {
            wire.output.push(&tracking::request(None, settings));
            shard
                .context
                .dialer
                .in_time(wire.frame())
                .await
                .map_err(|error| Problem::Down(error.to_string()))?
        }
        Err(failure @ Failure::Refused(_)) => failure.reply(),
        Err(failure) => return Err(failure.into()),
    };
    let refusal = Frame(&refusal);
    if ["NOPERM", "NOAUTH", "WRONGPASS"].iter().any(|prefix| refusal.fails_with(prefix)) {
        let unproven = Some(format!("the proxy's own user cannot track: {}", refusal.string()));
        return Ok(Feed { unproven, ..Feed::default() });
    }
    accepted(refusal)?;
    if settings.mode != Mode::Broadcast || settings.noloop {
        return Ok(Feed::default());
    }
    // One connection hears the broadcasts for all, so that each arrives once.
    let link = shard.new_link(Protocol::Resp3);
    let carried = async {
        let run_id = run_id(&link).await?;
        let carries = may_read_all(&link, settings).await?
            && !Frame(&link.call(&tracking::request(None, settings)).await?).is_error();
        Ok(carries.then(|| Feed {
            run_id,
            link: Some(link.clone()),
            carries_broadcast: true,
            ..Feed::default()
        }))
    };
    let feed = carried.await;
    if !matches!(feed, Ok(Some(_))) {
        link.close(Failure::Lost);
    }
    feed.map(Option::unwrap_or_default)
}

async fn run_id(link: &Connection) -> Result<Option<String>, Failure> {
    let info = link.call(&encode::words(["INFO", "server"])).await?;
    Ok(info_field(&Frame(&info).string(), "run_id").map(String::from))
}

fn accepted(reply: Frame<'_>) -> Result<(), Problem> {
    let passing = ["BUSY", "LOADING", "MASTERDOWN", "ERR max number"]
        .iter()
        .any(|prefix| reply.fails_with(prefix));
    match reply.is_error() {
        false => Ok(()),
        true if passing => Err(Problem::Down(reply.string())),
        true => Err(Problem::NoTracking(reply.string())),
    }
}
