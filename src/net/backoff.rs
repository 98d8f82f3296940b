//! Waits between attempts to connect.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(20);

/// Doubles up to a ceiling, with jitter so that a fleet does not reconnect in step.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    next: Duration,
    ceiling: Duration,
}

impl Backoff {
    pub fn up_to(ceiling: Duration) -> Self {
        Self { next: FIRST, ceiling }
    }

    pub fn reset(&mut self) {
        self.next = FIRST;
    }

    pub fn delay(&mut self) -> Duration {
        let delay = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = (self.next * 2).min(self.ceiling);
        delay
    }
}
