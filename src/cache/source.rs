//! What an entry's freshness depends on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::clock::Time;

const REVOKED: u64 = 0;

/// One unbroken stretch of tracking on one connection. Every entry points at the source that
/// filled it, so one store here suspends or drops them all.
#[derive(Debug)]
pub struct Source {
    lease: AtomicU64,
    pub(super) line: Line,
}

/// Stands for one connection, on which requests run in the order that they were queued.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Line(pub u64);

impl Source {
    #[cfg(any(test, feature = "internals"))]
    pub fn new(lease: Time) -> Arc<Self> {
        Self::on(Line::default(), lease)
    }

    pub fn on(line: Line, lease: Time) -> Arc<Self> {
        Arc::new(Self { lease: AtomicU64::new(lease.0.max(REVOKED + 1)), line })
    }

    #[inline]
    pub fn is_leased(&self, now: Time) -> bool {
        now < self.lease()
    }

    #[inline]
    pub fn lease(&self) -> Time {
        Time(self.lease.load(Ordering::Acquire))
    }

    /// Has no effect once revoked.
    pub fn renew(&self, until: Time) {
        let extend = |lease: u64| (lease != REVOKED).then_some(lease.max(until.0));
        let _ = self.lease.fetch_update(Ordering::AcqRel, Ordering::Acquire, extend);
    }

    pub(super) fn revoke(&self) {
        self.lease.store(REVOKED, Ordering::Release);
    }

    pub fn is_revoked(&self) -> bool {
        self.lease.load(Ordering::Acquire) == REVOKED
    }

    /// Whether any entry or fill may depend on it, besides the connection that holds it.
    pub fn has_dependents(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
    }
}
