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
/// The attributes whose raw value says yes or no.
const FLAGS: [&str; 2] = ["endurance_limit_met", "end_of_life"];
/// No flash wears out before the host has filled it so many times.
const MIN_FILLS: u128 = 20;
/// Healthy drives have up to this in a raw value that is not the life left.
const MAX_UNUSED_RAW: u128 = 1;
const CHECK: &str = "The maker's own tool can settle it.";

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
    if is_well_used {
        notes.extend(drive.attributes.iter().filter_map(|it| doubt(drive, it, percent_used)));
    }

    let used_up = percent_used
        .filter(|&percent| percent >= 100)
        .map(|percent| format!("it says that {percent}% of its endurance is used"));
    let warning = CRITICAL_WARNINGS.iter().find(|(bit, _)| drive.warning_bits() & bit != 0);
    let sense = SENSE_CODES.iter().find(|(code, _)| drive.sense_code == Some(*code));
    let warning = warning.map(|(_, sign)| *sign).or(sense.map(|(_, sign)| *sign));
    let failing =
        drive.attributes.iter().find(|attribute| attribute.is_failing && attribute.is_about_wear());
    let failing = failing
        .map(|attribute| format!("its {} has reached the vendor's threshold", attribute.name));
    let flag = set_flag(drive, is_well_used, notes);
    let worn_out = used_up.or(warning.map(String::from)).or(failing).or(flag);
    if drive.failed_health_check && worn_out.is_none() {
        notes.push(
            "The drive FAILS its own health check, for no reason that names wear. Copy its data now.".into(),
        );
    }
    Life { percent_used, worn_out }
}

/// The sign that a flag such as `End_of_Life` gives. One that cannot be believed gets a note.
fn set_flag(drive: &Drive, is_well_used: bool, notes: &mut Vec<String>) -> Option<String> {
    let Attribute { id, name, raw, raw_text, .. } =
        drive.attributes.iter().find(|it| it.name_has(&FLAGS) && it.raw > Some(0))?;
    if *raw == Some(1) && is_well_used {
        return Some(format!("it has set its {name} flag"));
    }
    notes.push(format!(
        "{name} (attribute {id}) is {raw_text:.40}, not 0, so the drive may be worn out. {CHECK}"
    ));
    None
}

/// A note on an attribute that may say that the drive is more worn than the `estimate` has it, or
/// whose two values disagree.
fn doubt(drive: &Drive, attribute: &Attribute, estimate: Option<u128>) -> Option<String> {
    let Attribute { id, name, value, .. } = attribute;
    if drive.percent_used.is_some() || estimate >= Some(100) {
        return None;
    }
    let finding = if let Some(raw) = disputed_life_left(drive, attribute) {
        let choice = if raw > MAX_UNUSED_RAW {
            "The worse is used."
        } else {
            "Either the raw value is unused, as is assumed, or the drive is worn out."
        };
        format!("has 100% left by its normalised value, and {raw}% by its raw value. {choice}")
    } else if estimate.is_none()
        && *value == Some(0)
        && attribute.name_has(&["wearout", "wear_level"])
    {
        "has fallen to 0, or was never in use. If it fell, the drive is worn out.".into()
    } else {
        return None;
    };
    Some(format!("{name} (attribute {id}) {finding} {CHECK}"))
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
    let left = if attribute.is_life_left() {
        // Some models leave the raw value at zero.
        let known = raw_life_left(drive, attribute).filter(|&left| left > 0 || is_well_used);
        let disputed = disputed_life_left(drive, attribute);
        known.or(disputed.filter(|&left| left > MAX_UNUSED_RAW && is_well_used)).or(value)?
    } else {
        // smartctl gives these two names to any drive's attribute, whatever that means there.
        let is_indicator = match (id, &attribute.name[..]) {
            (233, "Media_Wearout_Indicator") => {
                drive.is_intel()
                    || drive.is_indilinx() && is_well_used
                    || raw == Some(0) && value > Some(0)
            }
            (177, "Wear_Leveling_Count") => drive.model_has(&["samsung", "mz"]) || value > Some(0),
            _ => false,
        };
        // Both stop at 1.
        value.filter(|_| is_indicator).map(|left| if left == 1 { 0 } else { left })?
    };
    100u128.checked_sub(left)
}

/// The percent left, of the drives that are known to keep it in the raw value.
fn raw_life_left(drive: &Drive, attribute: &Attribute) -> Option<u128> {
    let &Attribute { id, raw, .. } = attribute;
    let left = if attribute.name_has(&["0.01%"]) {
        raw?.div_ceil(100)
    } else {
        // Phison's, Silicon Motion's and Apacer's.
        raw.filter(|_| {
            drive.is_phison() && id == 231 || id == 169 || attribute.name == "Lifetime_Left"
        })?
    };
    (left <= 100).then_some(left)
}

/// The raw value on any other drive, if it may be the percent left while the normalised value
/// stands still.
fn disputed_life_left(drive: &Drive, attribute: &Attribute) -> Option<u128> {
    let is_known =
        raw_life_left(drive, attribute).or(micron_percent_used(drive, attribute)).is_some();
    let stands_still = attribute.is_life_left() && attribute.value == Some(100);
    attribute.raw.filter(|&left| left < 100 && stands_still && !is_known)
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
