//! Medians, percentiles and ratios.

use std::time::Instant;

use crate::report::figure;

#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, sample: f64) {
        self.0.push(sample);
    }

    pub fn push_micros_since(&mut self, start: Instant) {
        self.push(start.elapsed().as_secs_f64() * 1e6);
    }

    pub fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The sample nearest to that rank; not a number if there are none.
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_unstable_by(f64::total_cmp);
        let rank = (sorted.len().saturating_sub(1) as f64 * share).round() as usize;
        sorted.get(rank).copied().unwrap_or(f64::NAN)
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Round by round, so that a change in the machine's speed touches both sides alike.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }

    /// The median ratio, with the lowest and the highest.
    pub fn as_ratio(&self) -> String {
        let [low, median, high] = [0.0, 0.5, 1.0].map(|share| figure(self.quantile(share)));
        if self.len() > 1 { format!("{median}× ({low}–{high})") } else { format!("{median}×") }
    }
}
