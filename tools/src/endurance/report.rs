//! The arithmetic of wear.

use bytesize::ByteSize;
use serde::Serialize;

use crate::number::DAY_SECS;

/// Data sheets convert between DWPD and TBW with years of 365 days.
pub(super) const YEAR_SECS: f64 = 365.0 * DAY_SECS;

/// What a source knows of the writes to a drive.
#[derive(Debug, Default, Serialize)]
pub(super) struct Writes {
    pub(super) source: String,
    pub(super) model: Option<String>,
    #[serde(skip)]
    pub(super) capacity: Option<u64>,
    pub(super) bytes_written: u128,
    /// Those of a SMART report. `bytes_written` is the first one's.
    pub(super) counters: Vec<Counter>,
    /// The rate that is judged, and expected to go on.
    pub(super) bytes_per_sec: f64,
    /// What that rate is the mean of, as words to follow it.
    #[serde(skip)]
    pub(super) period: String,
    /// The drive's own estimate, which may pass 100.
    pub(super) percent_used: Option<u128>,
    /// How the drive says that it is worn out, if it does.
    pub(super) worn_out: Option<String>,
    pub(super) budget_in_force_bytes_per_sec: Option<u64>,
    /// Oldest first, idle days included.
    pub(super) days: Vec<Day>,
    /// What a reader must know to trust the figures.
    pub(super) notes: Vec<String>,
}

#[derive(Debug, Serialize)]
pub(super) struct Counter {
    pub(super) name: String,
    pub(super) count: u128,
    pub(super) unit_bytes: u128,
    pub(super) unit_assumed: bool,
    pub(super) bytes_written: u128,
}

#[derive(Debug, Serialize)]
pub(super) struct Day {
    /// `YYYY-MM-DD`, in UTC.
    pub(super) date: String,
    pub(super) bytes_written: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Rating {
    Dwpd(f64),
    Bytes(f64),
}

#[derive(Serialize)]
pub(super) struct Report {
    #[serde(flatten)]
    pub(super) writes: Writes,
    pub(super) capacity_bytes: u64,
    pub(super) dwpd: f64,
    pub(super) rated_dwpd: f64,
    pub(super) rated_bytes: f64,
    pub(super) warranty_years: f64,
    pub(super) budget_bytes_per_sec: u64,
    /// Until the rated bytes are written. None if that day never comes.
    pub(super) years_left: Option<f64>,
    pub(super) over_rating: bool,
}

impl Report {
    pub(super) fn new(
        mut writes: Writes,
        capacity_bytes: u64,
        rating: Rating,
        warranty_years: f64,
    ) -> Self {
        let capacity = capacity_bytes as f64;
        let bytes_per_dwpd = capacity * 365.0 * warranty_years;
        let (rated_dwpd, rated_bytes) = match rating {
            Rating::Dwpd(dwpd) => (dwpd, dwpd * bytes_per_dwpd),
            Rating::Bytes(bytes) => (bytes / bytes_per_dwpd, bytes),
        };
        let budget = rated_dwpd * capacity / DAY_SECS;
        let bytes_left = rated_bytes - writes.bytes_written as f64;
        let has_life_left = bytes_left > 0.0 && writes.worn_out.is_none();
        let years_left = if has_life_left {
            (writes.bytes_per_sec > 0.0).then(|| bytes_left / writes.bytes_per_sec / YEAR_SECS)
        } else {
            Some(0.0)
        };
        if writes.budget_in_force_bytes_per_sec.is_some_and(|in_force| in_force as f64 > budget) {
            writes.notes.push("The write budget in force allows more than the rating does.".into());
        }
        writes.notes.push(
            "These are host writes: they leave out the drive's own write amplification.".into(),
        );
        Self {
            capacity_bytes,
            dwpd: writes.bytes_per_sec * DAY_SECS / capacity,
            rated_dwpd,
            rated_bytes,
            warranty_years,
            budget_bytes_per_sec: budget as u64,
            years_left,
            over_rating: writes.bytes_per_sec > budget || !has_life_left,
            writes,
        }
    }

    /// The share of the rated bytes that is written, which may pass one.
    pub(super) fn used(&self) -> f64 {
        self.writes.bytes_written as f64 / self.rated_bytes
    }
}

/// Rounds to a decimal unit: `130.2 MB`.
pub(super) fn decimal(bytes: f64) -> String {
    ByteSize(bytes.round() as u64).display().si().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For a drive of 1 TB, rated for 1,825 TB.
    fn report(terabytes_written: u128, terabytes_per_day: f64) -> Report {
        let writes = Writes {
            bytes_written: terabytes_written * 10u128.pow(12),
            bytes_per_sec: terabytes_per_day * 1e12 / DAY_SECS,
            ..Writes::default()
        };
        Report::new(writes, 10u64.pow(12), Rating::Dwpd(1.0), 5.0)
    }

    #[test]
    fn what_is_written_already_shortens_the_years_left() {
        let report = report(730, 1.0);
        assert!((report.years_left.unwrap() - 3.0).abs() < 1e-9);
        assert!(!report.over_rating);
    }

    #[test]
    fn an_idle_drive_lasts_for_ever_unless_its_rating_is_used_up() {
        let verdict = |report: Report| (report.years_left, report.over_rating);
        assert_eq!(verdict(report(1824, 0.0)), (None, false));
        assert_eq!(verdict(report(1826, 0.0)), (Some(0.0), true));
    }
}
