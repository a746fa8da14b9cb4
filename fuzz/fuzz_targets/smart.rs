//! The input is a drive's report, as `endurance --smart` reads it.

#![no_main]
#![allow(dead_code, unused_imports, reason = "only a part of the tools is used")]

// The tools are a binary, so their modules are compiled in here.
#[path = "../../tools/src/exit.rs"]
mod exit;
#[path = "../../tools/src/number.rs"]
mod number;
#[path = "../../tools/src/output.rs"]
mod output;
#[path = "../../tools/src/progress.rs"]
mod progress;
#[path = "../../tools/src/endurance/report.rs"]
mod report;
#[path = "../../tools/src/size.rs"]
mod size;
#[path = "../../tools/src/endurance/smart/mod.rs"]
mod smart;
#[path = "../../tools/src/text/mod.rs"]
mod text;

use nvtier_fuzz::seed;
use report::{Rating, Report};
use smart::Overrides;

const SEEDS: [&str; 9] = [
    include_str!("../../tools/tests/data/nvme-cli.json"),
    include_str!("../../tools/tests/data/nvme-cli.txt"),
    include_str!("../../tools/tests/data/smartctl.json"),
    include_str!("../../tools/tests/data/smartctl-nvme.txt"),
    include_str!("../../tools/tests/data/smartctl-sas.json"),
    include_str!("../../tools/tests/data/smartctl-sas.txt"),
    include_str!("../../tools/tests/data/smartctl-sata.txt"),
    "9 Power_On_Hours 0x0032 100 100 000 Old_age Always - 90h+05m\n\
     231 SSD_Life_Left 0x0013 010 010 010 Pre-fail Always FAILING_NOW 0\n\
     202 Percent_Lifetime_Remain ----CK 246 246 001 - 110 <-- here\n\
     230 Perc_Write/Erase_Count -O--CK 100 100 --- - 260 300 260\n\
     > **241 Host_Writes_32MiB 0x0032 100 100 000 Old_age\n> Always - 70000**\n\
     SMART Health Status: FAILURE [asc=5d, ascq=73]\n\
     0x01 0x018 6 292552704 --- Logical Sectors Written",
    r#"{"model_name": "INTEL", "logical_block_size": 512, "power_on_time": {"hours": 90},
        "ata_smart_attributes": {"table": [
            {"id": 233, "name": "Media_Wearout_Indicator", "value": 9, "raw": {"value": 0}},
            {"id": 241, "name": "Total_LBAs_Written", "raw": {"value": 70, "string": "70"}}]},
        "ata_device_statistics": {"pages": [{"table": [
            {"name": "Logical Sectors Written", "value": 4587520},
            {"name": "Number of Write Commands", "value": 900}]}]}}"#,
];

fn check(input: &[u8], overrides: Overrides) {
    let writes = match smart::parse(input, "NAME", overrides) {
        Ok(writes) => writes,
        Err(error) => return assert!(format!("{error:#}").starts_with("NAME: "), "{error:#}"),
    };
    assert_eq!(writes.bytes_written, writes.counters[0].bytes_written);
    let is_worn_out = writes.percent_used >= Some(100);
    let report = Report::new(writes, 1 << 40, Rating::Dwpd(1.0), 5.0);
    assert!(report.dwpd.is_finite() && report.years_left.is_none_or(f64::is_finite));
    assert!(report.over_rating || !is_worn_out);
}

libfuzzer_sys::fuzz_target!(init: seed("smart", SEEDS), |input: &[u8]| {
    check(input, Overrides::default());
    check(input, Overrides { unit: Some(1 << 30), hours: Some(1000) });
});
