//! What one report says of a drive, whichever tool wrote it and in whichever form.

use super::attribute::Attribute;

pub(super) const ADVICE: &str =
    "give the output of `smartctl -x` or `nvme smart-log`, as text or JSON";

/// Attributes are numbered with one byte.
pub(super) const MAX_ATTRIBUTES: usize = 255;

/// The names in the Device Statistics log of a SATA drive.
pub(super) const SECTORS_WRITTEN: &str = "Logical Sectors Written";
pub(super) const WRITE_COMMANDS: &str = "Number of Write Commands";
pub(super) const POWER_ON_HOURS: &str = "Power-on Hours";
pub(super) const PERCENT_USED: &str = "Percentage Used Endurance Indicator";

/// From a vendor's log of a SAS drive.
pub(super) const BLOCKS_RECEIVED: &str = "Blocks received from initiator";

/// The bits of NVMe's critical warning that concern the medium.
pub(super) const SPARE_LOW: u128 = 1 << 0;
pub(super) const DEGRADED: u128 = 1 << 2;
pub(super) const READ_ONLY: u128 = 1 << 3;

#[derive(Debug, Default)]
pub(super) struct Drive {
    pub(super) model: Option<String>,
    pub(super) capacity: Option<u64>,
    pub(super) sector_bytes: Option<u128>,
    /// Each count of power-on hours, apart from an attribute's.
    pub(super) hours: Vec<u128>,
    /// The drive's age at its last self-test.
    pub(super) self_test_hours: Option<u128>,
    /// The estimate that NVMe, SATA and SAS each define.
    pub(super) percent_used: Option<u128>,
    pub(super) failed_health_check: bool,
    /// An error that smartctl reported.
    pub(super) complaint: Option<String>,

    // NVMe
    pub(super) data_units_written: Option<u128>,
    pub(super) critical_warning: Option<u128>,
    /// The bits of the critical warning that smartctl has put into words.
    pub(super) worded_warning: u128,
    pub(super) spare_percent: Option<u128>,
    pub(super) spare_threshold: Option<u128>,

    // SATA
    pub(super) attributes: Vec<Attribute>,
    pub(super) has_statistics: bool,
    pub(super) sectors_written: Option<u128>,
    pub(super) write_commands: Option<u128>,

    // SAS
    pub(super) megabytes_processed: Option<u128>,
    pub(super) blocks_received: Option<u128>,
    /// Why the health check failed: SCSI's additional sense code, and its qualifier.
    pub(super) sense_code: Option<(u128, u128)>,
}

impl Drive {
    pub(super) fn attribute(&self, id: u8) -> Option<&Attribute> {
        self.attributes.iter().find(|attribute| attribute.id == id)
    }

    /// NVMe's critical warning, or what shows of it in a report that was cut down.
    pub(super) fn warning_bits(&self) -> u128 {
        let spare = self.spare_percent.zip(self.spare_threshold);
        let is_low = spare.is_some_and(|(spare, threshold)| spare < threshold);
        self.critical_warning.unwrap_or(if is_low { SPARE_LOW } else { 0 }) | self.worded_warning
    }

    /// Whether the model's name has any of these lowercase `parts`.
    pub(super) fn model_has(&self, parts: &[&str]) -> bool {
        let model = self.model.as_deref().unwrap_or_default().to_lowercase();
        parts.iter().any(|part| model.contains(part))
    }

    /// Whether it is Intel's or Solidigm's, perhaps under a server maker's name.
    pub(super) fn is_intel(&self) -> bool {
        let raw = |id| self.attribute(id).and_then(|attribute| attribute.raw);
        let repeats_writes = raw(225).is_some_and(|count| count > 0) && raw(225) == raw(241);
        repeats_writes || self.model_has(&["intel", "solidigm", "ssdsc"])
    }

    /// Phison's controllers, which many brands use, are known by an attribute that others lack.
    pub(super) fn is_phison(&self) -> bool {
        self.attribute(218).is_some()
    }

    /// So are those of Silicon Motion.
    pub(super) fn is_silicon_motion(&self) -> bool {
        self.attribute(161).is_some()
    }

    /// And those of Indilinx, in OCZ's drives, by the name that smartctl gives to attribute 232.
    pub(super) fn is_indilinx(&self) -> bool {
        self.attribute(232).is_some_and(|attribute| attribute.name == "Lifetime_Writes")
    }

    /// Whether it is Micron's or Crucial's, perhaps under a server maker's name.
    pub(super) fn is_micron(&self) -> bool {
        self.model_has(&["micron", "crucial", "mtfd"])
            || self.model.as_ref().is_some_and(|model| model.starts_with("CT"))
            || [202, 246, 247, 248].into_iter().all(|id| self.attribute(id).is_some())
    }

    /// The attributes that count the host's writes.
    pub(super) fn write_attributes(&self) -> impl Iterator<Item = &Attribute> {
        // smartctl names an attribute only if the model is in its database.
        let usual_id = if self.is_micron() {
            246
        } else if self.is_intel() {
            225
        } else {
            241
        };
        self.attributes.iter().filter(move |attribute| {
            attribute.counts_host_writes()
                || attribute.id == usual_id && attribute.name.starts_with("Unknown")
        })
    }

    pub(super) fn has_write_counter(&self) -> bool {
        self.data_units_written.or(self.sectors_written).or(self.megabytes_processed).is_some()
            || self.write_attributes().next().is_some()
    }

    /// What to do about a report without a write counter.
    pub(super) fn advice(&self) -> String {
        if let Some(complaint) = &self.complaint {
            format!("smartctl said: {complaint}")
        } else if self.attributes.is_empty() && !self.has_statistics && self.model.is_none() {
            ADVICE.into()
        } else {
            let remedy = "measure the rate, as with iostat, and give it as --write-rate";
            if self.has_statistics {
                format!("this drive does not count its writes, so {remedy}")
            } else {
                format!("if `smartctl -x` shows none either, {remedy}")
            }
        }
    }
}
