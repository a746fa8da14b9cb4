//! Memory that all connections share for large values, lent to each in the order of asking.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

const TOTAL_BYTES: usize = 16 << 20;
/// How often a connection that waits for its client looks whether its lease is recalled.
const TICK: Duration = Duration::from_millis(50);

pub(super) struct Budget {
    bytes: Semaphore,
    waiting: AtomicUsize,
    /// After this time a lease is recalled, if another is waited for.
    term: Duration,
}

pub(super) struct Lease {
    budget: Arc<Budget>,
    bytes: usize,
    since: Instant,
}

impl Budget {
    pub(super) fn new(term: Duration) -> Arc<Self> {
        Arc::new(Self { bytes: Semaphore::new(TOTAL_BYTES), waiting: AtomicUsize::new(0), term })
    }

    pub(super) async fn lease(self: &Arc<Self>, bytes: usize) -> Lease {
        let bytes = bytes.min(TOTAL_BYTES);
        self.waiting.fetch_add(1, Relaxed);
        // It is never closed, and a connection is dropped in this wait only when the server ends.
        if let Ok(permit) = self.bytes.acquire_many(bytes as u32).await {
            permit.forget();
        }
        self.waiting.fetch_sub(1, Relaxed);
        Lease { budget: Arc::clone(self), bytes, since: Instant::now() }
    }
}

impl Lease {
    pub(super) fn shrink_to(&mut self, bytes: usize) {
        let spare = self.bytes.saturating_sub(bytes);
        self.bytes -= spare;
        self.budget.bytes.add_permits(spare);
    }

    fn is_recalled(&self) -> bool {
        self.budget.waiting.load(Relaxed) > 0 && self.since.elapsed() > self.budget.term
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.budget.bytes.add_permits(self.bytes);
    }
}

/// Gives up on `work` if there is a lease, and it is recalled.
pub(super) async fn unless_recalled<F: Future>(
    lease: Option<&Lease>,
    work: F,
) -> Option<F::Output> {
    let mut work = pin!(work);
    let Some(lease) = lease else { return Some(work.await) };
    while !lease.is_recalled() {
        if let Ok(output) = tokio::time::timeout(TICK, &mut work).await {
            return Some(output);
        }
    }
    None
}
