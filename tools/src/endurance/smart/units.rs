//! The unit of a SATA counter whose name does not give one, and the ways in which counters differ.

use super::drive::Drive;

pub(super) const MIB_32: u128 = 32 << 20;
pub(super) const GIB: u128 = 1 << 30;
const MIB: u128 = 1 << 20;

/// Many drives keep a count of sectors in 32 bits, which hold 2.2 TB.
pub(super) const WRAP: u128 = 1 << 32;
/// What SATA can carry in an hour.
const MAX_BYTES_PER_HOUR: u128 = 600_000_000 * 3600;
/// A drive that has counted fewer hours may have lost that count.
const MIN_TRUSTED_HOURS: u128 = 1000;
/// Even a system at rest writes more than this in an hour.
const IDLE_BYTES_PER_HOUR: u128 = MIB;
/// In a large unit, a count of this size would be petabytes.
const MAX_COARSE_COUNT: u128 = 1 << 27;
/// Intel's drives count in 32 MiB, unless that would make over 18 PB.
const MAX_INTEL_COUNT: u128 = 1 << 29;

/// A count, and the bytes in each of its units.
#[derive(Clone, Copy)]
pub(super) struct Amount {
    pub(super) count: u128,
    pub(super) unit: u128,
}

impl Amount {
    pub(super) fn bytes(self) -> u128 {
        self.count.saturating_mul(self.unit)
    }

    /// Allows for rounding, and for a vendor that says GB and means GiB.
    pub(super) fn agrees_with(self, other: Self) -> bool {
        let slack = (self.bytes().max(other.bytes()) / 10).max(self.unit.max(other.unit));
        self.bytes().abs_diff(other.bytes()) <= slack
    }

    /// Whether this is what a count of 32 bits would show after `whole`.
    pub(super) fn is_wrapped(self, whole: Self) -> bool {
        let (count, rounding) = (whole.bytes() / self.unit, whole.unit / self.unit);
        let gap = (count % WRAP).abs_diff(self.count);
        // The two may have been read a moment apart.
        self.count < WRAP
            && count >= WRAP
            && gap.min(WRAP - gap) <= rounding.saturating_mul(2).max(1 << 16)
    }
}

/// What the rest of a report says about the size of a count.
pub(super) struct Clues<'a> {
    pub(super) drive: &'a Drive,
    pub(super) hours: Option<u128>,
    pub(super) sector: u128,
}

impl Clues<'_> {
    pub(super) fn is_possible(&self, amount: Amount) -> bool {
        self.hours
            .is_none_or(|hours| amount.bytes() / MAX_BYTES_PER_HOUR <= hours.max(MIN_TRUSTED_HOURS))
    }

    /// Each command writes a sector at least.
    pub(super) fn is_below_commands(&self, count: u128) -> bool {
        self.drive.write_commands.is_some_and(|commands| count < commands)
    }

    /// The unit in which `count` agrees with `other`, or explains it as wrapped.
    pub(super) fn unit_to_match(&self, count: u128, other: Amount) -> Option<u128> {
        let amounts = [self.sector, MIB, MIB_32, GIB].map(|unit| Amount { count, unit });
        let agreeing = amounts.iter().find(|amount| amount.agrees_with(other));
        let wrapped = || {
            amounts.iter().find(|&&amount| {
                self.is_possible(amount) && (other.is_wrapped(amount) || amount.is_wrapped(other))
            })
        };
        agreeing.or_else(wrapped).map(|amount| amount.unit)
    }

    /// Whether `count` is too small to be in sectors.
    pub(super) fn is_too_few(&self, count: u128) -> bool {
        let drive = self.drive;
        // These makers count sectors, so a small count is that of a drive that has lain idle.
        let counts_sectors = drive.model_has(&["samsung"])
            || drive.write_attributes().any(|attribute| attribute.id == 246);
        count < MAX_COARSE_COUNT
            && match (drive.write_commands, self.hours) {
                (Some(commands @ 1..), _) => count < commands,
                (_, Some(hours @ 24..)) => {
                    !counts_sectors
                        && count.saturating_mul(self.sector) / IDLE_BYTES_PER_HOUR < hours
                }
                _ => false,
            }
    }

    /// Sectors, unless the drive's maker or the smallness of `count` speaks against them.
    pub(super) fn likeliest_unit(&self, count: u128) -> u128 {
        let drive = self.drive;
        let larger: &[u128] = if drive.is_intel() && count < MAX_INTEL_COUNT {
            &[MIB_32]
        } else if !self.is_too_few(count) {
            &[]
        } else if drive.is_phison()
            || drive.model_has(&["wd", "sandisk", "kingston"]) && !drive.is_silicon_motion()
        {
            &[GIB, MIB_32]
        } else {
            &[MIB_32]
        };
        larger
            .iter()
            .copied()
            .find(|&unit| self.is_possible(Amount { count, unit }))
            .unwrap_or(self.sector)
    }
}
