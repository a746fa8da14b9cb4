//! Admission by chance, as other hybrid caches do it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::candidate::Candidate;

const DEFAULT_SHARE: f64 = 0.5;

pub(crate) struct Random {
    share: Option<f64>,
    /// Seeds each draw, so that a simulation repeats.
    draws: AtomicU64,
}

impl Random {
    /// With no `share`, it follows the write budget if there is one.
    pub(super) fn new(share: Option<f64>) -> Self {
        Self { share, draws: AtomicU64::new(0) }
    }

    pub(super) fn admits(&self, candidate: &Candidate) -> bool {
        // Everything until the burst is nearly spent; then the share settles at what the rate allows.
        let affordable = candidate.allowance.map(|saved| f64::from(saved) * 8.0);
        let share = self.share.or(affordable).unwrap_or(DEFAULT_SHARE);
        fastrand::Rng::with_seed(candidate.hash.0 ^ self.draws.fetch_add(1, Relaxed)).f64() < share
    }
}
