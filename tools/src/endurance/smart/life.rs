//! What a drive itself says of its wear.

use super::attribute::Attribute;
use super::drive::{DEGRADED, Drive, READ_ONLY, SPARE_LOW};

const CRITICAL_WARNINGS: [(u128, &str); 3] = [
    (READ_ONLY, "it has made itself read-only"),
    (DEGRADED, "it warns that its reliability is degraded"),
    (SPARE_LOW, "it warns that its spare blocks are running out"),
];
/// The sense codes by which a SAS drive says so.
const SENSE_CODES: [((u128, u128), &str); 2] = [
    ((0x5d, 0x73), "it warns that it has met its endurance limit"),
    ((0x5d, 0x03), "it warns that its spare blocks are running out"),
];
/// No flash wears out before the host has filled it so many times.
const MIN_FILLS: u128 = 20;

pub(super) struct Life {
    pub(super) percent_used: Option<u128>,
    /// The sign that the drive is worn out, as a clause.
    pub(super) worn_out: Option<String>,
}

pub(super) fn estimate(
    drive: &Drive,
    bytes_written: Option<u128>,
    notes: &mut Vec<String>,
) -> Life {
    let is_well_used = bytes_written
        .zip(drive.capacity)
        .is_none_or(|(bytes, capacity)| bytes >= MIN_FILLS * u128::from(capacity));
    let estimates = drive
        .attributes
        .iter()
        .filter_map(|attribute| Some((percent_used(drive, attribute, is_well_used)?, attribute)));
    // The standard's figure is trusted over a vendor's, unless only the vendor's says "worn out".
    let vendors = estimates.max_by_key(|&(percent, _)| percent).filter(|&(percent, _)| {
        drive.percent_used.is_none_or(|standard| standard < 100 && percent >= 100)
    });
    if let Some((_, Attribute { name, id, .. })) = vendors {
        notes.push(format!("The drive's estimate is read from attribute {id}, {name}."));
    }
    let percent_used = vendors.map(|(percent, _)| percent).or(drive.percent_used);

    let used_up = percent_used
        .filter(|&percent| percent >= 100)
        .map(|percent| format!("it says that {percent}% of its endurance is used"));
    let warning = CRITICAL_WARNINGS.iter().find(|(bit, _)| drive.warning_bits() & bit != 0);
    let sense = SENSE_CODES.iter().find(|(code, _)| drive.sense_code == Some(*code));
    let warning = warning.map(|(_, sign)| *sign).or(sense.map(|(_, sign)| *sign));
    let failing =
        drive.attributes.iter().find(|attribute| attribute.is_failing && attribute.is_about_wear());
    let worn_out = used_up.or(warning.map(String::from)).or(failing
        .map(|attribute| format!("its {} has reached the vendor's threshold", attribute.name)));
    if drive.failed_health_check && worn_out.is_none() {
        notes.push(
            "The drive FAILS its own health check, for no reason that names wear. Copy its data now.".into(),
        );
    }
    Life { percent_used, worn_out }
}

/// The share of its life that `attribute` says is used, if it says so.
fn percent_used(drive: &Drive, attribute: &Attribute, is_well_used: bool) -> Option<u128> {
    let &Attribute { id, value, raw, .. } = attribute;
    let is_about_life = attribute.name_has(&["life"]);
    if let Some(percent) = micron_percent_used(drive, attribute).or(sandisk_percent_used(attribute))
    {
        return Some(percent);
    }
    if is_about_life && attribute.name_has(&["used"]) {
        return raw.filter(|&percent| percent <= u8::MAX.into());
    }
    let left = if is_about_life && attribute.name_has(&["left", "remain"]) {
        // Phison and Silicon Motion keep it in the raw value, but some models leave that at zero.
        let is_raw = drive.is_phison() && id == 231 || id == 169;
        raw.filter(|&left| is_raw && left <= 100 && (left > 0 || is_well_used)).or(value)?
    } else {
        // smartctl gives these two names to any drive's attribute, whatever that means there.
        let is_indicator = match (id, &attribute.name[..]) {
            (233, "Media_Wearout_Indicator") => {
                drive.is_intel() || raw == Some(0) && value > Some(0)
            }
            (177, "Wear_Leveling_Count") => drive.model_has(&["samsung", "mz"]) || value > Some(0),
            _ => false,
        };
        // Both stop at 1.
        value.filter(|_| is_indicator).map(|left| if left == 1 { 0 } else { left })?
    };
    100u128.checked_sub(left)
}

/// The raw value of Micron's attribute 202 is the share used, whatever its name. Past 100%, the
/// normalised value stays at zero or wraps round to 255.
fn micron_percent_used(drive: &Drive, attribute: &Attribute) -> Option<u128> {
    let (left, used) = attribute.value.zip(attribute.raw).filter(|&(_, used)| used < 1000)?;
    let is_complement = (left % 256 + used) % 256 == 100 || left <= 1 && used >= 100;
    let is_microns = attribute.name_has(&["life"]) || drive.is_micron();
    (attribute.id == 202 && is_microns && is_complement).then_some(used)
}

/// The normalised value of SanDisk's and WD's attribute 230 rises, falls or stands still, by model.
/// The first and last words of the raw value each hold the share used: percent, then hundredths.
fn sandisk_percent_used(attribute: &Attribute) -> Option<u128> {
    let [first, _, last] = attribute.raw_words()?;
    let [percent, hundredths] = last.to_be_bytes();
    let is_sandisks = attribute.id == 230 && attribute.name_has(&["wearout", "perc_write"]);
    (is_sandisks && first == last && last > 0 && hundredths < 100).then_some(percent.into())
}
