//! How long a drive has been powered on.

use super::digits;
use super::drive::Drive;

/// Over 34 years. A larger count has other data packed into it, or is in another unit.
const MAX_HOURS: u128 = 300_000;
/// Where some firmware of Intel's 330 and 520 series starts to count.
const INTEL_OFFSET: u128 = 894_794;

pub(super) fn power_on(drive: &Drive, notes: &mut Vec<String>) -> Option<u128> {
    // The printed form is in hours even where the raw value is in minutes.
    let attribute = drive.attribute(9).filter(|attribute| attribute.name_has(&["power_on"]));
    let attribute = attribute.and_then(|attribute| digits::leading(&attribute.raw_text));
    let counts = Vec::from_iter(attribute.into_iter().chain(drive.hours.iter().copied()));
    let possible = || counts.iter().copied().filter(|&hours| hours <= MAX_HOURS);

    if let Some(most) = possible().max() {
        let fewest = possible().filter(|&hours| hours > 0).min().unwrap_or(0);
        if most - fewest <= 24.max(most / 10) {
            return possible().find(|&hours| hours >= fewest);
        }
        notes.push(format!("The report gives both {most} and {fewest} power-on hours. The fewer are used, which gives the higher rate; --power-on-hours changes that."));
        return Some(fewest);
    }
    let from_offset = counts.first().and_then(|hours| hours.checked_sub(INTEL_OFFSET));
    if let Some(hours) = from_offset.filter(|&hours| hours <= MAX_HOURS && drive.is_intel()) {
        notes.push(format!("This firmware counts its hours from {INTEL_OFFSET}, so {hours} are assumed; --power-on-hours changes that."));
        return Some(hours);
    }
    let hours = drive.self_test_hours.filter(|hours| (1..=MAX_HOURS).contains(hours))?;
    notes.push(format!("The report gives no power-on hours, so the {hours} of the last self-test are assumed. The rate may be lower; --power-on-hours changes that."));
    Some(hours)
}
