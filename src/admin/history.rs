//! The last few minutes of traffic, so that the status page has a past when it is opened.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::MissedTickBehavior;

use crate::metrics::{Label, Metrics, Uncached};

const INTERVAL: Duration = Duration::from_secs(1);
const CAPACITY: usize = 301;

#[derive(Default)]
pub(super) struct History(Mutex<VecDeque<Sample>>);

#[derive(Clone, Copy, Serialize)]
pub(super) struct Sample {
    /// Milliseconds since start-up.
    at: u128,
    #[serde(flatten)]
    totals: Totals,
}

/// Counts since start-up.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Totals {
    requests: u64,
    hits: u64,
    shadow_hits: u64,
    misses: u64,
    uncached: u64,
    invalidations: u64,
}

impl History {
    /// Takes samples until dropped.
    pub async fn record(&self, metrics: &Metrics) {
        let started = Instant::now();
        let mut ticks = tokio::time::interval(INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.push(Sample { at: started.elapsed().as_millis(), totals: Totals::of(metrics) });
        }
    }

    /// Oldest first.
    pub fn samples(&self) -> Vec<Sample> {
        self.0.lock().iter().copied().collect()
    }

    fn push(&self, sample: Sample) {
        let mut samples = self.0.lock();
        if samples.len() == CAPACITY {
            samples.pop_front();
        }
        samples.push_back(sample);
    }
}

impl Totals {
    pub fn of(metrics: &Metrics) -> Self {
        Self {
            requests: metrics.requests.get(),
            hits: metrics.hits.get(),
            shadow_hits: metrics.shadow_hits.get(),
            misses: metrics.misses.get(),
            uncached: Uncached::ALL.iter().map(|&why| metrics.uncached[why].get()).sum(),
            invalidations: metrics.invalidations.get(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_history_forgets_its_oldest_sample() {
        let totals = Totals::of(&Metrics::new().unwrap());
        let history = History::default();
        for at in 0..CAPACITY as u128 + 5 {
            history.push(Sample { at, totals });
        }
        let samples = history.samples();
        assert_eq!((samples.len(), samples[0].at), (CAPACITY, 5));
    }
}
