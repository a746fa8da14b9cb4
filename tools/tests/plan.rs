//! `nvtier plan`, as a user runs it.
#![cfg(test)]

mod shell;

use serde_json::Value;
use shell::Shell;

/// A shell that has `ids`, a trace of these.
fn with_trace(ids: impl IntoIterator<Item = u64>) -> Shell {
    let shell = Shell::of("plan");
    shell.write("ids", ids.into_iter().map(|id| format!("{id}\n")).collect::<String>());
    shell
}

/// Ten times round a thousand blocks.
fn with_loop() -> Shell {
    with_trace((0..10_000).map(|step| step % 1000))
}

fn rows(shell: &Shell, arguments: &str) -> Vec<Value> {
    serde_json::from_str(&shell.run(&format!("{arguments} --json"))).unwrap()
}

fn figure(row: &Value, key: &str) -> f64 {
    row[key].as_f64().unwrap_or_else(|| panic!("no {key} in {row}"))
}

#[test]
fn each_combination_has_its_hits_writes_wear_and_bound() {
    let sweep =
        "ids --block-size 4KiB --dram 400KiB,4MiB --nvm-size 0,8MiB --admission all --rate 100";
    let keys = ["requests", "dram_hits", "nvm_hits", "flash_reads", "optimal_flash_reads"];
    let rows = rows(&with_loop(), sweep);
    let counts: Vec<_> = rows.iter().map(|row| keys.map(|key| figure(row, key) as u64)).collect();
    let expected = [
        [10_000, 0, 0, 10_000, 9100],
        [10_000, 0, 9000, 1000, 1000],
        [10_000, 9000, 0, 1000, 1000],
        [10_000, 9000, 0, 1000, 1000],
    ];
    assert_eq!(counts, expected);
    assert_eq!(rows[1]["nvm_bytes_written"], 4_096_000);
    // 1000 of 2048 blocks in 100 seconds.
    assert_eq!((figure(&rows[1], "dwpd"), figure(&rows[1], "mean_latency_us")), (421.875, 19.0));
}

#[test]
fn a_warm_up_is_replayed_but_not_counted() {
    let one = "ids --dram 0 --nvm-size 16MiB --admission all --warmup 1000";
    let row = &rows(&with_loop(), one)[0];
    assert_eq!(
        ["requests", "nvm_hits", "nvm_bytes_written"].map(|it| figure(row, it)),
        [9000.0, 9000.0, 0.0]
    );
}

#[test]
fn the_advice_is_the_cheapest_that_meets_the_target_within_the_rating() {
    let shell = with_loop();
    let sweep = "ids --block-size 4KiB --dram 4KiB --nvm-size 16MiB,1MiB,4MiB,8MiB --admission all --rate 100";
    let chosen = |more: &str| {
        rows(&shell, &format!("{sweep} {more}")).into_iter().find(|row| row["recommended"] == true)
    };
    let unworn = chosen("--target-hit-rate 85% --rated-dwpd 1000").unwrap();
    assert_eq!(unworn["nvm_bytes"], 4 << 20);
    assert_eq!(figure(&unworn, "cost"), 4096e-9 + 4_194_304e-9 * 0.38);
    let alone = figure(&unworn["dram_alone"], "dram_bytes");
    assert!((4_096_000.0..4_180_000.0).contains(&alone), "{alone}");

    assert_eq!(chosen("--target-latency 20us --rated-dwpd 500").unwrap()["nvm_bytes"], 8 << 20);
    assert_eq!(chosen("--target-latency 20us --rated-dwpd 500 --nvm-latency 12us"), None);
    assert!(shell.run(sweep).contains("is over the rating of 30 DWPD"));
    assert!(shell.run(&format!("{sweep} --target-hit-rate 0.95")).contains("Nothing here reaches"));
}

#[test]
fn a_sample_estimates_the_whole_and_scales_the_budget() {
    let mut rng = fastrand::Rng::with_seed(1);
    let shell = with_trace((0..150_000).map(|_| (rng.f64().powi(3) * 50_000.0) as u64));
    let one = "ids --block-size 4KiB --dram 4MiB --nvm-size 32MiB --admission all --rate 100 --write-budget 40KiB";
    let [whole, sampled] = [1, 4].map(|n| rows(&shell, &format!("{one} --sample {n}")).remove(0));
    assert_ne!(whole["flash_reads"], sampled["flash_reads"]);
    assert!(figure(&whole, "nvm_bytes_written") <= 1500.0 * 40_960.0 + f64::from(32 << 20));
    for key in ["requests", "nvm_hits", "flash_reads", "optimal_flash_reads", "nvm_bytes_written"] {
        let error = figure(&sampled, key) / figure(&whole, key) - 1.0;
        assert!(error.abs() < 0.08, "{key}: {error}");
    }
}

#[test]
fn with_no_sizes_the_sweep_reaches_the_footprint_and_the_page_leads_with_the_advice() {
    let shell = with_trace((0..6000).map(|step| step % 2000));
    let rows = rows(&shell, "ids --block-size 4KiB --html plan.html");
    let sizes = || rows.iter().map(|row| figure(row, "nvm_bytes") as u64);
    assert_eq!((sizes().min(), sizes().max()), (Some(0), Some(8 << 20)));
    let page = String::from_utf8(shell.read("plan.html")).unwrap();
    assert!(page.find("Cheapest here").unwrap() < page.find("<svg").unwrap());
    assert_eq!(page.matches("<svg").count(), 2);
    assert_eq!(shell.files(), ["ids", "plan.html"]);
}

#[test]
fn the_budget_curve_shows_what_more_wear_buys() {
    // Each block is read three times, a hundred steps apart, and then never again.
    let shell = with_trace((0..30_000).map(|step| step / 300 * 100 + step % 100));
    let one = "ids --block-size 4KiB --dram 0 --nvm-size 2MiB --admission auto --rate 1";
    let row = rows(&shell, &format!("{one} --budget-curve=20,0,200")).remove(0);
    let curve = row["budget_curve"].as_array().unwrap();
    let budgets: Vec<_> = curve.iter().map(|point| point["budget_dwpd"].as_f64()).collect();
    assert_eq!(budgets, [Some(0.0), Some(20.0), Some(200.0), None]);
    assert!(curve[..3].is_sorted_by(|a, b| figure(a, "flash_reads") > figure(b, "flash_reads")));
    let alone = rows(&shell, &format!("{one} --write-budget-dwpd 20")).remove(0);
    for key in ["flash_reads", "nvm_bytes_written", "dwpd"] {
        for (point, row) in [(&curve[1], &alone), (&curve[3], &row)] {
            assert!((figure(point, key) / figure(row, key) - 1.0).abs() < 1e-9, "{point} {row}");
        }
    }

    assert!(shell.run(&format!("{one} --html plan.html")).contains("saved by each DWPD more"));
    assert!(String::from_utf8(shell.read("plan.html")).unwrap().contains("MiB written to NVM"));
}

#[test]
fn mistakes_are_named() {
    let shell = with_loop();
    shell.complains("ids --write-budget 1MB", 2, "--rate");
    shell.complains("ids --budget-curve", 2, "--rate");
    shell.complains("ids --budget-curve --rate 1 --nvm-size 0", 2, "above 0");
    shell.complains("ids --nvm-size 1KiB", 2, "from 2 MiB");
    shell.complains("ids --nvm-size 4MiB --sample 100", 2, "lower --sample");
    shell.complains("ids --target-hit-rate 95", 2, "95%");
    shell.complains("ids --html ids", 2, "is the input");
    shell.complains("ids --warmup 10000", 1, "no reads");
}

mod public {
    use assert_cmd::assert::OutputAssertExt;

    use super::*;

    /// Each with its distinct blocks. The means are over the first four.
    const TRACES: [(&str, u64); 9] = [
        ("OLTP.lis.zst --unit 4KiB", 186_880),
        ("P3.lis.zst", 102_348),
        ("P6.lis.zst", 101_903),
        ("orm-busy.trace.xz --format u32be", 76_349),
        ("sprite.trace.gz", 7075),
        ("cloudPhysicsIO.csv.zst", 269_210),
        ("cloudPhysicsIO.oracleGeneral.zst", 48_974),
        ("web12.trace.xz --format u32be", 13_756),
        ("rocksdb-mixgraph.trace.zst", 22_610),
    ];

    /// For each policy, its flash reads and its writes over those of admitting everything into a FIFO log.
    fn against_all<const N: usize>(
        (trace, blocks): (&str, u64),
        percent: u64,
        policies: [&str; N],
    ) -> [[f64; 2]; N] {
        let shell = Shell::of("plan");
        let traces = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data/traces");
        std::os::unix::fs::symlink(traces, shell.0.path().join("traces")).unwrap();
        let nvm = blocks * percent / 100 / 64 * 64 * 4096;
        let sizes = format!("--block-size 4KiB --dram {} --nvm-size {nvm} --rate 1000", nvm / 8);
        // One trace has a column that is not used, and so a warning.
        let replay = |policy: &str| {
            let mut command = shell.command(&format!("traces/{trace} {sizes} {policy} --json"));
            let run = command.assert().success();
            serde_json::from_slice::<Vec<Value>>(&run.get_output().stdout).unwrap().remove(0)
        };
        let all = replay("--admission all --eviction fifo");
        // With its burst, the budget comes to a tenth of what admitting everything writes.
        let (tenth, burst) = (figure(&all, "nvm_bytes_written") / 10.0, nvm as f64);
        let rate = ((tenth - burst) / (figure(&all, "requests") / 1000.0)) as u64;
        policies.map(|policy| {
            let ours = replay(&policy.replace("TENTH", &rate.to_string()));
            let [reads, writes] = ["flash_reads", "nvm_bytes_written"]
                .map(|key| figure(&ours, key) / figure(&all, key));
            println!("{trace}, {percent}%, {policy}: {reads:.3} / {writes:.3}");
            [reads, writes]
        })
    }

    fn geometric_mean(ratios: [f64; 4]) -> f64 {
        ratios.iter().product::<f64>().powf(0.25)
    }

    #[test]
    #[ignore = "needs the public traces in ../shared"]
    fn auto_reads_less_than_admitting_everything_on_a_fraction_of_its_writes() {
        for (percent, most_reads, most_writes) in
            [(3, 0.9, 0.08), (10, 0.745, 0.09), (30, 0.825, 0.25)]
        {
            let ratios = TRACES.map(|trace| against_all(trace, percent, ["--admission auto"])[0]);
            assert!(ratios.iter().all(|&[reads, _]| reads <= 1.03), "{percent}%: {ratios:?}");
            let [reads, writes] =
                [0, 1].map(|n| geometric_mean(std::array::from_fn(|trace| ratios[trace][n])));
            assert!(reads <= most_reads && writes <= most_writes, "{percent}%: {reads} / {writes}");
        }
    }

    #[test]
    #[ignore = "needs the public traces in ../shared"]
    fn under_one_budget_auto_reads_15_percent_less_than_random() {
        let policies =
            ["--admission auto --write-budget TENTH", "--admission random --write-budget TENTH"];
        let reads = geometric_mean(std::array::from_fn(|trace| {
            let [auto, random] = against_all(TRACES[trace], 10, policies);
            auto[0] / random[0]
        }));
        assert!(reads <= 0.85, "{reads}");
    }
}
