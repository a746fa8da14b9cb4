//! The SMART attributes of a SATA drive. No standard defines them, so they are known by the names
//! that smartctl gives them.

#[derive(Debug, Default)]
pub(super) struct Attribute {
    pub(super) id: u8,
    pub(super) name: String,
    /// The normalised value, which usually falls from 100.
    pub(super) value: Option<u128>,
    /// Whether that has reached the vendor's threshold.
    pub(super) is_failing: bool,
    /// The raw value, if it is one number.
    pub(super) raw: Option<u128>,
    /// The raw value as smartctl prints it.
    pub(super) raw_text: String,
}

impl Attribute {
    /// Whether the name has any of these lowercase `parts`.
    pub(super) fn name_has(&self, parts: &[&str]) -> bool {
        let name = self.name.to_lowercase();
        parts.iter().any(|part| name.contains(part))
    }

    /// Writes to the flash itself are left out: they include the drive's own amplification.
    pub(super) fn counts_host_writes(&self) -> bool {
        self.name_has(&["writ", "wts"])
            && !self
                .name_has(&["nand", "flash", "flsh", "media", "slc", "mlc", "tlc", "qlc", "high"])
            && (self.unit().is_some()
                || self.name_has(&["lba", "sector"])
                || matches!(&self.name[..], "Host_Writes" | "Lifetime_Writes"))
    }

    /// Whether it tells of the life that is left, or of the spare blocks.
    pub(super) fn is_about_wear(&self) -> bool {
        self.name_has(&["life", "wear", "endur", "spare", "reserv", "resrv", "rsvd"])
    }

    /// Whether it is named for the share of the life that is left.
    pub(super) fn is_life_left(&self) -> bool {
        self.name_has(&["life"]) && self.name_has(&["left", "remain"])
    }

    /// The raw value as three words of 16 bits, the highest first. smartctl prints it either way.
    pub(super) fn raw_words(&self) -> Option<[u16; 3]> {
        let printed: Option<Vec<u16>> =
            self.raw_text.split(' ').map(|word| word.parse().ok()).collect();
        let packed = || self.raw.map(|raw| [32, 16, 0].map(|shift| (raw >> shift) as u16));
        printed.and_then(|words| words.try_into().ok()).or_else(packed)
    }

    /// The bytes in the unit that the name gives, as in `Host_Writes_32MiB`. "LBAs" gives none: it is
    /// also what smartctl calls attribute 241 of a drive that it does not know.
    pub(super) fn unit(&self) -> Option<u128> {
        self.name.split('_').find_map(|word| {
            let (multiple, unit) = word.split_at(word.find(|c: char| !c.is_ascii_digit())?);
            let multiple: u16 = if multiple.is_empty() { 1 } else { multiple.parse().ok()? };
            let bytes: u128 = match &unit.to_lowercase()[..] {
                "mib" => 1 << 20,
                "gib" => 1 << 30,
                "tib" => 1 << 40,
                "mb" => 1_000_000,
                "gb" => 1_000_000_000,
                "tb" => 1_000_000_000_000,
                _ => return None,
            };
            (multiple > 0).then_some(bytes * u128::from(multiple))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_tells_host_writes_from_others_and_may_give_their_unit() {
        let read = |name: &str| {
            let attribute = Attribute { name: name.into(), ..Attribute::default() };
            attribute.counts_host_writes().then(|| attribute.unit())
        };
        for (name, unit) in [
            ("Host_Writes_32MiB", Some(32 << 20)),
            ("Host_Writes_MiB", Some(1 << 20)),
            ("Total_Writes_GiB", Some(1 << 30)),
            ("Lifetime_Wts_Frm_Hst_GB", Some(1_000_000_000)),
            ("Total_LBAs_Written", None),
            ("Total_Host_Sector_Write", None),
            ("Host_Writes", None),
        ] {
            assert_eq!(read(name), Some(unit), "{name}");
        }
        for name in [
            "NAND_Writes_1GiB",
            "TLC_Writes_32MiB",
            "Lifetime_Wts_To_Flsh_GB",
            "Flash_Writes_LBAs",
            "Total_LBAs_Written_High",
            "Total_Write/Erase_Count",
            "Write_Error_Rate",
            "Host_Reads_32MiB",
        ] {
            assert_eq!(read(name), None, "{name}");
        }
    }
}
