//! The time that logs and policies are handed: how long the cache has been open.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

#[derive(Clone)]
pub(crate) enum Clock {
    Real(Instant),
    /// In nanoseconds. Clones are the same clock.
    Manual(Arc<AtomicU64>),
}

impl Clock {
    pub(crate) fn manual() -> Self {
        Self::Manual(Arc::default())
    }

    #[inline]
    pub(crate) fn now(&self) -> Duration {
        match self {
            Self::Real(opened) => opened.elapsed(),
            Self::Manual(nanos) => Duration::from_nanos(nanos.load(Relaxed)),
        }
    }

    /// As [`Clock::now`], for a caller who has just read the system's clock.
    #[inline]
    pub(crate) fn at(&self, instant: Instant) -> Duration {
        match self {
            Self::Real(opened) => instant.saturating_duration_since(*opened),
            Self::Manual(_) => self.now(),
        }
    }

    /// Moves a manual clock on, by a nanosecond at least, so that LRU can order what a trace does not.
    #[inline]
    pub(crate) fn set(&self, time: Duration) {
        if let Self::Manual(nanos) = self {
            let time = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
            nanos.store(time.max(nanos.load(Relaxed).saturating_add(1)), Relaxed);
        }
    }
}
