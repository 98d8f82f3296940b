//! Lets the server judge clients' AUTH requests, on a few connections kept for nothing else.
//!
//! Each carries one request at a time. Redis 8 sends no reply to a failed AUTH while earlier replies
//! are unsent, and the next client's OK would then pass for this one's.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Failure, Login, Outcome, Shard, Upstream, Wire};
use crate::clock::Time;
use crate::metrics::ConnectionKind;

const MAX_JUDGES: usize = 3;

pub(super) struct Judges {
    seats: Semaphore,
    /// The last is the one used last.
    idle: Mutex<Vec<Judge>>,
}

struct Judge {
    wire: Wire,
    shard: Weak<Shard>,
    used: Time,
}

impl Default for Judges {
    fn default() -> Self {
        Self { seats: Semaphore::new(MAX_JUDGES), idle: Mutex::default() }
    }
}

impl Judges {
    pub fn close_idle(&self, now: Time, idle_timeout: Duration) {
        self.idle.lock().retain(|judge| now < judge.used + idle_timeout);
    }
}

impl Upstream {
    /// The server's answer to an AUTH, or to a HELLO that carries one.
    pub async fn judge(&self, request: &Bytes) -> Outcome {
        let _seat = self.judges.seats.acquire().await;
        self.ask_home(|home| self.judge_at(home, request)).await
    }

    async fn judge_at(&self, shard: Arc<Shard>, request: &Bytes) -> Outcome {
        let kept = self
            .judges
            .idle
            .lock()
            .pop()
            .filter(|judge| judge.shard.ptr_eq(&Arc::downgrade(&shard)));
        // The server may have closed it, on a timeout or on deleting the user that it last was.
        if let Some(judge) = kept
            && let Ok(verdict) = self.put_to(judge.wire, &shard, request).await
        {
            return Ok(verdict);
        }
        self.put_to(
            shard.dial(ConnectionKind::Control, &Login::default(), &[]).await?,
            &shard,
            request,
        )
        .await
    }

    async fn put_to(&self, mut wire: Wire, shard: &Arc<Shard>, request: &Bytes) -> Outcome {
        wire.output.push(request);
        let verdict = self.context.dialer.in_time(wire.frame()).await;
        let verdict =
            verdict.map_err(|error| Failure::unreachable(format!("{}: {error}", shard.address)))?;
        self.judges.idle.lock().push(Judge {
            wire,
            shard: Arc::downgrade(shard),
            used: Time::now(),
        });
        Ok(verdict)
    }
}
