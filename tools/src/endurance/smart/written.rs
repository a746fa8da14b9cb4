//! The bytes that the host has written: each counter in its unit, and all held against each other.

use anyhow::{Context, Result};

use super::super::report::{Counter, decimal};
use super::attribute::Attribute;
use super::drive::{self, Drive};
use super::units::{Amount, Clues, GIB, MIB_32, WRAP};
use crate::exit::Usage;
use crate::size;

const NVME_UNIT_BYTES: u128 = 512_000;
const USUAL_SECTOR_BYTES: u128 = 512;

/// How a counter's unit is known. Of two counters that agree, the better known is quoted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Basis {
    /// From its name, or from the user.
    Stated,
    Standard,
    /// Another counter bears it out.
    Matched,
    Assumed,
}

struct Reading {
    name: String,
    amount: Amount,
    basis: Basis,
}

/// The drive's write counters. The first is the one to judge by.
pub(super) fn counters(
    drive: &Drive,
    hours: Option<u128>,
    unit: Option<u64>,
    notes: &mut Vec<String>,
) -> Result<Vec<Counter>> {
    let sector = drive.sector_bytes.filter(|&bytes| bytes > 0).unwrap_or(USUAL_SECTOR_BYTES);
    let clues = Clues { drive, hours, sector };
    let mut readings = sata_readings(&clues)?;
    if let Some(unit) = unit {
        let message = "--smart-unit is for a SATA drive's write counter, and this report has none";
        let first = readings.first_mut().ok_or_else(|| Usage(message.into()))?;
        (first.amount.unit, first.basis) = (unit.into(), Basis::Stated);
    } else {
        readings.extend(other_readings(&clues));
        if let Some(best) = best(&readings, &clues) {
            readings[..=best].rotate_right(1);
            notes.extend(remarks(&readings, &clues));
        }
    }
    notes.extend(drive.attributes.iter().filter_map(upper_part));
    let counter = |Reading { name, amount, basis }| Counter {
        name,
        count: amount.count,
        unit_bytes: amount.unit,
        unit_assumed: basis == Basis::Assumed,
        bytes_written: amount.bytes(),
    };
    Ok(readings.into_iter().map(counter).collect())
}

/// Swissbit splits its count over two attributes. The lower has 56 bits, which no drive can fill, so
/// there is no telling what a number in the upper one is worth.
fn upper_part(attribute: &Attribute) -> Option<String> {
    let Attribute { id, name, raw, .. } = attribute;
    let count = raw.filter(|&count| count > 0 && attribute.name_has(&["written_high"]))?;
    Some(format!(
        "{name} (attribute {id}) is {count}, and is left out as its unit is not known. Much more \
         may have been written."
    ))
}

/// Those of NVMe and SAS, whose units are certain.
fn other_readings(Clues { drive, sector, .. }: &Clues<'_>) -> impl Iterator<Item = Reading> {
    [
        ("Data Units Written", drive.data_units_written, NVME_UNIT_BYTES),
        ("Gigabytes processed", drive.megabytes_processed, 1_000_000),
        (drive::BLOCKS_RECEIVED, drive.blocks_received, *sector),
    ]
    .into_iter()
    .filter_map(|(name, count, unit)| {
        Some(Reading {
            name: name.into(),
            amount: Amount { count: count?, unit },
            basis: Basis::Standard,
        })
    })
}

/// The attributes that name their unit, then the others, then the standard's count of sectors.
fn sata_readings(clues: &Clues<'_>) -> Result<Vec<Reading>> {
    let (mut readings, mut unnamed) = (Vec::new(), Vec::new());
    for attribute in clues.drive.write_attributes() {
        let Attribute { id, name, raw, raw_text, .. } = attribute;
        let count = raw
            .with_context(|| format!("{name} is `{raw_text:.40}`, where a whole number belongs"))?;
        let name = format!("{name} (attribute {id})");
        match attribute.unit().map(|unit| Amount { count, unit }) {
            Some(amount) if clues.is_possible(amount) => {
                readings.push(Reading { name, amount, basis: Basis::Stated })
            }
            _ => unnamed.push((name, count)),
        }
    }
    let sectors = clues.drive.sectors_written.map(|count| Amount { count, unit: clues.sector });
    let witness = readings.first().map(|named| named.amount).or(sectors);
    for (name, count) in unnamed {
        let likeliest = clues.likeliest_unit(count);
        // The same number twice proves nothing: some drives put their own unit in both places.
        let matched = witness
            .filter(|witness| witness.count > 0 && count > 0)
            .and_then(|witness| clues.unit_to_match(count, witness))
            .filter(|&unit| unit != clues.sector || likeliest == unit);
        let (unit, basis) =
            matched.map_or((likeliest, Basis::Assumed), |unit| (unit, Basis::Matched));
        readings.push(Reading { name, amount: Amount { count, unit }, basis });
    }
    if let Some(Amount { count, unit: sector }) = sectors {
        let twin =
            readings.iter().find(|attribute| attribute.amount.count.abs_diff(count) <= count / 100);
        let (unit, basis) = match twin {
            Some(twin) if twin.amount.unit != sector => {
                (twin.amount.unit, twin.basis.max(Basis::Matched))
            }
            None if readings.is_empty() && clues.is_too_few(count) => {
                (clues.likeliest_unit(count), Basis::Assumed)
            }
            _ if clues.drive.sector_bytes.is_none() => (sector, Basis::Assumed),
            _ => (sector, Basis::Standard),
        };
        readings.push(Reading {
            name: drive::SECTORS_WRITTEN.into(),
            amount: Amount { count, unit },
            basis,
        });
    }
    Ok(readings)
}

/// The position of the largest possible reading, or of a better known one that agrees with it.
fn best(readings: &[Reading], clues: &Clues<'_>) -> Option<usize> {
    let amounts = readings.iter().map(|reading| reading.amount);
    let largest = amounts.max_by_key(|&amount| (clues.is_possible(amount), amount.bytes()))?;
    let agreeing = readings.iter().enumerate().filter(|(_, it)| it.amount.agrees_with(largest));
    agreeing.min_by_key(|(_, it)| it.basis).map(|(position, _)| position)
}

/// What a reader must know about the first reading, and about each that differs from it.
fn remarks(readings: &[Reading], clues: &Clues<'_>) -> Vec<String> {
    let [best, others @ ..] = readings else { return Vec::new() };
    let Reading { name, amount, basis } = best;
    let total = |amount: Amount| decimal(amount.bytes() as f64);
    let unit = |bytes: u128| size::format(bytes as u64);
    let mut notes = Vec::new();
    if amount.count == 0 {
        notes.push(format!(
            "{name} is zero. If the drive has been used, it does not keep this count."
        ));
    } else if *basis == Basis::Assumed {
        let alternatives = [clues.sector, MIB_32, GIB]
            .map(|unit| Amount { unit, ..*amount })
            .into_iter()
            .filter(|&other| other.unit != amount.unit && clues.is_possible(other))
            .map(|other| {
                format!(" In units of {} it would be {}.", unit(other.unit), total(other))
            });
        notes.push(format!("The unit of {name} is assumed to be {}; vendors differ, and --smart-unit changes it.{}", unit(amount.unit), String::from_iter(alternatives)));
    }
    if name == drive::BLOCKS_RECEIVED && amount.count < WRAP {
        let limit = total(Amount { count: WRAP, ..*amount });
        notes.push(format!("{name} starts again after {limit}, so more may have been written."));
    }
    let is_sectors = amount.unit == clues.sector;
    if is_sectors && clues.is_below_commands(amount.count) {
        notes.push(format!("{name} is less than the number of write commands, so it has wrapped or is in another unit. More than {} has been written.", total(*amount)));
    }
    for other in others {
        let shown = format!("{} gives {}", other.name, total(other.amount));
        if other.amount.agrees_with(*amount) {
            if other.name == drive::SECTORS_WRITTEN && other.amount.unit != clues.sector {
                notes.push(format!(
                    "{} repeats that attribute's count, and is not in sectors.",
                    other.name
                ));
            }
        } else if other.amount.is_wrapped(*amount) {
            notes.push(format!("{shown}, as that count has wrapped at 32 bits."));
        } else if !clues.is_possible(other.amount) {
            notes.push(format!(
                "{shown}, which is more than the drive could have taken in its time."
            ));
        } else {
            notes.push(format!(
                "The counters disagree: {shown}, and {name} {}. The larger is used.",
                total(*amount)
            ));
        }
    }
    notes
}
