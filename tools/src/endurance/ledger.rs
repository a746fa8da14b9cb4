//! The rate of writes that the ledger of a cache or a record store shows.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use nvtier::Ledger;

use super::report::{Day, Writes, decimal};
use crate::exit::Usage;
use crate::number::{DAY_SECS, span};

/// Long enough to even out weeks, short enough to follow a change of load. Today is one of them.
const RECENT_DAYS: u32 = 30;
const DAY: Duration = Duration::from_secs(DAY_SECS as u64);

pub(super) fn read(path: &Path, drive_bytes: Option<u64>, now: SystemTime) -> Result<Writes> {
    let ledger = Ledger::read(path)?;
    let (source, size) = (path.display().to_string(), decimal(ledger.capacity as f64));
    if drive_bytes.is_some_and(|drive| drive < ledger.capacity) {
        let advice = "--capacity is the size of the whole drive, so it cannot be less";
        return Err(Usage(format!("{source}: the NVM tier has {size}; {advice}")).into());
    }
    // The writer may have run by a clock that is ahead of ours.
    let now = now.max(ledger.saved_at);
    let recent = Recent::new(ledger.formatted_at, &ledger.days, ledger.capacity, now);

    let mut notes = Vec::from_iter(recent.note());
    let idle = now.duration_since(ledger.saved_at).unwrap_or_default();
    if idle > DAY.min(recent.period / 2).max(Duration::from_secs(60)) {
        notes.push(format!(
            "The ledger was last saved {} ago. Idle time counts, and lowers the rate.",
            span(idle.as_secs_f64())
        ));
    }
    notes.push(match drive_bytes {
        Some(_) => "The ledger counts the writes of this cache or store alone.".into(),
        None => format!(
            "The NVM tier's {size} is taken as the whole drive. If the drive is larger, \
             give --capacity."
        ),
    });
    Ok(Writes {
        source,
        capacity: Some(ledger.capacity),
        bytes_written: ledger.bytes_written.into(),
        bytes_per_sec: recent.bytes_per_sec(),
        period: format!("over the last {}", span(recent.period.as_secs_f64())),
        budget_in_force_bytes_per_sec: ledger.write_budget,
        days: recent.days,
        notes,
        ..Writes::default()
    })
}

/// The last [`RECENT_DAYS`] of a ledger, or all of a younger one.
struct Recent {
    days: Vec<Day>,
    period: Duration,
    bytes: f64,
    /// The part of `bytes` that filled the empty cache.
    first_fill: f64,
}

impl Recent {
    fn new(
        formatted_at: SystemTime,
        days: &[(SystemTime, u64)],
        capacity: u64,
        now: SystemTime,
    ) -> Self {
        let earliest = midnight(now) - DAY * (RECENT_DAYS - 1);
        let start = formatted_at.max(earliest).min(now);
        let days: Vec<_> = (0..RECENT_DAYS)
            .map(|n| midnight(start) + DAY * n)
            .take_while(|&day| day <= now)
            .map(|day| Day {
                date: date(day),
                bytes_written: days.iter().find(|it| it.0 == day).map_or(0, |it| it.1),
            })
            .collect();
        let bytes: f64 = days.iter().map(|day| day.bytes_written as f64).sum();
        Self {
            days,
            period: now.duration_since(start).unwrap_or_default().max(Duration::from_secs(1)),
            bytes,
            first_fill: if formatted_at >= earliest { bytes.min(capacity as f64) } else { 0.0 },
        }
    }

    /// A cache fills once, as fast as it can, and a write budget allows that. So the first fill is
    /// no part of the pace, but it is wear: the rate is never below that of all the bytes, spread
    /// over a whole period.
    fn bytes_per_sec(&self) -> f64 {
        let pace = (self.bytes - self.first_fill) / self.period.as_secs_f64();
        pace.max(self.bytes / (DAY * RECENT_DAYS).as_secs_f64())
    }

    fn note(&self) -> Option<String> {
        let seconds = self.period.as_secs_f64();
        let fill = if self.first_fill == 0.0 {
            return None;
        } else if self.first_fill == self.bytes {
            format!(
                "The NVM tier has yet to fill, so its writes are spread over {RECENT_DAYS} days"
            )
        } else {
            format!("The first fill, {}, happens once and is discounted", decimal(self.first_fill))
        };
        let caution = if self.period < DAY { " Ask again after a day of normal load." } else { "" };
        Some(format!("{fill}; the plain mean is {}/s.{caution}", decimal(self.bytes / seconds)))
    }
}

fn midnight(time: SystemTime) -> SystemTime {
    let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    UNIX_EPOCH + Duration::from_secs(seconds - seconds % DAY.as_secs())
}

fn date(time: SystemTime) -> String {
    // The formatter ends with the year 9999.
    let time = time.clamp(UNIX_EPOCH, UNIX_EPOCH + DAY * 2_932_896);
    humantime::format_rfc3339_seconds(time).to_string().chars().take("YYYY-MM-DD".len()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CAPACITY: u64 = 1_000_000_000;

    /// A cache formatted at the start of day 0, with so many fills written on each listed day.
    fn recent(fills: impl IntoIterator<Item = (u32, u64)>, age: Duration) -> Recent {
        let start = UNIX_EPOCH + DAY * 20_000;
        let days = fills.into_iter().map(|(day, fills)| (start + DAY * day, fills * CAPACITY));
        Recent::new(start, &Vec::from_iter(days), CAPACITY, start + age)
    }

    #[track_caller]
    fn assert_dwpd(recent: &Recent, expected: f64) {
        let dwpd = recent.bytes_per_sec() * DAY_SECS / CAPACITY as f64;
        assert!((dwpd / expected - 1.0).abs() < 1e-3, "{dwpd}");
    }

    #[test]
    fn a_first_fill_in_minutes_is_not_taken_for_the_pace() {
        let recent = recent([(0, 1)], Duration::from_secs(100));
        assert_dwpd(&recent, 1.0 / 30.0);
        assert!(recent.note().unwrap().contains("plain mean is 10.0 MB/s"));
    }

    #[test]
    fn a_young_cache_that_keeps_writing_shows_its_pace() {
        assert_dwpd(&recent([(0, 3)], DAY / 24), 48.0);
    }

    #[test]
    fn idle_days_count_and_are_listed() {
        let recent = recent([(0, 6), (2, 2)], DAY * 7 / 2);
        assert_dwpd(&recent, 2.0);
        let days = recent.days.iter().map(|day| (&day.date[..], day.bytes_written / CAPACITY));
        assert_eq!(
            Vec::from_iter(days),
            [("2024-10-04", 6), ("2024-10-05", 0), ("2024-10-06", 2), ("2024-10-07", 0)]
        );
    }

    #[test]
    fn quiet_months_do_not_hide_a_busy_one() {
        let fills = (0..300).map(|day| (day, if day < 270 { 1 } else { 10 }));
        let recent = recent(fills, DAY * 300 - Duration::from_secs(1));
        assert_dwpd(&recent, 10.0);
        assert_eq!((recent.days.len(), recent.note()), (30, None));
    }
}
