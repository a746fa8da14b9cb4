//! `nvtier endurance`, run as a user runs it.
#![cfg(test)]

use std::fs;

use assert_cmd::Command;
use nvtier::{Cache, Ledger, Records};
use serde_json::Value;
use tempfile::TempDir;

/// A year at 2 DWPD on a drive of 1.6 TB, as each tool reports it.
const SMARTCTL: &str = include_str!("data/smartctl.json");
const NVME_CLI: &str = include_str!("data/nvme-cli.json");
const NVME_CLI_TEXT: &str = include_str!("data/nvme-cli.txt");
const NVME_TEXT: &str = include_str!("data/smartctl-nvme.txt");
const SATA_TEXT: &str = include_str!("data/smartctl-sata.txt");
const SAS_TEXT: &str = include_str!("data/smartctl-sas.txt");
const SAS: &str = include_str!("data/smartctl-sas.json");

/// A directory to run the command in. Its arguments are split at spaces.
struct Shell(TempDir);

impl Shell {
    fn new() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    /// Gives standard output, or standard error for a status that means failure.
    #[track_caller]
    fn run(&self, arguments: &str, input: impl Into<Vec<u8>>, status: i32) -> String {
        let mut command = Command::new(env!("CARGO_BIN_EXE_nvtier"));
        command.current_dir(&self.0).arg("endurance").args(arguments.split_whitespace());
        let output = command.write_stdin(input).assert().code(status).get_output().clone();
        String::from_utf8(if matches!(status, 1 | 2) { output.stderr } else { output.stdout })
            .unwrap()
    }

    #[track_caller]
    fn json(&self, arguments: &str, input: impl Into<Vec<u8>>, status: i32) -> Value {
        serde_json::from_str(&self.run(&format!("{arguments} --json"), input, status)).unwrap()
    }
}

#[track_caller]
fn assert_near(value: &Value, expected: f64) {
    assert!((value.as_f64().unwrap() / expected - 1.0).abs() < 1e-6, "{value}");
}

#[test]
fn a_rate_over_the_rating_gives_the_budget_and_status_3() {
    let (shell, arguments) = (Shell::new(), "--write-rate 200MB --capacity 375GB --rated-dwpd 30");
    let text = shell.run(arguments, "", 3);
    for expected in ["46.08 DWPD", "130.2 MB/s", "Over the rating", "amplification"] {
        assert!(text.contains(expected), "{text}");
    }
    let report = shell.json(arguments, "", 3);
    assert_near(&report["dwpd"], 46.08);
    assert_near(&report["years_left"], 5.0 * 30.0 / 46.08);
    assert_eq!(report["budget_bytes_per_sec"], 130_208_333);
    shell.run("--write-rate 130208333/s --capacity 375GB --rated-dwpd 30", "", 0);
}

#[test]
fn all_tools_and_drives_and_both_kinds_of_rating_agree() {
    let shell = Shell::new();
    for (input, flags) in [
        (SMARTCTL, "--rated-dwpd 3"),
        (SMARTCTL, "--rated-tbw 8760 --warranty-years 5"),
        (NVME_CLI, "--rated-tbw 8.76PB --capacity 1.6TB"),
        (NVME_CLI_TEXT, "--rated-dwpd 3 --capacity 1.6TB"),
        (NVME_TEXT, "--rated-dwpd 3"),
        (SATA_TEXT, "--rated-dwpd 3"),
        (SAS_TEXT, "--rated-dwpd 3"),
        (SAS, "--rated-dwpd 3"),
    ] {
        let report = shell.json(&format!("--smart - {flags}"), input, 0);
        assert_eq!(report["bytes_written"], 1_168_000_000_000_000u64);
        assert_eq!(report["percent_used"], 14);
        assert_near(&report["dwpd"], 2.0);
        assert_near(&report["rated_dwpd"], 3.0);
        assert_near(&report["years_left"], 6.5);
    }
    let shorter = shell.json("--smart - --rated-tbw 8760 --warranty-years 3", SMARTCTL, 0);
    assert_near(&shorter["rated_dwpd"], 5.0);
}

#[test]
fn a_report_reads_the_same_however_it_was_saved() {
    let (shell, arguments) = (Shell::new(), "--smart - --rated-dwpd 3");
    let windows = format!("\u{feff}smartctl 7.4\n\n{SMARTCTL}").replace('\n', "\r\n");
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let expected = shell.json(arguments, SMARTCTL, 0);
    for saved in [utf16, windows.into_bytes(), SMARTCTL.replace('\n', "").into_bytes()] {
        assert_eq!(shell.json(arguments, saved, 0), expected);
    }
}

#[test]
fn text_reads_the_same_when_quoted_or_saved_in_a_legacy_code_page() {
    let (shell, arguments) = (Shell::new(), "--smart - --rated-dwpd 3");
    for text in [NVME_TEXT, SATA_TEXT, SAS_TEXT] {
        let quoted = format!("It says:\r\n> {}", text.replace('\n', "\r\n> "));
        let expected = shell.json(arguments, text, 0);
        assert_eq!(shell.json(arguments, quoted, 0), expected);
    }
    let latin_1 = NVME_TEXT.bytes().map(|byte| if byte == b'.' { 0xa0 } else { byte });
    assert_eq!(
        shell.json(arguments, Vec::from_iter(latin_1), 0),
        shell.json(arguments, NVME_TEXT, 0)
    );
}

#[test]
fn a_drive_that_says_it_is_worn_out_is_over_any_rating() {
    let (shell, arguments) = (Shell::new(), "--smart - --rated-dwpd 100");
    for worn in [NVME_TEXT.replace("14%", "100%"), SAS.replace(": 14", ": 100")] {
        assert!(shell.run(arguments, &*worn, 3).contains("Over the rating: the drive is worn out"));
        assert_eq!(shell.json(arguments, worn, 3)["years_left"], 0.0);
    }
}

#[test]
fn flags_settle_the_unit_and_the_hours() {
    let row = "241 Total_LBAs_Written 0x0032 100 100 000 Old_age Always - 1000";
    let flags = "--smart - --capacity 1TB --rated-dwpd 3 --power-on-hours 12 --smart-unit 1GB";
    let report = Shell::new().json(flags, row, 0);
    assert_near(&report["dwpd"], 2.0);
    assert_eq!(report["counters"][0]["unit_assumed"], false);
}

#[test]
fn the_ledger_of_a_record_store_is_read() {
    let shell = Shell::new();
    let builder = Records::builder().nvm(shell.0.path().join("records.nv"), 16 << 20);
    let records = builder.write_budget(100).open(shell.0.path().join("db")).unwrap();
    assert_eq!(
        shell.json("--nvm records.nv --rated-dwpd 1", "", 0)["budget_in_force_bytes_per_sec"],
        100
    );
    records.put("key", vec![7; 100_000]).unwrap();
    drop(records);
    let report = shell.json("--nvm records.nv --rated-dwpd 1", "", 0);
    assert_eq!(report["capacity_bytes"], 16 << 20);
    // The record's 25 pages, and a save at the opening, before the write and at the close.
    assert_eq!(report["bytes_written"], 28 * 4096);
}

#[test]
#[ignore = "needs the sample reports in ../shared"]
fn real_reports_give_their_right_answers() {
    let inputs = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data/inputs");
    for (file, flags, status, expected) in [
        ("sata-wrap-adata", "--rated-tbw 90", 3, ["216.9 TB", "wrapped at 32 bits"]),
        ("sata-gib-sandisk", "--rated-tbw 40", 3, ["10.0 TB", "184% used"]),
        ("sata-attributes-only", "--rated-tbw 100", 0, ["5.6 TB", "assumed to be 512 B"]),
        ("sata-attributes-only", "--rated-tbw 900 --smart-unit 4KiB", 0, ["44.8 TB", "Total_LBAs"]),
        ("sas", "--rated-dwpd 1", 0, ["806.8 GB", "Within"]),
        ("nvme-worn-out", "--capacity 1TB --rated-dwpd 1", 3, ["180% used", "worn out"]),
        ("nvme-locale", "--capacity 1TB --rated-dwpd 1", 0, ["3.2 TB", "868.2 kB/s"]),
    ] {
        let report = fs::read(format!("{inputs}/{file}.json")).unwrap();
        let text = Shell::new().run(&format!("--smart - {flags}"), report, status);
        assert!(expected.iter().all(|words| text.contains(words)), "{text}");
    }
}

#[test]
fn what_cannot_be_judged_is_refused_in_one_line() {
    let shell = Shell::new();
    let denied = r#"{"smartctl": {"messages": [{"string": "denied", "severity": "error"}]}}"#;
    for (arguments, input, status, expected) in [
        ("--smart - --rated-dwpd 3", "{}", 1, "no write counter (data_units_written"),
        ("--smart - --rated-dwpd 3", denied, 1, "smartctl said: denied"),
        ("--smart - --rated-dwpd 3", r#"{"data_units_written": 1}"#, 1, "no power_on_hours"),
        ("--smart - --rated-dwpd 3", NVME_CLI, 2, "add --capacity"),
        ("--smart - --rated-dwpd 3 --smart-unit 1GiB", SAS, 2, "for a SATA drive"),
        ("--smart - --rated-dwpd 3 --smart-unit 32", SATA_TEXT, 2, "smaller than a sector"),
        ("--nvm missing --rated-dwpd 3", "", 1, "missing"),
        ("--rated-dwpd 3", "", 2, "--write-rate"),
        ("--write-rate 1MB --capacity 1TB", "", 2, "--rated-tbw"),
        ("--write-rate 1MB --capacity 375 --rated-dwpd 3", "", 2, "give a unit"),
        ("--write-rate 1MB --capacity 1TB --rated-dwpd NaN", "", 2, "above zero"),
        ("--write-rate 1MB --capacity 1TB --rated-tbw 0", "", 2, "above zero"),
    ] {
        let error = shell.run(arguments, input, status);
        assert!(error.contains(expected) && error.lines().count() == 1, "{error}");
    }
}

#[test]
fn the_ledger_of_a_cache_in_use_is_read_and_never_overwritten() {
    let shell = Shell::new();
    let path = shell.0.path().join("cache.nv");
    let _cache = Cache::builder().nvm(&path, 16 << 20).write_budget(1 << 20).open().unwrap();

    let report = shell.json("--nvm cache.nv --rated-dwpd 1 --html page", "", 0);
    assert_eq!(report["bytes_written"], Ledger::read(&path).unwrap().bytes_written);
    assert_eq!(report["budget_bytes_per_sec"], (16 << 20) / 86_400);
    assert!(report["notes"].to_string().contains("allows more than the rating"));
    assert_eq!(fs::read_to_string(shell.0.path().join("page")).unwrap().matches("<svg").count(), 2);

    let whole = shell.json("--nvm cache.nv --rated-dwpd 1 --capacity 160MiB", "", 0);
    assert_near(&whole["dwpd"], report["dwpd"].as_f64().unwrap() / 10.0);
    shell.run("--nvm cache.nv --rated-dwpd 1 --capacity 8MiB", "", 2);
    shell.run("--nvm cache.nv --rated-dwpd 1 --html ./cache.nv", "", 2);
    assert!(Ledger::read(&path).is_ok());
}

#[test]
fn the_page_stands_alone_and_is_written_over_the_rating_too() {
    let shell = Shell::new();
    shell.run("--smart - --rated-dwpd 1 --html page", SMARTCTL, 3);
    let page = fs::read_to_string(shell.0.path().join("page")).unwrap();
    for expected in ["<svg", "Over the rating", "Example &lt;NVMe&gt; &amp; Co"] {
        assert!(page.contains(expected), "{expected}");
    }
    for outside in ["<script", "src=", "href=", "url("] {
        assert!(!page.contains(outside), "{outside}");
    }
}
