//! Monotonic time as a plain number, so that it fits an atomic and can be passed as an argument.

use std::ops::Add;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Microseconds since the process first read the clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// About two thousand years. Leaves the top byte of a `u64` free for flags.
    pub const NEVER: Self = Self((1 << 56) - 1);

    pub fn now() -> Self {
        Self(0) + START.elapsed()
    }

    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub async fn reached(self) {
        tokio::time::sleep(self.since(Self::now())).await;
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let micros = duration
            .as_secs()
            .saturating_mul(1_000_000)
            .saturating_add(duration.subsec_micros().into());
        Self(self.0.saturating_add(micros)).min(Self::NEVER)
    }
}
