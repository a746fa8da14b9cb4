//! What a pass over a trace found besides its accesses.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::op::Op;

/// The years 2000 to 2049 in days since 1900, which is how spreadsheets keep dates.
pub(super) const SERIAL_DATES: RangeInclusive<u64> = 36_526..=54_788;
/// Threads and processors log a little out of order. A fall of less than this part of the span is that.
const JITTER: u32 = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    /// Accesses of blocks by what the trace calls them, whatever `--writes` makes of them.
    pub(super) reads: u64,
    pub(super) writes: u64,
    pub(super) deletes: u64,
    /// The earliest and the latest time, on the trace's own clock.
    times: Option<(Duration, Duration)>,
    /// The furthest that a time lay behind one before it.
    pub(super) fall: Duration,
}

impl Tally {
    #[inline]
    pub(super) fn count(&mut self, op: Op, accesses: u64) {
        match op {
            Op::Read => self.reads += accesses,
            Op::Write => self.writes += accesses,
            Op::Delete => self.deletes += accesses,
            Op::Skip => {}
        }
    }

    #[inline]
    pub(super) fn clock(&mut self, time: Duration) {
        let (earliest, latest) = self.times.get_or_insert((time, time));
        if time >= *latest {
            *latest = time;
        } else {
            (*earliest, self.fall) = (time.min(*earliest), self.fall.max(*latest - time));
        }
    }

    /// From the earliest time to the latest, if the times are too far out of order to replay by.
    pub(crate) fn unsorted_span(&self) -> Option<Duration> {
        let span = self.times.map(|(earliest, latest)| latest - earliest);
        span.filter(|&span| self.fall > span / JITTER)
    }

    pub(super) fn may_be_serial_dates(&self) -> bool {
        let is_date = |time: Duration| SERIAL_DATES.contains(&time.as_secs());
        self.times.is_some_and(|(earliest, latest)| is_date(earliest) && is_date(latest))
    }
}
