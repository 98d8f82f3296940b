//! Asks the server what a client may do, where the store would otherwise answer in its place.
//!
//! Each answer is believed until the access epoch moves on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Mutex;

use super::{Credentials, Failure, Lane, Login, Shard, Upstream};
use crate::clock::Time;
use crate::metrics::ConnectionKind;
use crate::resp::{Frame, encode};

/// A refusal is never relied on for long: the password may have been removed.
const REFUSAL_LASTS: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Anonymous {
    /// The last access epoch in which a new connection needed no AUTH.
    open_in: AtomicU64,
    /// The last other answer. The lock also makes a crowd of new clients share one question.
    refused: Mutex<Option<(Time, Option<Failure>)>>,
}

impl Upstream {
    /// The credentials of a client that sends no AUTH, if it is known to need none.
    pub fn default_credentials(&self) -> Option<Credentials> {
        if self.context.config.load().upstream.lend_identity {
            return Some(Credentials::Proxy);
        }
        (self.anonymous.open_in.load(Relaxed) == self.context.access_epoch())
            .then_some(Credentials::Anonymous)
    }

    /// Finds out on a new connection. An old one proves nothing: it stays logged in when a password
    /// is set.
    pub async fn ask_default_credentials(&self) -> Result<Option<Credentials>, Failure> {
        let mut refused = self.anonymous.refused.lock().await;
        if let Some(credentials) = self.default_credentials() {
            return Ok(Some(credentials));
        }
        if let Some((_, failure)) =
            refused.as_ref().filter(|(when, _)| Time::now() < *when + REFUSAL_LASTS)
        {
            return failure.clone().map_or(Ok(None), Err);
        }
        let epoch = self.context.access_epoch();
        let greet = |home: Arc<Shard>| async move {
            home.dial(ConnectionKind::Control, &Login::default(), &[encode::PING]).await
        };
        match self.ask_home(greet).await {
            Ok(_) => {
                self.anonymous.open_in.store(epoch, Relaxed);
                Ok(Some(Credentials::Anonymous))
            }
            Err(failure) => {
                let failure = Some(failure).filter(|failure| !failure.is_denial());
                refused.insert((Time::now(), failure)).1.clone().map_or(Ok(None), Err)
            }
        }
    }

    /// Whether MGET and GET may answer from each other's entries: only if the user may run both on
    /// every key. `None` if the server has not been asked.
    #[inline]
    pub fn shares_mget(&self, lane: &Lane) -> Option<bool> {
        let verdict = lane.mget_verdict.load(Relaxed);
        (verdict >> 1 == self.context.access_epoch()).then_some(verdict & 1 == 1)
    }

    pub async fn ask_shares_mget(&self, lane: &Lane) {
        let _asking = lane.mget_asking.lock().await;
        if self.shares_mget(lane).is_none() {
            let epoch = self.context.access_epoch();
            let allowed = self.may_get_and_mget(&lane.login).await.unwrap_or(false);
            lane.mget_verdict.store(epoch << 1 | u64::from(allowed), Relaxed);
        }
    }

    /// The server checks permissions as it queues a transaction, so nothing needs to run.
    async fn may_get_and_mget(&self, login: &Login) -> Option<bool> {
        let dial =
            |home: Arc<Shard>| async move { home.dial(ConnectionKind::Control, login, &[]).await };
        let mut wire = self.ask_home(dial).await.ok()?;
        let key = made_up_key();
        for request in [&["MULTI"][..], &["GET", &key], &["MGET", &key]] {
            wire.output.push(&encode::words(request));
        }
        let replies = async { Ok([wire.frame().await?, wire.frame().await?, wire.frame().await?]) };
        let [_, get, mget] = self.context.dialer.in_time(replies).await.ok()?;
        // A cluster redirects only what it would allow.
        let allowed = |reply: Frame<'_>| {
            !reply.is_error() || reply.fails_with("MOVED") || reply.fails_with("ASK")
        };
        Some(allowed(Frame(&get)) && allowed(Frame(&mget)))
    }
}

/// A name that no key pattern short of `*` is likely to match, at either end.
pub(super) fn made_up_key() -> String {
    format!("\u{1}nearside-{:016x}\u{1}", fastrand::u64(..))
}
