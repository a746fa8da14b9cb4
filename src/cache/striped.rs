//! State that all threads add to, kept in stripes so that they seldom write the same cache line.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// A power of two, and enough that the threads which run at one time mostly have their own.
static STRIPES: LazyLock<usize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(8, usize::from);
    (2 * cores).next_power_of_two().min(128)
});

#[inline]
fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

/// Several copies of a `T`. A thread always uses the same one, but may share it.
pub(crate) struct Striped<T>(Box<[CachePadded<T>]>);

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self((0..*STRIPES).map(|_| CachePadded::default()).collect())
    }
}

impl<T> Striped<T> {
    #[inline]
    pub(crate) fn local(&self) -> &T {
        &self.0[thread_number() & (self.0.len() - 1)]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|stripe| &**stripe)
    }

    /// One counter's total. A stripe may go below zero, and so may a total that races with changes.
    pub(crate) fn sum(&self, counter: impl Fn(&T) -> &Counter) -> u64 {
        let sum = self.iter().fold(0u64, |sum, stripe| sum.wrapping_add(counter(stripe).get()));
        sum.cast_signed().max(0).cast_unsigned()
    }
}

/// A number for reports. Nothing is ordered by it.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    /// Returns the new value.
    #[inline]
    pub(crate) fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed).wrapping_add(amount)
    }

    #[inline]
    pub(crate) fn subtract(&self, amount: u64) {
        self.0.fetch_sub(amount, Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A count that is read as often as it is added to. Each stripe adds to the total in steps.
pub(crate) struct SloppyCounter {
    stripes: Striped<Counter>,
    total: CachePadded<Counter>,
    /// A power of two.
    step: u64,
}

impl SloppyCounter {
    /// The total is behind by less than `step` for each thread.
    pub(crate) fn new(step: u64) -> Self {
        let step = 1 << step.max(1).ilog2();
        Self { stripes: Striped::default(), total: CachePadded::default(), step }
    }

    /// Adds one, and returns the total if that has moved.
    #[inline]
    pub(crate) fn increment(&self) -> Option<u64> {
        (self.stripes.local().add(1) & (self.step - 1) == 0).then(|| self.total.add(self.step))
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.total.get()
    }

    pub(crate) fn halve(&self) {
        self.total.subtract(self.get() / 2);
    }
}
