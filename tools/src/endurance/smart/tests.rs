//! Made-up reports, in the shapes and with the quirks of real ones.

use serde_json::json;

use super::*;

const MIB_32: u128 = 32 << 20;
const GIB: u128 = 1 << 30;

/// An attribute's id, name, normalised value and raw value.
type Row<'a> = (u8, &'a str, u8, u128);

fn read_with(report: &str, overrides: Overrides) -> Result<Writes, String> {
    parse(report.as_bytes(), "in", overrides).map_err(|error| format!("{error:#}"))
}

fn read(report: &str) -> Result<Writes, String> {
    read_with(report, Overrides::default())
}

/// A SATA drive of 240 GB after 10,000 hours, as JSON and in both layouts of the text.
fn sata_reports(model: &str, rows: &[Row<'_>], statistics: &[(&str, u128)]) -> [String; 3] {
    let rows = [&[(9, "Power_On_Hours", 100, 10_000)], rows].concat();
    let attributes = rows.iter().map(|(id, name, value, raw)| json!({"id": id, "name": name, "value": value, "raw": {"value": raw}}));
    let table = statistics.iter().map(|(name, value)| json!({"name": name, "value": value}));
    let json = json!({
        "model_name": model,
        "user_capacity": {"bytes": 240_000_000_000u64},
        "logical_block_size": 512,
        "ata_smart_attributes": {"table": Vec::from_iter(attributes)},
        "ata_device_statistics": {"pages": [{"table": Vec::from_iter(table)}]},
    });
    let text = |flags: &str, status: &str, statistic_flags: &str| {
        let head = format!(
            "Device Model: {model}\nUser Capacity: 240,000,000,000 bytes [240 GB]\nSector Size: 512 bytes logical/physical\n"
        );
        let rows = rows.iter().map(|(id, name, value, raw)| {
            format!("{id:3} {name} {flags} {value:03} 100 000 {status} {raw}\n")
        });
        let statistics = statistics
            .iter()
            .map(|(name, value)| format!("0x01  0x018  6 {value} {statistic_flags} {name}\n"));
        head + &String::from_iter(rows.chain(statistics))
    };
    [json.to_string(), text("0x0032", "Old_age Always -", ""), text("-O--CK", "-", "---")]
}

/// Also checks that all three forms say the same.
#[track_caller]
fn sata(model: &str, rows: &[Row<'_>], statistics: &[(&str, u128)]) -> Writes {
    let [json, old, brief] = sata_reports(model, rows, statistics).map(|it| read(&it).unwrap());
    assert_eq!(format!("{json:?}"), format!("{old:?}"));
    assert_eq!(format!("{json:?}"), format!("{brief:?}"));
    json
}

fn lbas(count: u128) -> Row<'static> {
    (241, "Total_LBAs_Written", 100, count)
}

fn sectors(count: u128) -> (&'static str, u128) {
    (drive::SECTORS_WRITTEN, count)
}

fn says(writes: &Writes, words: &str) -> bool {
    writes.notes.iter().any(|note| note.contains(words))
}

#[test]
fn a_named_unit_is_preferred_and_writes_to_the_flash_are_left_out() {
    let rows = [(233, "NAND_Writes_GiB", 100, 9000), (241, "Host_Writes_GiB", 100, 3000)];
    let writes = sata("A", &rows, &[sectors(3000 * GIB / 512 + 99)]);
    assert_eq!(writes.bytes_written, 3000 * GIB);
    assert!(!says(&writes, "assumed") && !says(&writes, "disagree"));
}

#[test]
fn a_wrapped_sector_count_is_known_for_one_and_gives_away_an_attributes_unit() {
    let wrapped = sectors((4_000_000 * MIB_32 / 512 + 40_000) % (1 << 32));
    for name in ["Host_Writes_32MiB", "Total_LBAs_Written"] {
        let writes = sata("A", &[(241, name, 100, 4_000_000)], &[wrapped]);
        assert_eq!(writes.bytes_written, 4_000_000 * MIB_32);
        assert!(says(&writes, "wrapped at 32 bits") && !says(&writes, "assumed"));
    }
    let writes = sata("A", &[lbas(1 << 30)], &[sectors(5 << 32 | 1 << 30)]);
    assert!(writes.bytes_written == 512 * (5 << 32 | 1 << 30) && says(&writes, "wrapped"));
}

#[test]
fn a_statistic_that_repeats_an_attribute_is_in_its_unit() {
    let writes = sata("A", &[(241, "Lifetime_Writes_GiB", 100, 7000)], &[sectors(7000)]);
    assert!(writes.bytes_written == 7000 * GIB && says(&writes, "not in sectors"));
    let writes = sata("WD Blue", &[lbas(7000)], &[sectors(7000)]);
    assert!(writes.bytes_written == 7000 * GIB && says(&writes, "assumed to be 1.0 GiB"));
}

#[test]
fn counters_that_disagree_are_both_shown_and_the_larger_counts_if_it_is_possible() {
    let named = [(241, "Host_Writes_GiB", 100, 3000)];
    for (count, expected, words) in [
        (20_000_000_000, 512 * 20_000_000_000, "Host_Writes_GiB (attribute 241) gives 3.2 TB"),
        (5_000_000_000, 3000 * GIB, "Logical Sectors Written gives 2.6 TB"),
        (1 << 47, 3000 * GIB, "more than the drive could have taken"),
    ] {
        let writes = sata("A", &named, &[sectors(count)]);
        assert!(writes.bytes_written == expected && says(&writes, words), "{writes:?}");
    }
}

#[test]
fn an_assumed_unit_is_the_likeliest_and_is_named_with_its_flag() {
    let (phison, intel) =
        ((218, "Unknown_Attribute", 100, 0), (225, "Unknown_SSD_Attribute", 100, 50_000_000));
    for (model, rows, expected) in [
        ("A", vec![lbas(9_000_000_000)], 9_000_000_000 * 512),
        ("A", vec![lbas(60_000)], 60_000 * MIB_32),
        ("A", vec![phison, lbas(6000)], 6000 * GIB),
        ("A", vec![intel, lbas(50_000_000)], 50_000_000 * MIB_32),
        ("Samsung, a spare", vec![lbas(60_000)], 60_000 * 512),
        ("Micron", vec![(246, "Unknown_Attribute", 100, 60_000)], 60_000 * 512),
        ("Misnamed", vec![(241, "Host_Writes_GiB", 100, 9_000_000_000)], 9_000_000_000 * 512),
    ] {
        let writes = sata(model, &rows, &[]);
        assert!(writes.bytes_written == expected && says(&writes, "--smart-unit"), "{writes:?}");
    }
}

#[test]
fn the_statistics_settle_an_attributes_unit_and_the_user_settles_all() {
    let reports = sata_reports("A", &[lbas(6000)], &[sectors(6000 * GIB / 512)]);
    let writes = read(&reports[0]).unwrap();
    assert!(
        writes.bytes_written == 6000 * GIB
            && !says(&writes, "assumed")
            && !says(&writes, "disagree")
    );
    let overrides = Overrides { unit: Some(1_000_000), hours: Some(1) };
    assert_eq!(read_with(&reports[0], overrides).unwrap().bytes_per_sec, 6e9 / 3600.0);
}

#[test]
fn fewer_sectors_than_commands_are_not_taken_at_their_word() {
    let commands = (drive::WRITE_COMMANDS, 900_000_000);
    assert_eq!(sata("A", &[], &[sectors(70_000), commands]).bytes_written, 70_000 * MIB_32);
    assert!(says(&sata("A", &[], &[sectors(500_000_000), commands]), "More than 256.0 GB"));
}

#[test]
fn a_tiny_count_is_in_sectors_only_if_the_commands_bear_that_out() {
    assert_eq!(sata("WD Blue", &[], &[sectors(9000)]).bytes_written, 9000 * GIB);
    let spare = sata("WD Blue", &[lbas(9000)], &[sectors(9000), (drive::WRITE_COMMANDS, 300)]);
    assert!(spare.bytes_written == 9000 * 512 && !says(&spare, "assumed"));
}

#[test]
fn only_valid_statistics_count_and_in_the_drives_own_sectors() {
    let report = |valid| {
        json!({
            "logical_block_size": 4096,
            "power_on_time": {"hours": 0},
            "ata_device_statistics": {"pages": [{"table": [
                {"name": "Logical Sectors Written", "value": 3600, "flags": {"valid": valid}},
            ]}]},
        })
        .to_string()
    };
    assert_eq!(read(&report(true)).unwrap().bytes_per_sec, 4096.0);
    assert!(read(&report(false)).unwrap_err().contains("does not count its writes"));
}

#[test]
fn each_vendors_wear_indicator_is_read_its_own_way() {
    let phison = (218, "CRC_Error_Count", 100, 0);
    let indilinx = (232, "Lifetime_Writes", 100, 1 << 36);
    for (model, rows, expected) in [
        ("INTEL", vec![(233, "Media_Wearout_Indicator", 88, 0)], Some(12)),
        ("INTEL", vec![(233, "Media_Wearout_Indicator", 1, 0)], Some(100)),
        ("A", vec![(233, "Media_Wearout_Indicator", 0, 5000)], None),
        ("WD", vec![(230, "Media_Wearout_Indicator", 1, 0x0114_0014_0114)], Some(1)),
        ("WD", vec![(230, "Media_Wearout_Indicator", 100, 0x7005_2a00_7005)], Some(112)),
        ("WD", vec![(230, "Media_Wearout_Indicator", 100, 0)], None),
        ("Samsung", vec![(177, "Wear_Leveling_Count", 1, 6000)], Some(100)),
        ("A", vec![(177, "Wear_Leveling_Count", 0, 3)], None),
        ("Crucial", vec![(202, "Percent_Lifetime_Remain", 93, 7)], Some(7)),
        ("Crucial", vec![(202, "Percent_Lifetime_Remain", 216, 140)], Some(140)),
        ("Crucial", vec![(202, "Percent_Lifetime_Remain", 0, 140)], Some(140)),
        ("CT500", vec![(202, "Unknown_SSD_Attribute", 0, 100)], Some(100)),
        ("A", vec![(202, "Data_Address_Mark_Errs", 0, 100)], None),
        ("Crucial", vec![(202, "Percent_Lifetime_Used", 0, 130)], Some(130)),
        ("A", vec![(231, "SSD_Life_Left", 96, 1)], Some(4)),
        ("A", vec![phison, (231, "SSD_Life_Left", 0, 100)], Some(0)),
        ("A", vec![(169, "Remaining_Lifetime_Perc", 100, 0)], Some(100)),
        ("Apacer", vec![(231, "Lifetime_Left", 100, 3)], Some(97)),
        ("Apacer", vec![(231, "Lifetime_Left", 100, 0)], Some(100)),
        ("SanDisk", vec![(178, "SSD_LifeLeft(0.01%)", 100, 9150)], Some(8)),
        ("SanDisk", vec![(178, "SSD_LifeLeft(0.01%)", 100, 0)], Some(100)),
        ("OCZ", vec![indilinx, (233, "Media_Wearout_Indicator", 80, 80)], Some(20)),
        ("OCZ", vec![indilinx, (233, "Media_Wearout_Indicator", 0, 0)], Some(100)),
    ] {
        let writes = sata(model, &[&rows[..], &[lbas(1 << 36)]].concat(), &[]);
        assert_eq!(
            (writes.percent_used, writes.worn_out.is_some()),
            (expected, expected >= Some(100)),
            "{rows:?}"
        );
    }
    let barely_used = sata("A", &[(169, "Remaining_Lifetime_Perc", 100, 0), lbas(1 << 29)], &[]);
    assert_eq!(barely_used.worn_out, None);
}

#[test]
fn an_unclear_wear_attribute_gets_a_note_and_never_makes_a_drive_worn_out() {
    for (row, percent, words) in [
        ((248, "Remaining_Life", 100, 3), Some(97), "and 3% by its raw value. The worse is used"),
        ((248, "Remaining_Life", 100, 0), Some(0), "or the drive is worn out"),
        ((231, "SSD_Life_Left", 100, 1), Some(0), "or the drive is worn out"),
        ((233, "Media_Wearout_Indicator", 0, 0), None, "If it fell, the drive is worn out"),
    ] {
        let writes = sata("A", &[row, lbas(1 << 36)], &[]);
        assert_eq!((writes.percent_used, &writes.worn_out), (percent, &None), "{row:?}");
        assert!(says(&writes, words), "{writes:?}");

        let barely_used = sata("A", &[row, lbas(1 << 29)], &[]);
        let settled = sata("A", &[row, lbas(1 << 36)], &[(drive::PERCENT_USED, 0)]);
        for writes in [barely_used, settled] {
            assert!(writes.percent_used <= Some(0) && !says(&writes, words), "{writes:?}");
        }
    }
}

#[test]
fn a_flag_for_the_end_of_life_makes_a_well_used_drive_worn_out() {
    for (id, name) in [(177, "Endurance_Limit_Met"), (202, "End_of_Life")] {
        let verdict = |raw, written| {
            let writes = sata("A", &[(id, name, 100, raw), lbas(written)], &[]);
            (writes.worn_out.is_some(), says(&writes, "may be worn out"))
        };
        assert_eq!(verdict(1, 1 << 36), (true, false));
        assert_eq!(verdict(0, 1 << 36), (false, false));
        assert_eq!(verdict(1, 1 << 29), (false, true));
        assert_eq!(verdict(57, 1 << 36), (false, true));
    }
}

#[test]
fn the_upper_part_of_a_split_count_gets_a_note_unless_it_is_zero() {
    for high in [0, 50] {
        let low = (241, "Total_LBAs_Written_Low", 100, 3_000_000_000);
        let writes = sata("A", &[low, (243, "Total_LBAs_Written_High", 100, high)], &[]);
        assert_eq!(says(&writes, "Much more may have been written"), high > 0);
    }
}

#[test]
fn every_sign_of_wearing_out_counts_and_heat_does_not() {
    let nvme = "data_units_written : 5\npower_on_hours : 9\n";
    let sata = "9 Power_On_Hours -O--CK 99 99 0 - 9\n241 Host_Writes_GiB -O--CK 99 99 0 - 5\n";
    let sas = "number of hours powered up = 9\nwrite: 0 0 0 0 0 5.000 0\n";
    for (counters, line, is_worn_out) in [
        (sas, "SMART Health Status: FAILURE PREDICTION THRESHOLD EXCEEDED [asc=5d, ascq=73]", true),
        (sas, "SMART Health Status: SPARE AREA EXHAUSTION [asc=5d, ascq=3]", true),
        (sas, "SMART Health Status: WARNING - TEMPERATURE [asc=b, ascq=1]", false),
        (sata, "230 Perc_Write/Erase_Count -O--CK 100 100 --- - 25610 300 25610", true),
        (sata, "230 Perc_Write/Erase_Count -O--CK 100 100 --- - 260 300 260", false),
        (nvme, "percentage_used : 100%", true),
        (nvme, "percentage_used : 99%", false),
        (nvme, "critical_warning : 0x4", true),
        (nvme, "Critical Warning: 0x09", true),
        (nvme, "Critical Warning: 0x02", false),
        (sata, "231 SSD_Life_Left PO--CK 010 010 010 NOW 0", true),
        (sata, "232 Available_Reservd_Space 0x0033 5 5 10 Pre-fail Always FAILING_NOW 0", true),
        (sata, "190 Airflow_Temperature -O---K 040 040 045 NOW 60", false),
        (sata, "0x07 0x008 1 154 N-- Percentage Used Endurance Indicator", true),
    ] {
        assert_eq!(
            read(&format!("{counters}{line}")).unwrap().worn_out.is_some(),
            is_worn_out,
            "{line}"
        );
    }
    let sas = json!({
        "smart_status": {"passed": false, "scsi": {"asc": 0x5d, "ascq": 0x73}},
        "power_on_time": {"hours": 9},
        "scsi_error_counter_log": {"write": {"gigabytes_processed": "5.000"}},
    });
    assert!(read(&sas.to_string()).unwrap().worn_out.unwrap().contains("endurance limit"));
    assert!(read("Percentage Used: 120%").unwrap_err().contains("the drive is worn out"));
}

#[test]
fn hours_are_found_in_every_form_and_held_against_each_other() {
    let attribute = |raw| format!("9 Power_On_Hours_and_Msec -O--CK 100 100 000 - {raw}");
    for (lines, hours, is_noted) in [
        (attribute("500h+26m+39.420s"), 500.0, false),
        (attribute("500 (12 34 0)"), 500.0, false),
        (attribute("895294h+00m+01.000s"), 500.0, true),
        (attribute("30000") + "\n0x01 0x010 4 500 --- Power-on Hours", 500.0, true),
        (attribute("163827232538726") + "\n0x01 0x010 4 500 --- Power-on Hours", 500.0, false),
        ("Accumulated power on time, hours:minutes 500:07 [30007 minutes]".into(), 500.0, false),
        ("number of hours powered up = 500,12".into(), 500.0, false),
        ("# 1  Background short  Completed  -  500  - [-   -    -]".into(), 500.0, true),
        ("# 1  Short offline  Completed without error  00%  500  -".into(), 500.0, true),
    ] {
        let writes =
            read(&format!("Device Model: INTEL\nwrite: 0 0 0 0 0 1800.000 0\n{lines}")).unwrap();
        assert_eq!(
            (writes.bytes_per_sec, says(&writes, "--power-on-hours")),
            (1.8e12 / 3600.0 / hours, is_noted),
            "{lines}"
        );
    }
}

#[test]
fn a_report_reads_the_same_when_wrapped_stressed_or_remarked_on() {
    let sata = "  9 Power_On_Hours          0x0032   100   100   000    Old_age   Always       -       9000 (3 4 0)
202 Percent_Lifetime_Remain 0x0030   246   246   001    Old_age   Offline      -       110
246 Total_LBAs_Written      0x0032   100   100   000    Old_age   Always       -       9000000000";
    let sas = "Percentage used endurance indicator: 110%\nnumber of hours powered up = 9000
write:         0        0         0         0          0       4608.000           0";
    let statistics = "Sector Size: 512 bytes
0x01  0x010  4            9000  ---  Power-on Hours
0x01  0x018  6      9000000000  ---  Logical Sectors Written
0x07  0x008  1             110  N--  Percentage Used Endurance Indicator";
    let wrap = |line: &str, width: usize| match line.get(..width).and_then(|it| it.rfind(' ')) {
        Some(end) => format!("> {}\n>\n> {}", &line[..end], &line[end..]),
        None => line.to_owned(),
    };
    for report in [sata, sas, statistics] {
        let check = |change: &dyn Fn(&str) -> String| {
            let text = Vec::from_iter(report.lines().map(change)).join("\n");
            let writes = read(&text).unwrap();
            let found = (writes.bytes_written, writes.percent_used, &writes.period[..]);
            assert_eq!(found, (4_608_000_000_000, Some(110), "over 375 days powered on"), "{text}");
        };
        (62..100).for_each(|width| check(&|line| wrap(line, width)));
        check(&|line| format!("**{line}**"));
        check(&|line| format!("\u{a0}>\u{a0}[COLOR=#f00][b]{line}[/b][/COLOR]"));
        check(&|line| format!("{line} <-- is 5 bad?"));
    }
}

#[test]
fn a_sas_drives_count_of_blocks_is_known_to_wrap() {
    let blocks = "number of hours powered up = 9000\nBlocks received from initiator = 1000000000\n";
    let alone = read(blocks).unwrap();
    assert!(alone.bytes_written == 512_000_000_000 && says(&alone, "starts again after 2.2 TB"));
    let both = read(&format!("{blocks}write: 0 0 0 0 0 2711.023 0")).unwrap();
    assert!(both.bytes_written == 2_711_023_000_000 && says(&both, "wrapped at 32 bits"));
}

#[test]
fn a_farm_log_is_not_taken_for_a_second_report() {
    let farm = "FARM Log Page 1: Drive Information\nPower on Hours: 9000\nModel Number: \n";
    let report = sata_reports("A", &[lbas(1 << 36)], &[])[2].clone() + farm;
    assert_eq!(read(&report).unwrap().period, "over 417 days powered on");
    assert!(read(&(report + "=== START OF X\nDevice Model: B")).unwrap_err().contains("second"));
}

#[test]
fn broken_json_is_read_only_for_a_locales_separators_in_bare_numbers() {
    let writes = read("{\n\"data_units_written\":1.000.000,\n\"power_on_hours\":1.000\n}").unwrap();
    assert_eq!(writes.bytes_per_sec, 512e9 / 3.6e6);
    // Read line by line, this would lose the fields that only JSON has.
    let broken = "{\n\"data_units_written\": 1,\n\"power_on_hours\": 1,\n}";
    assert!(read(broken).unwrap_err().starts_with("in: line 4 is not valid JSON"));
}

#[test]
fn text_that_would_need_a_guess_is_refused_with_its_line() {
    for (text, message) in [
        ("Data Units Written: 1,23", "in: line 1 has `1,23`, where a number belongs"),
        ("Data Units Written: 1\nData Units Written: 2", "in: line 2 starts a second report"),
        ("Device Model: A\n\nDevice Model: B", "in: line 3 starts a second report"),
        (
            "241 Total_LBAs_Written 0x0032 099 099 000 Old_age Always -\n242 Total_LBAs_Read",
            "in: line 1 has only a part",
        ),
        ("\n231 SSD_Life_Left 0x0013 001 001 010 Pre-fail", "in: line 2 has only a part"),
        ("write: 0 0 0 0 0", "in: line 1 is not a whole row"),
        ("Smartctl open device: /dev/sda failed: Permission denied", "in: has no write counter"),
    ] {
        let error = read(text).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn an_nvme_report_without_its_critical_warning_still_shows_that_the_drive_is_worn_out() {
    let sign = |lines: &str| {
        read(&format!("{lines}\nData Units Written: 5,000\nPower On Hours: 90")).unwrap().worn_out
    };
    for (lines, words) in [
        ("- NVM subsystem reliability has been degraded", "degraded"),
        ("- media has been placed in read only mode", "read-only"),
        ("- available spare has fallen below threshold", "spare"),
        ("Available Spare: 9%\nAvailable Spare Threshold: 10%", "spare"),
    ] {
        assert!(sign(lines).unwrap().contains(words), "{lines}");
    }
    assert_eq!(sign("Available Spare: 10%\nAvailable Spare Threshold: 10%"), None);
    let json =
        json!({"data_units_written": 5, "power_on_hours": 9, "avail_spare": 1, "spare_thresh": 5});
    assert!(read(&json.to_string()).unwrap().worn_out.unwrap().contains("spare"));
}

#[test]
fn a_sas_drives_estimate_is_read_under_its_older_name() {
    let report = "SS Media used endurance indicator: 100%\nnumber of hours powered up = 90.50\n\
                  write: 0 0 0 0 0 1234.567 0";
    assert!(read(report).unwrap().worn_out.unwrap().contains("100%"));
}
